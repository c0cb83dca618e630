rank: 100 # K, as the optics count it
hidden: 0 # hidden spins
visible_rank: null # of K, the components among the visible spins; null is 0 with hidden spins (a
# restricted Boltzmann machine), or in an adaptive run about three fifths
deep: 0 # spins of a second hidden layer
hidden_bias: auto # 0; initial; below zero, few hidden spins start switched on
label_temperature: auto # 1; above 1, the label pulls harder on the features than the likelihood asks
bias: true
centred: true # with a bias, train the couplings of σ - mean; the saved model is plain
categorical_label: true # sample the label as one variable, not as ten spins
weight_std: 1.0 # of the initial λ
amplitude_std: 0.01 # of the initial ξ
