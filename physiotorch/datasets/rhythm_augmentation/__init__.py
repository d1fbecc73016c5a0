"""Altered copies of labeled records, for the rhythm network. Each step moves the labels with the signal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from physiotorch.datasets.recorded_noise import with_noise
from physiotorch.datasets.rhythm_augmentation import artifacts, rhythms
from physiotorch.datasets.rhythm_augmentation.pieces import Piece, log_uniform
from physiotorch.records import Kind, Record, add_noise

# Each chance is per piece. A pair is the range of a random draw.
RUN_CHANCE = 0.2  # of a supraventricular run
SLOW_CHANCE = 0.2  # of a slow rhythm with a broad QRS
TACHYCARDIAS_HZ = 0.012  # the mean number of VT runs that are inserted per second
ONE_LEAD_CHANCE = 0.5  # that only one ECG lead is kept
SPEED = (0.8, 1.35)  # playback speed, which varies the heart rate
MARKERS_CHANCE = 0.16  # of the markers of an intra-aortic balloon pump (IABP)
BLIPS_CHANCE = 0.04  # of small atrial pacing spikes
SLOW_BLIPS_CHANCE = 0.7  # of the same in a slow, broad rhythm, where they are most easily taken for beats
NOISE_CHANCE = 0.45  # of recorded noise
NOISE_SPREAD = (0.02, 0.25)  # its standard deviation, in beat heights
HISS_CHANCE = 0.05  # of loud white noise
HISS_DB = (-13.0, -3.0)  # the signal-to-noise ratio under it
CORRUPTION_CHANCE = 0.2  # of a short corruption of most channels
LOSS_CHANCE = 0.12  # of a stretch with only noise
SPIKES_CHANCE = 0.15  # of stray spikes


def augmented(piece: Piece, noises: Sequence[Record], rng: np.random.Generator) -> Piece:
    if rng.random() < RUN_CHANCE:
        piece = rhythms.with_supraventricular_run(piece, rng)
    for _ in range(rng.poisson(TACHYCARDIAS_HZ * piece.record.duration_s)):
        piece = rhythms.with_tachycardia(piece, rng)
    is_slow = rng.random() < SLOW_CHANCE
    if is_slow:
        piece = rhythms.with_slow_broad_rhythm(piece, rng)
    piece = _other_leads_and_speed(piece, rng)

    if rng.random() < MARKERS_CHANCE:
        piece = artifacts.with_markers(piece, rng)
    if rng.random() < (SLOW_BLIPS_CHANCE if is_slow else BLIPS_CHANCE):
        piece = artifacts.with_atrial_spikes(piece, rng)
    if noises and rng.random() < NOISE_CHANCE:
        length_s = piece.record.duration_s / 4, piece.record.duration_s
        piece = piece._replace(record=with_noise(piece.record, noises, rng, length_s, NOISE_SPREAD))
    if rng.random() < HISS_CHANCE:  # or the rescoring would learn that no beat lies under loud noise
        piece = piece._replace(record=add_noise(piece.record, rng.uniform(*HISS_DB), seed=int(rng.integers(2**31))))
    if rng.random() < CORRUPTION_CHANCE:
        piece = artifacts.corrupted(piece, rng)
    if rng.random() < LOSS_CHANCE:
        piece = artifacts.with_only_noise(piece, rng)
    if rng.random() < SPIKES_CHANCE:
        piece = artifacts.with_stray_spikes(piece, rng)
    return piece


def _other_leads_and_speed(piece: Piece, rng: np.random.Generator) -> Piece:
    channels = piece.record.channels
    leads = [channel for channel in channels if channel.kind is Kind.ECG]
    if leads and rng.random() < ONE_LEAD_CHANCE:
        channels = (leads[rng.integers(len(leads))],)
    speed = round(log_uniform(SPEED, rng), 1)  # few rates, since each has its own filter
    faster = [replace(channel, fs=channel.fs * speed) for channel in channels]
    return piece.retimed(faster, lambda time_s: time_s / speed)
