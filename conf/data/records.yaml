_target_: physiotorch.training.data.RecordData
path: null  # a folder of records; without one, records are simulated
simulated: 40
subjects: null  # a table with the columns record and subject; or folder or record, if each is one patient
layout: null  # a layout file, as for --layout
cache: runs/cache
validation_share: 0.25  # of the subjects
test_share: 0.05
batch_size: 256  # rows on all ranks together; null is all rows
seed: ${seed}
