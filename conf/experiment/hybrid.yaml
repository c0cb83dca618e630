# @package _global_
# The fully visible model, trained on CD-1 plus the cross-entropy of the label.
model:
  rank: 20
objective:
  label_weight: 2000.0
