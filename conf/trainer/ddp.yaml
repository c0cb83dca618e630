defaults:
  - cpu
  - _self_

accelerator: auto # GPUs if there are any, else CPU processes
devices: 2
num_nodes: 1
strategy: ddp
