_target_: physiotorch.training.quality.module.QualityTraining
network:
  _target_: physiotorch.quality.QualityNetwork
  inputs: null  # all features
  hidden: 16
  monotone: true
  onsets: robust
optimizer:
  _target_: torch.optim.AdamW
  _partial_: true
  lr: 0.01
patience: 10
