_target_: physiotorch.training.alarms.module.AlarmTraining
network:
  _target_: physiotorch.alarms.AlarmNetwork
  penalty: 0.001
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 0.1
patience: 50
