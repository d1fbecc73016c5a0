# @package _global_
# Li and Clifford's network with six inputs.
defaults:
  - override /data: quality
  - override /model: quality_published

name: quality_published
data:
  batch_size: null
trainer:
  max_epochs: 200
