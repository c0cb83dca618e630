# @package _global_
# The groups' own defaults: a fully visible model of pixels and label, trained generatively by CD-1.
