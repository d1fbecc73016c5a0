# @package _global_
# Another name for alarms_shipped.
defaults:
  - alarms_shipped
