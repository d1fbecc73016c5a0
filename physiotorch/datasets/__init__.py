"""Data to train and evaluate on: label files and downloads."""
