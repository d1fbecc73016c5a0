defaults:
  - job
  - _self_

costs: null  # for the column `bin`: ten costs of missing each bin, or a 10 x 10 matrix; null picks the most probable
