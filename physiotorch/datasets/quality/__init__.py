"""Labeled windows of pulse waves, to train and evaluate the quality network. Scoring uses none of this."""
