# @package _global_
# The most accurate classifier: the same 50 pairs of components as `hidden`, on more hidden spins.
# Most of them start switched off, and the labels start strongly coupled, which learns far faster.
defaults:
  - override /model: hidden

data:
  shift: 1
model:
  hidden: 768
  hidden_std: 0.1
  label_std: 0.6
  hidden_bias: -3.0
objective:
  generative_weight: 0.0
  label_weight: 1.0
optimizer:
  lr_weights: 1.0e-3
  lr_amplitudes: 3.0e-3
  lr_bias: 3.0e-3
  l2_amplitudes: 1.0e-5
  half_life_steps: 3600
trainer:
  max_epochs: 40
early_stopping:
  patience: null
