# @package _global_
defaults:
  - override /data: rhythm
  - override /model: rhythm

name: rhythm
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
