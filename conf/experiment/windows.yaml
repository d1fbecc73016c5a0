# @package _global_
defaults:
  - override /data: windows
  - override /model: windows

name: windows
trainer:
  max_epochs: 20
  gradient_clip_val: 1.0
callbacks:
  figures:
    every_epochs: 5
