defaults:
  - records
  - _self_

_target_: physiotorch.training.rhythm.RhythmData
examples:
  _target_: physiotorch.training.rhythm.RhythmExamples
  copies: 2  # of each record: augmented as docs/rhythm.md describes
  noise: null  # a folder of recorded noise
  noise_share: 1.0  # of each noise record, from its start; the rest is kept to test with
batch_size: 48  # runs of 64 beats
