"""Signals packed for a page: an outline of the whole, and tiles of samples that the page unpacks when it zooms in."""

import base64
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch

from physiotorch.dsp.masked import bridge
from physiotorch.dsp.resampling import resample
from physiotorch.records import Channel, Kind, Source
from physiotorch.records.record import outline
from physiotorch.signals.spans import Span

SHOWN_HZ = {Kind.ECG: 125.0}  # the rate of the analysis
OTHER_HZ = 62.5  # a pulse wave needs less
MOST_CHANNELS = 12  # a standard ECG
MOST_SAMPLES = 36_000_000  # a day of two leads and two pulse waves; a longer record gets tiles for some spans only
OUTLINE_POINTS = 40_000  # of the whole record; a day then has one every 2 s
LEVELS = 1000  # of a tile's range; more than a screen shows
MISSING_LEVEL = -1  # as unpacking.js expects it


class Tile(NamedTuple):
    """One channel of one span."""

    outline: np.ndarray  # (bucket, 3): time, least and greatest value
    samples: dict[str, Any] | None


class Detail(NamedTuple):
    """How much of a recording its page holds."""

    names: list[str]
    bucket_s: float
    every: int  # one span in this many has its samples

    @classmethod
    def of(cls, source: Source) -> "Detail":
        channels = sorted(outline(source).channels, key=lambda channel: channel.kind is Kind.OTHER)[:MOST_CHANNELS]
        samples = source.duration_s * sum(map(_shown_hz, channels))
        every = max(math.ceil(samples / MOST_SAMPLES), 1)
        return cls([channel.name for channel in channels], max(source.duration_s / OUTLINE_POINTS, 0.1), every)


def tiles_of(span: Span, detail: Detail, with_samples: bool) -> list[Tile]:
    record = span.record.crop(span.start_s, span.end_s)
    return [_tile(record[name], detail.bucket_s, with_samples) for name in detail.names]


def packed(values: np.ndarray, dtype: str) -> str:
    """Little-endian, deflated, in base64."""
    return base64.b64encode(zlib.compress(np.ascontiguousarray(values, dtype).tobytes())).decode()


def _shown_hz(channel: Channel) -> float:
    return min(channel.fs, SHOWN_HZ.get(channel.kind, OTHER_HZ))


def _tile(channel: Channel, bucket_s: float, with_samples: bool) -> Tile:
    x = channel.samples.numpy(force=True)
    fs = _shown_hz(channel)
    if not np.isfinite(x).any():
        return Tile(np.array([[channel.start_s, np.nan, np.nan]]), None)
    first = np.arange(0, len(x), max(round(bucket_s * channel.fs), 1))
    extremes = np.stack(
        [channel.start_s + first / channel.fs, np.fmin.reduceat(x, first), np.fmax.reduceat(x, first)], 1
    )
    if not with_samples:
        return Tile(extremes, None)
    if fs < channel.fs:
        missing = np.isnan(x)
        x = resample(bridge(torch.from_numpy(x), torch.from_numpy(missing)), channel.fs, fs).numpy()
        original_sample = (np.arange(len(x)) * channel.fs / fs).astype(int)
        x[missing.take(original_sample, mode="clip")] = np.nan
    low = float(np.nanmin(extremes[:, 1]))
    high = float(np.nanmax(extremes[:, 2]))
    step = (high - low) / LEVELS or 1.0
    levels = np.nan_to_num(np.rint((x.astype(float) - low) / step).clip(0, LEVELS), nan=MISSING_LEVEL)
    timing = {"start": channel.start_s, "end": channel.start_s + len(x) / fs, "fs": fs}
    return Tile(extremes, timing | {"low": low, "step": step, "changes": packed(np.diff(levels, prepend=0), "<i2")})
