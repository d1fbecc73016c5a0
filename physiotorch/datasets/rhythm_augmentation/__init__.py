"""Altered copies of labelled records, for the rhythm network. Each step moves the labels with the signal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from physiotorch.datasets.recorded_noise import with_noise
from physiotorch.datasets.rhythm_augmentation import artifacts, rhythms
from physiotorch.datasets.rhythm_augmentation.pieces import Piece, log_uniform
from physiotorch.records import Kind, Record, add_noise

RUN_CHANCE, SLOW_CHANCE = 0.2, 0.2
TACHYCARDIAS_HZ = 0.012
ONE_LEAD_CHANCE, SPEED = 0.5, (0.8, 1.35)
MARKERS_CHANCE, BLIPS_CHANCE, SLOW_BLIPS_CHANCE = 0.16, 0.04, 0.7
NOISE_CHANCE, CORRUPTION_CHANCE, LOSS_CHANCE, SPIKES_CHANCE = 0.45, 0.2, 0.12, 0.15
HISS_CHANCE, HISS_DB = 0.05, (-13.0, -3.0)
NOISE_SPREAD = (0.02, 0.25)  # in heights of a beat


def augmented(piece: Piece, noises: Sequence[Record], rng: np.random.Generator) -> Piece:
    if rng.random() < RUN_CHANCE:
        piece = rhythms.with_supraventricular_run(piece, rng)
    for _ in range(rng.poisson(TACHYCARDIAS_HZ * piece.record.duration_s)):
        piece = rhythms.with_tachycardia(piece, rng)
    if is_slow := rng.random() < SLOW_CHANCE:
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
