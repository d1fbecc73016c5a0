"""Altered copies of labelled records, for the rhythm network. Each step moves the labels with the signal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch

from physiotorch.datasets.labels import AF_NAMES
from physiotorch.datasets.recorded_noise import HEIGHT_QUANTILES, with_noise
from physiotorch.datasets.rhythm_labels import Reference
from physiotorch.dsp.masked import nearest_of
from physiotorch.records import Channel, Corruption, Kind, Record, corrupt
from physiotorch.records.record import cardiac_channels

ONE_LEAD_CHANCE, RUN_CHANCE, NOISE_CHANCE, CORRUPTION_CHANCE, SPIKES_CHANCE = 0.5, 0.2, 0.45, 0.25, 0.15
SLOW_CHANCE, MARKERS_CHANCE = 0.1, 0.05
SPEED = (0.8, 1.35)
NOISE_SPREAD = (0.02, 0.25)  # in heights of a beat
CORRUPTION_S, CORRUPTED_SHARE = (1.0, 12.0), 0.8
SPIKES_HZ, SPIKE_HEIGHT = (0.05, 1.0), (0.3, 6.0)  # the latter in ranges of the signal
SINUS_SYMBOLS = list("NLR")
RUN_BEATS = (3, 150)
RUN_INTERVAL = (0.45, 0.72)  # of the interval that was due
SHORTEST_RUN_INTERVAL_S, RUN_JITTER = 0.3, 0.015
KEPT_BEFORE_S = (0.06, 0.18)  # of each beat of a run: from only its QRS to its P wave too
TACHYCARDIAS_HZ = 0.012
TACHYCARDIA_BEATS, TACHYCARDIA_INTERVAL_S = (3, 30), (0.27, 0.56)
COMPLEX_S = (-0.16, 0.48)  # a ventricular beat with its T wave, from its mark
BROADER, TALLER, BEAT_TO_BEAT = (0.9, 1.5), (0.6, 1.8), 0.06
HISS = (0.002, 0.02)  # of a beat's height
PACED_CHANCE, ONLY_RUN_CHANCE = 0.6, 0.6
SLOW_BEATS, SLOW_INTERVAL_S, IDIOVENTRICULAR_JITTER = (7, 50), (0.7, 1.2), (0.01, 0.06)
MARKER_LAG_S, MARKER_WIDTH_S, MARKER_HEIGHT = (0.25, 0.4), (0.015, 0.06), (0.4, 1.3)
MARKER_STEEPNESS = (3.0, 12.0)  # from round to square
DIASTOLE_S = 0.18  # the least that is left of it after a marker
T_WAVE_S = 0.3  # after the beat before it, a run may begin


class Piece(NamedTuple):
    """Some of a record and its labels, from second 0."""

    record: Record
    reference: Reference

    @classmethod
    def of(cls, record: Record, reference: Reference) -> "Piece":
        channels = [replace(channel, first_sample=0) for channel in cardiac_channels(record)]
        return cls(record, reference).retimed(channels, lambda time_s: time_s - record.start_s)

    def retimed(self, channels: Sequence[Channel], new_time_s: Callable[[np.ndarray], np.ndarray]) -> "Piece":
        duration_s = float(new_time_s(np.array(self.record.end_s)))
        beat_time_s, symbols, limits_s, rhythms = self.reference
        reference = Reference(new_time_s(beat_time_s), symbols, new_time_s(limits_s), rhythms)
        return Piece(Record(tuple(channels), self.record.name, (), 0.0, duration_s), reference)


def augmented(piece: Piece, noises: Sequence[Record], rng: np.random.Generator) -> Piece:
    if rng.random() < RUN_CHANCE:
        piece = with_supraventricular_run(piece, rng)
    for _ in range(rng.poisson(TACHYCARDIAS_HZ * piece.record.duration_s)):
        piece = with_tachycardia(piece, rng)
    if rng.random() < SLOW_CHANCE:
        piece = with_slow_broad_rhythm(piece, rng)
    channels = piece.record.channels
    leads = [channel for channel in channels if channel.kind is Kind.ECG]
    if leads and rng.random() < ONE_LEAD_CHANCE:
        channels = (leads[rng.integers(len(leads))],)
    speed = round(_log_uniform(SPEED, rng), 1)  # few rates, since each has its own filter
    faster = [replace(channel, fs=channel.fs * speed) for channel in channels]
    record, reference = piece.retimed(faster, lambda time_s: time_s / speed)

    if rng.random() < MARKERS_CHANCE:
        record = _with_markers(record, reference.beat_time_s, rng)
    if noises and rng.random() < NOISE_CHANCE:
        record = with_noise(record, noises, rng, (record.duration_s / 4, record.duration_s), NOISE_SPREAD)
    if rng.random() < CORRUPTION_CHANCE:
        record = _corrupted(record, rng)
    if rng.random() < SPIKES_CHANCE:
        record = replace(record, channels=tuple(_with_spikes(channel, rng) for channel in record.channels))
    return Piece(record, reference)


def with_supraventricular_run(piece: Piece, rng: np.random.Generator) -> Piece:
    """Some sinus beats in a row lose most of their diastole. The recorded sets hold few long runs."""
    time_s, symbols, *_ = reference = piece.reference
    is_sinus = np.isin(symbols, SINUS_SYMBOLS) & ~np.isin(reference.rhythm_at(time_s), AF_NAMES)
    inside = (time_s > 0) & (time_s < piece.record.end_s)
    can_be_early = is_sinus & inside
    can_be_early &= np.r_[False, can_be_early][:-1]
    if not can_be_early.any() or not reference.has_types:
        return piece
    first = rng.choice(np.flatnonzero(can_be_early))
    longest = min(int(_log_uniform(RUN_BEATS, rng)), inside.sum() // 3 + 1)
    run = first + np.arange(np.r_[can_be_early[first : first + longest], False].argmin())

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
    """Without these, nearly every fast run that the network saw would be supraventricular, or noise."""
    count = int(_log_uniform(TACHYCARDIA_BEATS, rng))
    intervals_s = _log_uniform(TACHYCARDIA_INTERVAL_S, rng) * rng.normal(1, BEAT_TO_BEAT / 2, count)
    return _with_broad_run(piece, intervals_s, "V", rng)[0]


def with_slow_broad_rhythm(piece: Piece, rng: np.random.Generator) -> Piece:
    """A pacemaker whose spikes do not show, or an idioventricular rhythm. Only the first is as steady as a clock."""
    is_paced = rng.random() < PACED_CHANCE
    jitter = 0.0 if is_paced else _log_uniform(IDIOVENTRICULAR_JITTER, rng)
    count = int(_log_uniform(SLOW_BEATS, rng))
    intervals_s = _log_uniform(SLOW_INTERVAL_S, rng) * rng.normal(1, jitter, count)
    piece, limits_s = _with_broad_run(piece, intervals_s, "/" if is_paced else "V", rng)
    if limits_s and rng.random() < ONLY_RUN_CHANCE:
        return Piece.of(piece.record.crop(*limits_s), piece.reference)
    return piece


def _with_broad_run(
    piece: Piece, intervals_s: np.ndarray, symbol: str, rng: np.random.Generator
) -> tuple[Piece, tuple[float, float] | None]:
    """One of the patient's ventricular beats is repeated between two beats. Also returns the run's start and end."""
    time_s, symbols, *_ = piece.reference
    inside = (time_s > 1) & (time_s < piece.record.end_s - 1)
    if not (inside & (symbols == "V")).any():
        return piece, None
    model_s = rng.choice(time_s[inside & (symbols == "V")])
    at_s = rng.choice(time_s[inside]) + T_WAVE_S
    broader = rng.uniform(*BROADER)
    run_s = np.cumsum(intervals_s) - intervals_s[0] - COMPLEX_S[0] * broader
    length_s = run_s[-1] + COMPLEX_S[1] * broader

    def lengthened(channel: Channel) -> Channel:
        samples = channel.samples.numpy()
        first, stop = (round((model_s + edge_s) * channel.fs) for edge_s in COMPLEX_S)
        wave = samples[first:stop] - np.linspace(samples[first], samples[stop - 1], stop - first)
        wave_s = np.linspace(*COMPLEX_S, len(wave)) * broader
        heights = _log_uniform(TALLER, rng) * rng.normal(1, BEAT_TO_BEAT, len(run_s))
        sample_s = np.arange(round(length_s * channel.fs)) / channel.fs
        run = heights @ np.interp(sample_s - run_s[:, None], wave_s, wave)
        run += rng.normal(0, np.ptp(wave) * _log_uniform(HISS, rng), len(run))
        at = round(at_s * channel.fs)
        return replace(channel, samples=torch.from_numpy(np.insert(samples, at, samples[at] + run)))

    channels = [lengthened(channel) for channel in piece.record.channels]
    record, moved = piece.retimed(channels, lambda old_s: old_s + length_s * (old_s > at_s))
    place = time_s.searchsorted(at_s)
    beat_time_s = np.insert(moved.beat_time_s, place, at_s + run_s)
    symbols = np.insert(symbols, place, [symbol] * len(run_s))
    return Piece(record, moved._replace(beat_time_s=beat_time_s, symbols=symbols)), (at_s, at_s + length_s)


def _with_markers(record: Record, beat_s: np.ndarray, rng: np.random.Generator) -> Record:
    """Those of a balloon pump, round or square, in each lead after every beat that leaves time for one."""
    lag_s, half_width_s = rng.uniform(*MARKER_LAG_S), rng.uniform(*MARKER_WIDTH_S) / 2
    marker_s = beat_s[:-1][np.diff(beat_s) > lag_s + DIASTOLE_S] + lag_s
    steepness = _log_uniform(MARKER_STEEPNESS, rng)

    def marked(channel: Channel) -> Channel:
        if channel.kind is not Kind.ECG or not len(marker_s):
            return channel
        samples = channel.samples.numpy()
        sample_s = np.arange(len(samples)) / channel.fs
        distance = abs(sample_s - marker_s[nearest_of(marker_s, sample_s)]) / half_width_s
        height = np.ptp(np.nanquantile(samples, HEIGHT_QUANTILES)) * rng.uniform(*MARKER_HEIGHT) * rng.choice([-1, 1])
        return replace(channel, samples=torch.from_numpy(samples + height / (1 + distance**steepness)))

    return replace(record, channels=tuple(map(marked, record.channels)))


def _without(channel: Channel, cuts_s: np.ndarray) -> Channel:
    """The steps from sample to sample are cut, so that no seam has a jump."""
    steps = channel.samples.double().diff().nan_to_num()
    in_a_cut = cuts_s.ravel().searchsorted(np.arange(len(steps)) / channel.fs) % 2 == 1
    return replace(channel, samples=steps[torch.from_numpy(~in_a_cut)].cumsum(0))


def _corrupted(record: Record, rng: np.random.Generator) -> Record:
    """Most channels at once, as when the patient is moved."""
    start_s = rng.uniform(0, record.duration_s)
    end_s = start_s + rng.uniform(*CORRUPTION_S)
    for channel in compress(record.channels, rng.random(len(record.channels)) < CORRUPTED_SHARE):
        corruption = list(Corruption)[rng.integers(len(Corruption))]
        record = corrupt(record, channel.name, corruption, start_s, end_s, seed=int(rng.integers(2**31)))
    return record


def _with_spikes(channel: Channel, rng: np.random.Generator) -> Channel:
    """Single samples at random times, which no pacemaker made."""
    samples = channel.samples.numpy().copy()
    places = np.flatnonzero(rng.random(len(samples)) < _log_uniform(SPIKES_HZ, rng) / channel.fs)
    height = np.ptp(np.nan_to_num(samples)) * _log_uniform(SPIKE_HEIGHT, rng)
    samples[places] += height * rng.uniform(-1, 1, len(places))
    return replace(channel, samples=torch.from_numpy(samples))


def _log_uniform(limits: tuple[float, float], rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(*np.log(limits)))
