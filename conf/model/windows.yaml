_target_: physiotorch.training.windows.module.WindowTraining
network:  # the data adds its channels, length_s, fs and classes
  _target_: physiotorch.windows.WindowNetwork
  features: shipped  # or scratch
  frozen: false  # keep the shipped features as they are
  width: 32
optimizer:
  _target_: torch.optim.AdamW
  _partial_: true
  lr: 0.002
  weight_decay: 0.05
patience: null  # the learning rate falls until the last epoch
