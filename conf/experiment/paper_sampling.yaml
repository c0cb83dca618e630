# @package _global_
# Figs. 4 and 5 of the paper. With -m it trains all ten digits. "chosen": the paper does not say.
defaults:
  - override /objective: pcd
  - override /optimizer: sgd
  - override /sampler: heat_bath # chosen

data:
  digit: 0
  labels: false
  size: 14
  batch_size: 100 # chosen
  validation_fraction: 0.05 # chosen
model:
  rank: 50
  bias: false
  weight_std: 0.01 # chosen
  amplitude_std: 0.01 # chosen
sampler:
  chains: 100
optimizer:
  lr_weights: 1.0e-2
  lr_amplitudes: 5.0e-4
  l2_weights: 1.0e-3
  l2_amplitudes: 1.0e-3
  half_life_steps: null # chosen
trainer:
  max_epochs: 360 # chosen: about 20,000 steps on all of MNIST
  check_val_every_n_epoch: 6
early_stopping:
  patience: null
hydra:
  sweeper:
    params:
      data.digit: range(10)
