name: mnist_sample # 7,000 training and 1,500 test images that ship with the package
batch_size: auto # 100; over all devices
validation_fraction: 0.1 # of the training rows
shift: 0 # move each training image by up to this many pixels
labels: true # append the ten label spins
digit: null # keep one class only
size: 28 # shrink to size × size
