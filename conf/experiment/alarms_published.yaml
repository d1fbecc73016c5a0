# @package _global_
# The thresholds of Margolis, Thaqi and Esati's methods.
defaults:
  - override /data: alarms
  - override /model: alarms_published

name: alarms_published
data:
  validation_share: 0
  examples:
    for_report: true
