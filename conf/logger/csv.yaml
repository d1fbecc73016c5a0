csv:
  _target_: pytorch_lightning.loggers.CSVLogger
  _partial_: true  # the run gives its folder as save_dir
  name: csv  # with a new version_N each time the run is started, since Lightning would delete an earlier file
