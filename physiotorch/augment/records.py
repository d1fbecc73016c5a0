"""Artifacts in whole records."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from physiotorch.augment.rhythms import Piece, Range, log_uniform
from physiotorch.dsp.masked import nearest_of
from physiotorch.dsp.resampling import resample
from physiotorch.records import Channel, Corruption, Found, Kind, Record, corrupt, find_records, read

HEIGHT_QUANTILES = (0.002, 0.998)  # a beat's height is the range between these, which ignores rare outliers

# A pair is the range of a random draw. Heights and spreads are in beat heights.
MARKER_LAG_S = (0.27, 0.37)  # from a QRS to the balloon pump's marker
MARKER_WIDTH_S = (0.018, 0.06)  # at half its height
MARKER_HEIGHT = (0.5, 1.2)  # about as tall as a QRS
ATRIAL_LEAD_S = (0.2, 0.55)  # from an atrial spike to the QRS
ATRIAL_WIDTH_S = (0.02, 0.07)  # at half its height
ATRIAL_HEIGHT = (0.02, 0.12)  # far smaller than a QRS
STEEPNESS = (2.5, 12.0)  # the exponent of a deflection's shape, from pointed to square
RINGING = (1.0, 3.0)  # a deflection's oscillation, in radians over half its width
MARKER_RINGS = 0.15  # the chance that markers oscillate
SPIKE_RINGS = 0.8  # the chance that atrial spikes do
UPRIGHT_CHANCE = 0.75  # that a deflection has the polarity of the QRS, which makes it harder to tell from one
DIASTOLE_S = 0.18  # the least time from a marker to the next beat, or from the previous beat to a spike

CORRUPTION_S = (1.0, 12.0)  # the length of a corruption
CORRUPTED_SHARE = 0.8  # of the channels are corrupted
LOSS_S = (3.0, 40.0)  # the length of a stretch with only noise
LOSS_SPREAD = (0.05, 2.0)  # that noise's standard deviation
LOSS_SMOOTHING_S = (0.001, 0.04)  # the Gaussian that smooths it, from hiss to slow waves
SPIKES_HZ = (0.05, 1.0)  # the mean rate of stray spikes
SPIKE_HEIGHT = (0.3, 6.0)  # the height of a channel's tallest stray spikes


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


def with_markers(piece: Piece, rng: np.random.Generator) -> Piece:
    """Add the marker of an intra-aortic balloon pump (IABP) after every beat that leaves time for one."""
    beat_s = piece.reference.beat_time_s
    lag_s = rng.uniform(*MARKER_LAG_S)
    marker_s = beat_s[:-1][np.diff(beat_s) > lag_s + DIASTOLE_S] + lag_s
    return _with_deflections(piece, marker_s, MARKER_WIDTH_S, MARKER_HEIGHT, MARKER_RINGS, rng)


def with_atrial_spikes(piece: Piece, rng: np.random.Generator) -> Piece:
    """Add a small atrial spike before each beat. Before a broad QRS it is the sharpest deflection in the lead."""
    beat_s = piece.reference.beat_time_s
    lead_s = rng.uniform(*ATRIAL_LEAD_S)
    spike_s = beat_s[1:][np.diff(beat_s) > lead_s + DIASTOLE_S] - lead_s
    return _with_deflections(piece, spike_s, ATRIAL_WIDTH_S, ATRIAL_HEIGHT, SPIKE_RINGS, rng)


def corrupted(piece: Piece, rng: np.random.Generator) -> Piece:
    """Corrupt most channels at once, as when the patient is moved."""
    record = piece.record
    start_s = rng.uniform(0, record.duration_s)
    end_s = start_s + rng.uniform(*CORRUPTION_S)
    for channel in compress(record.channels, rng.random(len(record.channels)) < CORRUPTED_SHARE):
        corruption = list(Corruption)[rng.integers(len(Corruption))]
        record = corrupt(record, channel.name, corruption, start_s, end_s, seed=int(rng.integers(2**31)))
    return piece._replace(record=record)


def with_only_noise(piece: Piece, rng: np.random.Generator) -> Piece:
    """Replace a stretch of all channels with noise, and drop its beats: no candidate in it counts as a beat."""
    reference = piece.reference
    time_s, symbols, *_ = reference
    length_s = log_uniform(LOSS_S, rng)
    start_s = max(rng.uniform(-length_s / 2, piece.record.duration_s), 0)
    is_kept = (time_s < start_s) | (time_s > start_s + length_s)
    if not is_kept.any():
        return piece

    def drown(channel: Channel, samples: np.ndarray) -> None:
        stretch = samples[round(start_s * channel.fs) : round((start_s + length_s) * channel.fs)]
        noise = gaussian_filter1d(rng.normal(size=len(samples)), log_uniform(LOSS_SMOOTHING_S, rng) * channel.fs)
        spread = beat_height(channel) * log_uniform(LOSS_SPREAD, rng)
        baseline = np.median(np.nan_to_num(samples))
        stretch[:] = baseline + noise[: len(stretch)] / noise.std() * spread

    shown = reference._replace(beat_time_s=time_s[is_kept], symbols=symbols[is_kept])
    return _in_each_channel(piece, drown)._replace(reference=shown)


def with_stray_spikes(piece: Piece, rng: np.random.Generator) -> Piece:
    """Add spikes of one sample at random times, unrelated to any pacemaker."""

    def add(channel: Channel, samples: np.ndarray) -> None:
        places = np.flatnonzero(rng.random(len(samples)) < log_uniform(SPIKES_HZ, rng) / channel.fs)
        samples[places] += beat_height(channel) * log_uniform(SPIKE_HEIGHT, rng) * rng.uniform(-1, 1, len(places))

    return _in_each_channel(piece, add)


def _with_deflections(
    piece: Piece, at_s: np.ndarray, widths_s: Range, heights: Range, ringing_chance: float, rng: np.random.Generator
) -> Piece:
    half_width_s = rng.uniform(*widths_s) / 2
    steepness = log_uniform(STEEPNESS, rng)
    ringing = rng.uniform(*RINGING) * (rng.random() < ringing_chance)

    def add(channel: Channel, samples: np.ndarray) -> None:
        if channel.kind is Kind.ECG:
            sample_s = np.arange(len(samples)) / channel.fs
            offset = (sample_s - at_s[nearest_of(at_s, sample_s)]) / half_width_s
            wave = np.cos(ringing * (offset - rng.uniform(-1, 1)))
            shape = wave / (1 + abs(offset) ** steepness)
            qrs_sign = np.sign(np.nanmean((samples - np.nanmean(samples)) ** 3))
            sign = qrs_sign if rng.random() < UPRIGHT_CHANCE else -qrs_sign
            samples += sign * beat_height(channel) * log_uniform(heights, rng) * shape

    return _in_each_channel(piece, add) if len(at_s) else piece


def _in_each_channel(piece: Piece, change: Callable[[Channel, np.ndarray], None]) -> Piece:
    """`change` works in place on a copy of the samples."""
    channels = []
    for channel in piece.record.channels:
        samples = channel.samples.numpy().copy()
        if np.isfinite(samples).any():
            change(channel, samples)
        channels.append(replace(channel, samples=torch.from_numpy(samples)))
    return piece._replace(record=replace(piece.record, channels=tuple(channels)))
