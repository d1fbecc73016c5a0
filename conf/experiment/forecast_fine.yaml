# @package _global_
# The shipped weights for leads and windows of 5 minutes. Give data.path: MIMIC-II numerics.
defaults:
  - forecast
  - _self_

name: forecast_fine
data:
  validation_share: 0.2
  test_share: 0.3  # benchmarks/forecast_accuracy.py tests on these
  examples:
    length: 30
    stride: 15
model:
  network:
    features: [mean, latest, lowest]
    unit_min: 5
  restarts: 1
