defaults:
  - records
  - _self_

examples:
  _target_: physiotorch.training.forecast.examples.ForecastExamples
  unit_min: ${model.network.unit_min}
  beat_mean: ${model.network.beat_mean}
batch_size: 4096
select: null  # all segments
