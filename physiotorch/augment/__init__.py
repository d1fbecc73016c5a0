"""Random transforms for training. Each task chooses among them, with its own chances, in its folder of `training`.

- `noise` and `motion` change (row, time) tensors at any rate, on any device, with separate draws for each row.
- `windows`, `synthetic` and `devices` make and change batches of labeled windows, and keep their labels true.
- `records` and `rhythms` do the same for a whole record, whose length may change.

All draw from a `Random`, and with the tools in `waves`. The simulator in `records.simulation` shares none of this
code, so it tests the beat network independently. The rhythm network also trains on its records and corruptions.

Unnamed numbers in this package are the probabilities and ranges of random draws, in seconds, hertz and beat heights.
They are design choices, not measurements. Reordering the draws changes the batch that a seed gives.
"""
