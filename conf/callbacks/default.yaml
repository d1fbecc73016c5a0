figures:
  _target_: physiotorch.training.callbacks.Figures
  every_epochs: 20
