name: sgd
lr_weights: 1.0e-2
lr_amplitudes: 5.0e-4
lr_bias: 1.0e-2
l2_weights: 1.0e-3
l2_amplitudes: 1.0e-3
half_life_steps: null
