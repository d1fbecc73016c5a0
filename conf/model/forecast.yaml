_target_: physiotorch.training.forecast.module.ForecastTraining
network:
  _target_: physiotorch.forecast.TemporalNetwork
  states: 20
  emissions: autoregressive  # or categorical
  features: [mean, latest]
  unit_min: 20
  beat_mean: integral  # or formula: (2 diastolic + systolic) / 3
  prior: 1.0
restarts: 2
iterations: 100
tolerance: 1e-3
seed: ${seed}
