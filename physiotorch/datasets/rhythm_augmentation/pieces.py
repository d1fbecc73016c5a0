"""A piece of a labeled record, as the augmentation passes it from step to step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from physiotorch.datasets.rhythm_labels import Reference
from physiotorch.records import Channel, Record
from physiotorch.records.record import cardiac_channels

Range = tuple[float, float]


class Piece(NamedTuple):
    """A part of a record with its labels, both shifted to start at 0 s."""

    record: Record
    reference: Reference

    @classmethod
    def of(cls, record: Record, reference: Reference) -> "Piece":
        channels = [replace(channel, first_sample=0) for channel in cardiac_channels(record)]
        return cls(record, reference).retimed(channels, lambda time_s: time_s - record.start_s)

    def retimed(self, channels: Sequence[Channel], new_time_s: Callable[[np.ndarray], np.ndarray]) -> "Piece":
        """A piece of these `channels`, with the labels' times mapped by `new_time_s`."""
        duration_s = float(new_time_s(np.array(self.record.end_s)))
        beat_time_s, symbols, limits_s, rhythms = self.reference
        reference = Reference(new_time_s(beat_time_s), symbols, new_time_s(limits_s), rhythms)
        return Piece(Record(tuple(channels), self.record.name, (), 0.0, duration_s), reference)


def log_uniform(limits: Range, rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(*np.log(limits)))
