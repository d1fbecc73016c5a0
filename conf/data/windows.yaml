_target_: physiotorch.training.windows.data.WindowData
path: null  # a folder of records, or a list of them; without one, records with and without AF are simulated
labels: null  # a table with the columns label, and record or subject
subjects: null  # a table with the columns record and subject; or folder or record, if each is one patient
layout: null  # a layout file, as for --layout
simulated: 24
as_classes: null  # whether labels that are numbers name classes; by default only if they are 0 and 1
channels: [ecg]
length_s: 10
stride_s: null  # windows do not overlap
fs: 125
min_quality: 0
cache: runs/cache
validation_share: 0.2  # of the subjects
test_share: 0.2
batch_size: 32  # windows on all ranks together
workers: 0  # processes that read ahead, on each rank
seed: ${seed}
