# @package _global_
defaults:
  - quality_published
  - _self_

name: quality_four_inputs
model:
  network:
    inputs: [sqi1, sqi2, sqi3, sqi4]
