defaults:
  - job
  - _self_

method: evidence  # or one of the report's; see docs/alarms.md
