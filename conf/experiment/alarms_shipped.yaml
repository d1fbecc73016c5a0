# @package _global_
# The shipped weights. Give root: the folder that holds these data sets. All records train; cross-validation judges.
defaults:
  - alarms
  - _self_

name: alarms_shipped
root: ???
data:
  path: ["${root}/challenge2015", "${root}/vfdb", "${root}/cudb", "${root}/mitdb", null]  # null is the simulated ones
  simulated: 100
  validation_share: 0
  examples:
    noise: ${root}/nstdb-noise
