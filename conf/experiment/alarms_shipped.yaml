# @package _global_
# The shipped weights. Give data.path: records of the 2015 challenge. All of them train; cross-validation judges.
defaults:
  - alarms
  - _self_

name: alarms_shipped
data:
  validation_share: 0
