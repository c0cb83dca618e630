defaults:
  - cd
  - _self_

name: pseudo_likelihood
