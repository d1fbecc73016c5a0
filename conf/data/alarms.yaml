defaults:
  - records
  - _self_

examples:
  _target_: physiotorch.training.alarms.examples.AlarmExamples
  for_report: false
batch_size: null
test_share: 0
