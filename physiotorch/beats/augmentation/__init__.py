"""Training batches for the beat network. It owes its generality more to this augmentation than to the recordings.

Unnamed numbers in this package are the probabilities and ranges of random draws, in seconds, hertz and beat heights.
They are design choices, not measurements. Reordering the draws changes the batch that a seed gives.
"""
