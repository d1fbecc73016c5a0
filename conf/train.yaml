defaults:
  - _self_
  - data: quality
  - model: quality
  - trainer: auto
  - callbacks: default
  - logger: tensorboard
  - experiment: quality
  - override hydra/job_logging: stdout

name: ???
seed: 0
init: null  # weights to fine-tune: shipped, or the path of a model file or checkpoint
resume: true  # go on from the run folder's checkpoint if it has one; or false, or the path of a checkpoint
out: runs/${name}/${run_id:}  # the id follows from data, model, seed and init, so the same command finds its run again

hydra:
  output_subdir: null  # the run writes .hydra itself, since Hydra would replace another run's before any check
  run:
    dir: ${out}
  sweep:
    dir: runs/${name}
    subdir: ${hydra.job.num}-${run_id:}
