# @package _global_
# The shipped weights. Give data.path: MIMIC-II numerics.
defaults:
  - forecast
  - _self_

name: forecast_shipped
data:
  validation_share: 0.1
  test_share: 0
trainer:
  limit_val_batches: 0  # the start with the highest objective is kept; the validation subjects only score it
