# @package _global_
# A restricted Boltzmann machine with 50 pairs of components, trained mostly on the label.
# objective.label_weight=0 trains it generatively, objective.generative_weight=0 on the label alone.
defaults:
  - override /model: hidden

data:
  shift: 1
objective:
  generative_weight: 0.01
  label_weight: 1.0
optimizer:
  lr_amplitudes: 5.0e-3
  lr_bias: 5.0e-3
  half_life_steps: 3500
trainer:
  max_epochs: 30
early_stopping:
  patience: 10
