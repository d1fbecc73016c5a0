"""Runs of beats as rows for the rhythm network: as the beat network finds them, with what the labels allow."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats import BeatNetwork
from physiotorch.beats.rhythm_network import CLASSES, RhythmNetwork
from physiotorch.beats.robust import Robust
from physiotorch.datasets.labels import AF_NAMES, FIBRILLATION_NAMES, NOISE_NAME, TACHYCARDIA_NAME
from physiotorch.datasets.rhythm_augmentation import Piece, augmented
from physiotorch.datasets.rhythm_labels import Reference
from physiotorch.records import Record, Source, simulate
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS
from physiotorch.signals.spans import Span, map_spans, span_limits

ROW_BEATS, ROW_LEADS = 64, 2
MATCH_S = 0.15  # as in ANSI/AAMI EC57

# A label is the set of classes that a beat may have, as bits.
NORMAL, SUPRAVENTRICULAR, VENTRICULAR, PACED = (1 << place for place in range(len(CLASSES)))
ANY_CLASS = NORMAL | SUPRAVENTRICULAR | VENTRICULAR | PACED
FALSE_BEAT = NORMAL | SUPRAVENTRICULAR  # noise must not be reported as a ventricular or a paced beat
OF_SYMBOL = dict.fromkeys("NLRBejn", NORMAL) | dict.fromkeys("AaJS", SUPRAVENTRICULAR)
OF_SYMBOL |= dict.fromkeys("VEr", VENTRICULAR) | {"/": PACED, "f": PACED | NORMAL, "F": NORMAL | VENTRICULAR}
OF_RHYTHM = {"SR": NORMAL, "OTHER": ANY_CLASS - PACED, NOISE_NAME: FALSE_BEAT, TACHYCARDIA_NAME: VENTRICULAR}
OF_RHYTHM |= dict.fromkeys(FIBRILLATION_NAMES, VENTRICULAR) | dict.fromkeys(AF_NAMES, NORMAL | VENTRICULAR)
HIDING_THE_ATRIA = (NOISE_NAME, "PACED", "AFL")  # flutter and fibrillation often alternate

PIECE_S = (15.0, 50.0, math.inf)  # a strip, the window of a stream, and a whole span
SIMULATED_S = 50.0
SIMULATED_RATE_BPM = (35.0, 200.0)


def rhythm_rows(network: BeatNetwork, pieces: Sequence[Piece], device: torch.device) -> list[Table]:
    """For each piece, a `BeatSequence` in rows, with each beat's `allowed` classes, and `af`: 1, 0 or NaN."""
    robust = Robust(network, rhythm_network=RhythmNetwork())

    def work(_: list[Span], signals: Signals) -> Iterator[Table]:
        found = robust.find(signals)
        marks, sequence = found.marks, found.sequence(signals)
        table = {name: column.cpu() for name, column in (sequence._asdict() | {"position": marks.position}).items()}
        for item, real in enumerate(table["real"]):
            yield {name: column[item, real] for name, column in table.items()}

    tables = map_spans(work, [Span.whole(piece.record) for piece in pieces], device)
    rows = []
    for piece, table in zip(pieces, tables, strict=True):
        time_s = table.pop("position").double().numpy() / FS
        rows.append(_in_rows(table | _labels(time_s, piece.reference)))
    return rows


def pieces_of(
    source: Source, reference: Reference, copies: int, noises: Sequence[Record], rng: np.random.Generator
) -> Iterator[Piece]:
    """Each span as it is, and so many augmented `copies` of it."""
    for start_s, end_s in span_limits(source):
        span = source.crop(start_s, end_s)
        yield Piece.of(span, reference)
        for _ in range(copies):
            count = max(int(span.duration_s / rng.choice(PIECE_S)), 1)
            for limits in pairwise(np.linspace(start_s, end_s, count + 1)):
                yield augmented(Piece.of(span.crop(*limits), reference), noises, rng)


def simulated_example(seed: int) -> tuple[Record, Reference]:
    """They stand in for what the recorded sets have few of: pacing, infants' rates, and pulses without an ECG."""
    rng = np.random.default_rng(seed)
    kind = ("regular", "irregular", "paced", "dual_chamber", "irregular", "balloon_pump", "tall_t_waves")[seed % 7]
    record, time_s, ectopic = simulate(
        SIMULATED_S,
        seed=seed,
        heart_rate=math.exp(rng.uniform(*np.log(SIMULATED_RATE_BPM))),
        ectopic_share=rng.choice([0, 0, 0.05, 0.2, 0.5]),
        second_lead=True,
        **({} if kind == "regular" else {kind: True}),  # type: ignore[arg-type]
    )
    names = [["II", "V", "ABP"], ["II", "PLETH"], ["V"], ["ABP"], ["PLETH"]][rng.integers(5)]
    symbols = np.where(ectopic.numpy(), "V", "/" if kind in ("paced", "dual_chamber") else "N")
    rhythm = "AF" if kind == "irregular" else "SR"
    return record.select(names), Reference(time_s.numpy(), symbols, np.array([[0, SIMULATED_S]]), np.array([rhythm]))


def _labels(time_s: np.ndarray, reference: Reference) -> Table:
    rhythm = reference.rhythm_at(time_s)
    allowed = np.array([OF_RHYTHM.get(name, ANY_CLASS) for name in rhythm], int)
    if len(reference.beat_time_s):
        nearest = ((reference.beat_time_s[1:] + reference.beat_time_s[:-1]) / 2).searchsorted(time_s)
        is_matched = abs(reference.beat_time_s[nearest] - time_s) <= MATCH_S
        symbols = reference.symbols[nearest]
        if set(reference.symbols) != {"N"}:  # a file that calls every beat N does not tell types apart
            allowed = np.array([OF_SYMBOL.get(*pair) for pair in zip(symbols, allowed, strict=True)], int)
        allowed = np.where(is_matched, allowed, np.where(np.isin(rhythm, FIBRILLATION_NAMES), VENTRICULAR, FALSE_BEAT))
    af = np.where(np.isin(rhythm, HIDING_THE_ATRIA), np.nan, np.isin(rhythm, AF_NAMES))
    bits = allowed[:, None] >> np.arange(len(CLASSES)) & 1
    return {"allowed": torch.from_numpy(bits).bool(), "af": torch.from_numpy(af).float()}


def _in_rows(table: Table) -> Table:
    """From (beat, ...). Of the leads, those with the most weight are kept."""
    missing = max(ROW_LEADS - table["weight"].shape[1], 0)
    weight = F.pad(table["weight"], (0, missing))
    best = weight.sum(0).topk(ROW_LEADS).indices
    table = table | {"weight": weight[:, best], "leads": F.pad(table["leads"], (0, 0, 0, missing))[:, best].half()}

    def rows(column: Tensor) -> Tensor:
        padding = column.new_zeros(-len(column) % ROW_BEATS, *column.shape[1:])
        return torch.cat([column, padding]).view(-1, ROW_BEATS, *column.shape[1:])

    return {name: rows(column) for name, column in table.items()}
