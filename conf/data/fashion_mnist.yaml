defaults:
  - mnist
  - _self_

name: fashion_mnist # under root, in FashionMNIST/raw
