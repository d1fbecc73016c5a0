"""Recorded noise, added to the leads of a record."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from physiotorch.dsp.resampling import resample
from physiotorch.records import Channel, Found, Kind, Record, find_records, read

HEIGHT_QUANTILES = (0.002, 0.998)  # a beat's height is the range between these, which ignores rare outliers

Range = tuple[float, float]


def with_noise(
    record: Record, noises: Sequence[Record], rng: np.random.Generator, length_s: Range, spread: Range
) -> Record:
    """Add a burst of one of `noises` to the end of each lead. `spread` is its standard deviation, in beat heights."""
    noise = noises[int(rng.integers(len(noises)))]
    duration_s = rng.uniform(*length_s)
    start_s = rng.uniform(0, max(noise.duration_s - duration_s, 0))
    tracks = noise.crop(start_s, start_s + duration_s).channels
    channels = []
    for i, channel in enumerate(record.channels):
        samples = channel.samples.clone()
        if channel.kind is Kind.ECG:
            track = tracks[i % len(tracks)]
            burst = resample(track.samples.nan_to_num(), track.fs, channel.fs)[-len(samples) :]
            standardized = (burst - burst.mean()) / burst.std()
            samples[-len(burst) :] += standardized * beat_height(channel) * rng.uniform(*spread)
        channels.append(replace(channel, samples=samples))
    return replace(record, channels=tuple(channels))


def beat_height(channel: Channel) -> float:
    return float(np.ptp(np.nanquantile(channel.samples.numpy(), HEIGHT_QUANTILES)))


def find_noise(folder: str) -> list[Found]:
    if not (Path(folder).expanduser().is_dir() and (found := find_records(folder))):
        raise ValueError(f"{folder}: expected a folder with records of noise")
    return found


def read_noise(folder: str) -> list[Record]:
    return [read(found.path, origin="first_row") for found in find_noise(folder)]
