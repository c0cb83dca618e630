defaults:
  - cd
  - _self_

name: auto # cd, or pcd in an adaptive run
