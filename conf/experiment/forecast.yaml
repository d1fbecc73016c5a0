# @package _global_
defaults:
  - override /data: forecast
  - override /model: forecast

name: forecast
trainer:
  max_epochs: -1  # the model's own rule stops it
callbacks:
  figures:
    every_epochs: 100
