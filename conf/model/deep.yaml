defaults:
  - hidden
  - _self_

deep: 32
