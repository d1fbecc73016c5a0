# @package _global_
defaults:
  - override /data: beats
  - override /model: beats

name: beats
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
callbacks:
  figures:
    every_epochs: 5
