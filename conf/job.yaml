# Shared by the commands that work through records.
beats:
  model: null  # the shipped one, or a model file or checkpoint
quality:
  model: null  # the shipped one; or rule, or a model file or checkpoint
output:
  format: csv  # or parquet, or dataset: a Parquet dataset for each table; summary.csv is always CSV
run:
  loaders: 2  # threads that read ahead
  workers: null  # batches computed at once: by default 1 on a GPU, and up to 4 on a CPU
  processes: null  # that read and write, in place of those threads: by default none on a CPU, and on a GPU the spare cores, up to 15
  batch_mb: null  # of samples in a batch: by default 40 on a CPU, and on a GPU what its free memory allows, up to 250
