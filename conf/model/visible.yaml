rank: 100 # K, as the optics count it
hidden: 0 # hidden spins; with some, the model is a restricted Boltzmann machine
bias: true
centred: true # with a bias, train the couplings of σ - mean; the saved model is plain
categorical_label: true # sample the label as one variable, not as ten spins
weight_std: 1.0 # of the initial λ
amplitude_std: 0.01 # of the initial ξ
