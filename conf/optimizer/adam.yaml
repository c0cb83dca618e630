name: adam
lr_weights: 1.0e-2 # λ
lr_amplitudes: 2.0e-3 # ξ
lr_bias: 1.0e-3
l2_weights: 0.0
l2_amplitudes: 0.0
half_life_steps: 1200 # of the rates; null keeps them constant
