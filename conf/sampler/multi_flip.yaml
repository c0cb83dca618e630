defaults:
  - heat_bath
  - _self_

rule: multi_flip
sweeps: 100 # a sweep of this rule is one proposal
flip_probability: null # null is 3 / N
