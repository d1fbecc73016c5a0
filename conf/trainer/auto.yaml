# Arguments of Lightning's Trainer. Add others with +trainer.NAME=VALUE.
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
max_epochs: 50
enable_progress_bar: true
