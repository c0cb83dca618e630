name: file
path: null # a .npy or CSV file of 0/1 or ±1 rows
label_column: null # a header name or a position from 0; null looks for label, class or target
image_shape: null # [height, width], for pictures and shifts
batch_size: 100
validation_fraction: 0.1
test_fraction: 0.1
shift: 0
