# @package _global_
# The most accurate classifier: the same 50 pairs of components as `hidden`, on more hidden spins.
# Most of them start switched off, and the labels start strongly coupled, which learns far faster.
defaults:
  - override /model: hidden

data:
  shift: 1
model:
  hidden: 512
  hidden_std: 0.1
  label_std: 0.3
  hidden_bias: -2.0
objective:
  generative_weight: 0.0
  label_weight: 1.0
optimizer:
  lr_weights: 1.0e-3
  lr_amplitudes: 3.0e-3
  lr_bias: 3.0e-3
  half_life_steps: 3000
trainer:
  max_epochs: 30
early_stopping:
  patience: null
