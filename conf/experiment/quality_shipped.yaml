# @package _global_
# The shipped weights. Give data.path: records of the 2015 challenge.
defaults:
  - quality
  - _self_

name: quality_shipped
data:
  subjects: record  # the challenge has no patient ids
  validation_share: 0.15
  test_share: 0.1
  batch_size: 1024
  examples:
    labels: rule
    copies: 3
