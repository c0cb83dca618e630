# @package _global_
# Fig. 3 of the paper. With -m it sweeps K = 10, 20, ..., 790. "chosen": the paper does not say.
defaults:
  - override /optimizer: sgd
  - override /sampler: heat_bath # chosen

data:
  batch_size: 32 # chosen
  validation_fraction: 0.02 # chosen: for the pseudo-likelihood that stops training
model:
  bias: false
  categorical_label: false
  weight_std: 1.0 # chosen
  amplitude_std: 0.01 # chosen
objective:
  generative_weight: 32.0 # chosen: gradients summed over the batch, not averaged
optimizer:
  lr_weights: 1.0e-3
  lr_amplitudes: 1.0e-5
  l2_weights: 1.0e-3
  l2_amplitudes: 1.0e-3
  half_life_steps: 6000 # chosen
trainer:
  max_epochs: 6 # chosen
early_stopping:
  monitor: pseudo_likelihood
  patience: 2 # chosen
hydra:
  sweeper:
    params:
      model.rank: range(10,800,10)
