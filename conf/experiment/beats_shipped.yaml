# @package _global_
# The shipped weights. Give data.path: the folder that holds these data sets.
defaults:
  - beats
  - _self_

name: beats_shipped
data:
  sources: {mitdb: 26, challenge2014: 28, challenge2014-clean: 2, challenge2015: 24, cudb: 13, vfdb: 7}
  rule_labels: true
  noise: nstdb-noise
  noise_share: 0.66
  validation_share: 0
  test_share: 0.3  # benchmarks/beats_accuracy.py tests on these
  batches: 500
  workers: 1
trainer:
  max_epochs: 24
