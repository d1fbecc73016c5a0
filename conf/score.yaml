defaults:
  - job
  - _self_

beats:
  method: robust  # robust, published or pan_tompkins
  model: null  # for robust: the shipped one, or a model file or checkpoint
quality:
  model: null  # the shipped one; or rule, or a model file or checkpoint
