# @package _global_
# The shipped weights. Give root: the folder that holds these data sets. All records train; cross-validation judges.
defaults:
  - alarms_shipped
  - _self_

name: alarms_all_sources
root: ???
data:
  path: ["${root}/challenge2015", "${root}/vfdb", "${root}/cudb", "${root}/mitdb", null]  # null is the simulated ones
  simulated: 100
  examples:
    noise: ${root}/nstdb-noise
