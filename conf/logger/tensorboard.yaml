tensorboard:
  _target_: pytorch_lightning.loggers.TensorBoardLogger
  _partial_: true  # the run gives its folder as save_dir
  name: ""
  version: ""
  default_hp_metric: false
