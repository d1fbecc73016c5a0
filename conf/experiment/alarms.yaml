# @package _global_
defaults:
  - override /data: alarms
  - override /model: alarms

name: alarms
trainer:
  max_epochs: 200
callbacks:
  figures:
    every_epochs: 100
