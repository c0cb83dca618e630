# The devices of single_slm.yaml, with a region of the panel and a spot for each component.
defaults:
  - single_slm
  - _self_

encoding:
  regions: null
