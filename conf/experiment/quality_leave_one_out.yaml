# @package _global_
# Li and Clifford's table 4: each choice of five inputs.
defaults:
  - quality_published
  - _self_

name: quality_leave_one_out
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.network.inputs: >-
        [sqi2, sqi3, sqi4, qsqi, pulses], [sqi1, sqi3, sqi4, qsqi, pulses], [sqi1, sqi2, sqi4, qsqi, pulses],
        [sqi1, sqi2, sqi3, qsqi, pulses], [sqi1, sqi2, sqi3, sqi4, pulses], [sqi1, sqi2, sqi3, sqi4, qsqi]
