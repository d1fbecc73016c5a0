_target_: physiotorch.training.rhythm.RhythmTraining
network:
  _target_: physiotorch.beats.rhythm_network.RhythmNetwork
  width: 48
  lead_width: 32
optimizer:
  _target_: physiotorch.training.muon.Muon
  _partial_: true
  lr: 0.006
  weight_decay: 0.7
patience: null  # the learning rate falls until the last epoch
