defaults:
  - job
  - _self_

method: evidence  # or a published one; see docs/alarms.md
