_target_: physiotorch.training.beats.data.BeatData
path: null  # a folder of records with .atr files; without one, records are simulated
simulated: 24
subjects: null  # a table with the columns record and subject; or folder or record, if each is one patient
layout: null  # a layout file, as for --layout
sources: null  # subfolders of path, each with its share of the recorded windows and a split of its own
rule_labels: false  # label the records that have no annotations by rule, where two channels agree
noise: null  # a folder, in path or absolute, of recorded noise to add to the leads
noise_share: 1.0  # of each noise record, from its start
synthetic_share: 0.25  # of a batch: patients drawn at random
cache: runs/cache
validation_share: 0.25  # of the subjects
test_share: 0
batch_size: 48  # windows of 10 s, on all ranks together
batches: 50  # in an epoch
workers: 0  # processes that augment ahead, on each rank
seed: ${seed}
