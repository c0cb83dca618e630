defaults:
  - mnist_sample
  - _self_

name: mnist
root: datasets # the folder that holds MNIST/raw
download: true # fetch missing files through torchvision
