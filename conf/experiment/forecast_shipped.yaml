# @package _global_
# The shipped weights. Give data.path: MIMIC-II numerics.
defaults:
  - forecast
  - _self_

name: forecast_shipped
data:
  validation_share: 0.1
  test_share: 0
