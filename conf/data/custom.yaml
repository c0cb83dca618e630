# With +data._target_=module.function. Any other key that you add is an argument of that function.
name: custom
threshold: null # for grey values or counts: a value above it is on
groups: auto # false; whether columns that exclude each other are one categorical variable
batch_size: auto # 100
validation_fraction: 0.1
test_fraction: 0.1
shift: 0
