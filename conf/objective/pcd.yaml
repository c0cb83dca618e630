defaults:
  - cd
  - _self_

name: pcd
