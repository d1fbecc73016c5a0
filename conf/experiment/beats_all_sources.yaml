# @package _global_
# Another name for beats_shipped.
defaults:
  - beats_shipped
