"""Training batches for the beat network. Its generality comes from here more than from the recordings.

The numbers in this package are the ranges of random draws, in seconds, hertz and heights of a beat.
"""
