# @package _global_
# Every record of data.path trains, as for the shipped weights; cross-validation judges.
defaults:
  - alarms
  - _self_

name: alarms_shipped
data:
  validation_share: 0
