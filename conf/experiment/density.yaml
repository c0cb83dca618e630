# @package _global_
# A search for the likeliest model of the validation rows. A value in place of null is kept fixed.
adaptive: true
search:
  time_limit: 180 # seconds; the final likelihood takes up to a quarter as long again
model:
  rank: null # K at most
  hidden: null
objective:
  penalty: null
hydra:
  sweep:
    subdir: ${hydra.job.num}
