_target_: physiotorch.training.beats.module.BeatTraining
network:
  _target_: physiotorch.beats.BeatNetwork
  width: 32
  lead_width: 24
  pulse_width: 16
  context_width: 40
optimizer:
  _target_: physiotorch.training.muon.Muon
  _partial_: true
  lr: 0.015
  weight_decay: 0.02
patience: null  # the learning rate falls until the last epoch
