defaults:
  - heat_bath
  - _self_

rule: metropolis
