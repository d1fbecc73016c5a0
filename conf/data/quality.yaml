defaults:
  - records
  - _self_

examples:
  _target_: physiotorch.training.quality.examples.QualityExamples
  labels: artifacts  # from the folder's artifacts.csv; or rule: from whether pulses follow the ECG
  copies: 0  # of each channel, with injected artifacts
  onsets: ${model.network.onsets}
