"""Rhythms that the recorded sets have few of, made from a patient's own beats."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from physiotorch.datasets.labels import AF_NAMES
from physiotorch.datasets.rhythm_labels import Reference
from physiotorch.records import Channel, Record
from physiotorch.records.record import cardiac_channels

Range = tuple[float, float]

SINUS_SYMBOLS = list("NLR")

# A pair is the range of a random draw. For a supraventricular run:
RUN_BEATS = (3, 150)  # its length
RUN_INTERVAL = (0.45, 0.72)  # its RR interval, as a share of the sinus interval
SHORTEST_RUN_INTERVAL_S = 0.3  # no run is faster than 200 bpm
RUN_JITTER = 0.015  # the relative standard deviation of its intervals
KEPT_BEFORE_S = (0.06, 0.18)  # the signal kept before each beat: from only its QRS to its P wave too
DRIFT_S = 4.0  # the moving average that removes the drift which the cuts leave

# For VT, and for a slow rhythm with a broad QRS:
TACHYCARDIA_BEATS = (3, 30)  # the length of VT
TACHYCARDIA_INTERVAL_S = (0.27, 0.56)  # its RR interval: 222 to 107 bpm
COMPLEX_S = (-0.16, 0.48)  # the start and end of a ventricular beat with its T wave, from its annotation
BROADER = (0.9, 1.5)  # the factor on the repeated beat's width, in VT
TALLER = (0.6, 1.8)  # the factor on its height
BEAT_TO_BEAT = 0.06  # the relative standard deviation of the heights; that of VT's intervals is half
HISS = (0.0005, 0.015)  # the white noise on a run, in beat heights
PACED_CHANCE = 0.6  # that a slow rhythm is paced and not idioventricular
ONLY_RUN_CHANCE = 0.6  # that the piece is cropped to the slow rhythm, which leaves no narrow beat to compare with
SLOW_BEATS = (7, 50)  # the length of a slow rhythm
SLOW_INTERVAL_S = (0.7, 1.7)  # its RR interval: 86 to 35 bpm
IDIOVENTRICULAR_JITTER = (0.01, 0.06)  # the relative standard deviation of its intervals, unless it is paced
SLOW_BROADER = (0.9, 2.4)  # the factor on its beats' width, up to that of an agonal rhythm
T_WAVE_S = 0.3  # a run is inserted this long after a beat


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


def with_supraventricular_run(piece: Piece, rng: np.random.Generator) -> Piece:
    """Make a run by cutting most of the diastole from consecutive sinus beats. The recorded sets have few long runs."""
    reference = piece.reference
    time_s, symbols, *_ = reference
    is_sinus = np.isin(symbols, SINUS_SYMBOLS) & ~np.isin(reference.rhythm_at(time_s), AF_NAMES)
    inside = (time_s > 0) & (time_s < piece.record.end_s)
    can_be_early = is_sinus & inside
    can_be_early &= np.r_[False, can_be_early][:-1]  # the previous beat must qualify too
    if not can_be_early.any() or not reference.has_types:
        return piece
    first = rng.choice(np.flatnonzero(can_be_early))
    longest = min(int(log_uniform(RUN_BEATS, rng)), inside.sum() // 3 + 1)
    length = np.r_[can_be_early[first : first + longest], False].argmin()  # up to the first beat that cannot
    run = first + np.arange(length)

    due_s = time_s[run] - time_s[run - 1]
    interval_s = np.median(due_s) * rng.uniform(*RUN_INTERVAL) * rng.normal(1, RUN_JITTER, len(run))
    if interval_s.min() < SHORTEST_RUN_INTERVAL_S or (interval_s >= due_s).any():
        return piece
    cut_end_s = time_s[run] - rng.uniform(*KEPT_BEFORE_S)
    cuts_s = np.c_[cut_end_s - (due_s - interval_s), cut_end_s]
    lost_s = np.r_[0, np.cumsum(due_s - interval_s)]
    symbols = symbols.copy()
    symbols[run] = "S"
    channels = [_without(channel, cuts_s) for channel in piece.record.channels]
    labelled = piece._replace(reference=reference._replace(symbols=symbols))
    return labelled.retimed(channels, lambda old_s: old_s - lost_s[cut_end_s.searchsorted(old_s)])


def with_tachycardia(piece: Piece, rng: np.random.Generator) -> Piece:
    """Insert a run of VT. Otherwise nearly every fast run in training would be supraventricular, or noise."""
    count = int(log_uniform(TACHYCARDIA_BEATS, rng))
    intervals_s = log_uniform(TACHYCARDIA_INTERVAL_S, rng) * rng.normal(1, BEAT_TO_BEAT / 2, count)
    return _with_broad_run(piece, intervals_s, "V", rng.uniform(*BROADER), rng)[0]


def with_slow_broad_rhythm(piece: Piece, rng: np.random.Generator) -> Piece:
    """Insert a paced rhythm without visible spikes, or an idioventricular one. Only the paced one is fully regular."""
    is_paced = rng.random() < PACED_CHANCE
    jitter = 0.0 if is_paced else log_uniform(IDIOVENTRICULAR_JITTER, rng)
    count = int(log_uniform(SLOW_BEATS, rng))
    intervals_s = log_uniform(SLOW_INTERVAL_S, rng) * rng.normal(1, jitter, count)
    piece, limits_s = _with_broad_run(piece, intervals_s, "/" if is_paced else "V", log_uniform(SLOW_BROADER, rng), rng)
    if limits_s and rng.random() < ONLY_RUN_CHANCE:
        return Piece.of(piece.record.crop(*limits_s), piece.reference)
    return piece


def _with_broad_run(
    piece: Piece, intervals_s: np.ndarray, symbol: str, broader: float, rng: np.random.Generator
) -> tuple[Piece, Range | None]:
    """Insert repeats of one of the patient's ventricular beats. Also returns the run's start and end, if it has one."""
    time_s, symbols, *_ = piece.reference
    inside = (time_s > 1) & (time_s < piece.record.end_s - 1)
    if not (inside & (symbols == "V")).any():
        return piece, None
    model_s = rng.choice(time_s[inside & (symbols == "V")])
    at_s = rng.choice(time_s[inside]) + T_WAVE_S
    run_s = np.cumsum(intervals_s) - intervals_s[0] - COMPLEX_S[0] * broader
    length_s = run_s[-1] + COMPLEX_S[1] * broader

    def lengthened(channel: Channel) -> Channel:
        samples = channel.samples.numpy()
        first, stop = (round((model_s + edge_s) * channel.fs) for edge_s in COMPLEX_S)
        wave = samples[first:stop] - np.linspace(samples[first], samples[stop - 1], stop - first)
        wave_s = np.linspace(*COMPLEX_S, len(wave)) * broader
        heights = log_uniform(TALLER, rng) * rng.normal(1, BEAT_TO_BEAT, len(run_s))
        sample_s = np.arange(round(length_s * channel.fs)) / channel.fs
        run = heights @ np.interp(sample_s - run_s[:, None], wave_s, wave)
        run += rng.normal(0, np.ptp(wave) * log_uniform(HISS, rng), len(run))
        at = round(at_s * channel.fs)
        return replace(channel, samples=torch.from_numpy(np.insert(samples, at, samples[at] + run)))

    channels = [lengthened(channel) for channel in piece.record.channels]
    record, moved = piece.retimed(channels, lambda old_s: old_s + length_s * (old_s > at_s))
    place = time_s.searchsorted(at_s)
    beat_time_s = np.insert(moved.beat_time_s, place, at_s + run_s)
    symbols = np.insert(symbols, place, [symbol] * len(run_s))
    return Piece(record, moved._replace(beat_time_s=beat_time_s, symbols=symbols)), (at_s, at_s + length_s)


def _without(channel: Channel, cuts_s: np.ndarray) -> Channel:
    """Remove the stretches `cuts_s`. Differences are cut and summed again, so that no seam has a jump."""
    steps = np.nan_to_num(np.diff(channel.samples.double().numpy()))
    in_a_cut = cuts_s.ravel().searchsorted(np.arange(len(steps)) / channel.fs) % 2 == 1
    samples = steps[~in_a_cut].cumsum()
    drift = uniform_filter1d(samples, round(DRIFT_S * channel.fs), mode="nearest")
    return replace(channel, samples=torch.from_numpy(samples - drift))
