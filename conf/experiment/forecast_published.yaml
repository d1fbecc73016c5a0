# @package _global_
# Waldin et al.'s final model, on the most volatile segment of each patient.
defaults:
  - forecast
  - _self_

name: forecast_published
data:
  select:
    _target_: physiotorch.training.forecast.examples.volatile_rows
    _partial_: true
model:
  network:
    states: 7
    emissions: categorical
    features: [mean, kurtosis]
    beat_mean: formula
    prior: 0.01
