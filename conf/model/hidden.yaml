defaults:
  - visible
  - _self_

hidden: 256
amplitude_std: 0.02
