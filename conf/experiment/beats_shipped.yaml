# @package _global_
# The shipped weights. Give data.path: the folder that holds these data sets.
defaults:
  - beats
  - _self_

name: beats_shipped
seed: 1  # its split keeps mitdb 201 and 202, one patient, on one side
data:
  sources:
    mitdb: 15
    svdb: 14
    ludb: 2
    challenge2014: 20
    challenge2014-clean: 1
    challenge2015: 17
    challenge2017: 9
    chapman: 3
    ptbxl: 3
    cudb: 13
    vfdb: 9
  subjects: record  # most of these sources have no patient ids
  rule_labels: true
  noise: nstdb-noise
  noise_share: 0.66
  validation_share: 0
  test_share: 0.3  # benchmarks/beats_accuracy.py tests on these
  batches: 500
  workers: 1
trainer:
  max_epochs: 30
rhythm:
  init: null
  data:
    sources: [svdb, mitdb, ludb, challenge2017, chapman, ptbxl, challenge2014, challenge2014-clean, cudb, vfdb]
    timing:
      ltafdb: 34
      vitaldb-rhythm: 31
      nsrdb: 6
      svdb: 19
      mitdb: 10
    all_subjects: true  # benchmarks/rhythm_accuracy.py cross-validates instead
    simulated: 900
  model:
    optimizer:
      lr: 0.006
  trainer:
    max_epochs: 8
