# @package _global_
# The shipped weights. Give root: the folder that holds these data sets.
defaults:
  - rhythm
  - _self_

name: rhythm_shipped
root: ???
seed: 1  # that of beats_shipped, so that both networks leave out the same subjects
data:
  path: ["${root}/svdb", "${root}/mitdb", "${root}/challenge2017", "${root}/vfdb", null]
  simulated: 400  # null stands for these
  validation_share: 0
  test_share: 0.3  # benchmarks/rhythm_accuracy.py tests on these
  examples:
    noise: ${root}/nstdb-noise
    noise_share: 0.66
trainer:
  max_epochs: 8
