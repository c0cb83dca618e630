# @package _global_
# The fixed values of auto: a fully visible model of pixels and label, trained generatively by CD-1.
