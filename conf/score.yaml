beats:
  method: robust  # robust, published or pan_tompkins
