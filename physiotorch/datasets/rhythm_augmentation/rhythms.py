"""Rhythms that the recorded sets have few of, made from a patient's own beats."""

from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from physiotorch.datasets.labels import AF_NAMES
from physiotorch.datasets.rhythm_augmentation.pieces import Piece, Range, log_uniform
from physiotorch.records import Channel

SINUS_SYMBOLS = list("NLR")
RUN_BEATS = (3, 150)
RUN_INTERVAL = (0.45, 0.72)  # of the interval that was due
SHORTEST_RUN_INTERVAL_S, RUN_JITTER = 0.3, 0.015
KEPT_BEFORE_S = (0.06, 0.18)  # of each beat of a run: from only its QRS to its P wave too
DRIFT_S = 4.0
TACHYCARDIA_BEATS, TACHYCARDIA_INTERVAL_S = (3, 30), (0.27, 0.56)
COMPLEX_S = (-0.16, 0.48)  # a ventricular beat with its T wave, from its mark
BROADER, TALLER, BEAT_TO_BEAT = (0.9, 1.5), (0.6, 1.8), 0.06
HISS = (0.0005, 0.015)  # of a beat's height
PACED_CHANCE, ONLY_RUN_CHANCE = 0.6, 0.6
SLOW_BEATS, SLOW_INTERVAL_S, IDIOVENTRICULAR_JITTER = (7, 50), (0.7, 1.7), (0.01, 0.06)
SLOW_BROADER = (0.9, 2.4)  # up to the complex of a dying heart
T_WAVE_S = 0.3  # after the beat before it, a run may begin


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
    longest = min(int(log_uniform(RUN_BEATS, rng)), inside.sum() // 3 + 1)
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
    count = int(log_uniform(TACHYCARDIA_BEATS, rng))
    intervals_s = log_uniform(TACHYCARDIA_INTERVAL_S, rng) * rng.normal(1, BEAT_TO_BEAT / 2, count)
    return _with_broad_run(piece, intervals_s, "V", rng.uniform(*BROADER), rng)[0]


def with_slow_broad_rhythm(piece: Piece, rng: np.random.Generator) -> Piece:
    """A pacemaker whose spikes do not show, or an idioventricular rhythm. Only the first is as steady as a clock."""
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
    """One of the patient's ventricular beats is repeated between two beats. Also returns the run's start and end."""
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
    """The steps from sample to sample are cut, so that no seam has a jump. The drift that this leaves is taken off."""
    steps = np.nan_to_num(np.diff(channel.samples.double().numpy()))
    in_a_cut = cuts_s.ravel().searchsorted(np.arange(len(steps)) / channel.fs) % 2 == 1
    samples = steps[~in_a_cut].cumsum()
    drift = uniform_filter1d(samples, round(DRIFT_S * channel.fs), mode="nearest")
    return replace(channel, samples=torch.from_numpy(samples - drift))
