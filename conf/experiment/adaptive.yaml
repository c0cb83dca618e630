# @package _global_
# Every setting that says auto follows from the data, and training goes on while it helps.
adaptive: true
