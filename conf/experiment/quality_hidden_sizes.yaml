# @package _global_
defaults:
  - quality_published
  - _self_

name: quality_hidden_sizes
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.network.hidden: range(2, 21)
