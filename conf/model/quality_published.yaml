_target_: physiotorch.training.quality.module.QualityTraining
network:
  _target_: physiotorch.quality.QualityNetwork
  inputs: [sqi1, sqi2, sqi3, sqi4, qsqi, pulses]
  hidden: 10
  monotone: false
  onsets: published
optimizer:
  _target_: physiotorch.quality.LevenbergMarquardt
  _partial_: true
  error_tolerance: 1e-5
  gradient_tolerance: 1e-5
patience: 6
