defaults:
  - job
  - _self_

beats:
  method: robust  # robust, published or pan_tompkins
