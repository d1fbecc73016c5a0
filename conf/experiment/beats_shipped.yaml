# @package _global_
# A shorter run on the data sets of release 0.2.0, whose folder is data.path. beats_all_sources makes the shipped weights.
defaults:
  - beats
  - _self_

name: beats_shipped
seed: 1  # its split keeps mitdb 201 and 202, one patient, on one side
data:
  sources: {mitdb: 23, challenge2014: 26, challenge2014-clean: 1, challenge2015: 23, cudb: 16, vfdb: 11}
  subjects: record  # most of these sources have no patient ids
  rule_labels: true
  noise: nstdb-noise
  noise_share: 0.66
  validation_share: 0
  test_share: 0.3  # benchmarks/beats_accuracy.py tests on these
  batches: 500
  workers: 1
trainer:
  max_epochs: 20
