name: adam
lr_weights: auto # 1e-2; of λ
lr_amplitudes: auto # 2e-3; of ξ
lr_bias: auto # 1e-3
lr_other: null # of the parameters that you add; null is lr_amplitudes
momentum: auto # 0.9
l2_weights: 0.0
l2_amplitudes: 0.0
half_life_steps: auto # 1200; of the rates; null keeps them constant
