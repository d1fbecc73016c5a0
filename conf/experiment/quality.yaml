# @package _global_
defaults:
  - override /data: quality
  - override /model: quality

name: quality
