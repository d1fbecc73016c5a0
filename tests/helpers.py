"""What several test modules need."""

import numpy as np
import torch
import wfdb
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from physiotorch.cli import main


def save_record(folder, name, record, comments=()):
    """Write a record whose channels share a rate as WFDB files."""
    folder.mkdir(parents=True, exist_ok=True)
    signals = np.stack([channel.samples.double() for channel in record.channels], 1)
    names, units = ([getattr(channel, key) or "NU" for channel in record.channels] for key in ("name", "unit"))
    options = {"fmt": ["16"] * len(names), "comments": list(comments), "write_dir": str(folder)}
    wfdb.wrsamp(name, record.channels[0].fs, units, names, signals, **options)
    return folder / name


def run(*words):
    return main([str(word) for word in words])


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def weights(path):
    return torch.load(path, weights_only=True)["physiotorch"]["state"]
