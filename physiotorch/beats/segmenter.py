"""`segment`: cut records into spans, run a method on batches of them, and join the results."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import overload

import torch

from physiotorch.beats.events import CELL
from physiotorch.beats.pan_tompkins import pan_tompkins
from physiotorch.beats.published import Published
from physiotorch.beats.result import Beats
from physiotorch.beats.robust import find_beats
from physiotorch.beats.spans import FS, Marks, Spans, cardiac_channels
from physiotorch.beats.stitching import Piece, Stitcher, concatenate, unstack
from physiotorch.devices import choose_device
from physiotorch.records import Record, RecordError

Method = Callable[[Spans], Marks]
METHODS: dict[str, Method] = {"robust": find_beats, "published": Published(), "pan_tompkins": pan_tompkins}

LEAST_S = 2.0
SPAN_S = 340.0  # templates and delays are learnt within a span
MARGIN_S = 8.0
LENGTH_STEP = 64 * CELL  # a span's padded length depends on itself alone, so that a batch equals its items
BATCH_S = {"cpu": 30_000.0, "cuda": 1_000_000.0}  # seconds of signal, summed over channels


@overload
def segment(records: Record, *, method: str | Method = ..., device: str | torch.device = ...) -> Beats: ...
@overload
def segment(
    records: Sequence[Record], *, method: str | Method = ..., device: str | torch.device = ...
) -> list[Beats]: ...
def segment(
    records: Record | Sequence[Record], *, method: str | Method = "robust", device: str | torch.device = "auto"
) -> Beats | list[Beats]:
    """Find the heartbeats of a record, or of a list of records as one batch.

    Args:
        method: "robust", "published" (Ganeshapillai and Guttag), "pan_tompkins", or a `Published` with settings.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.
    """
    if isinstance(records, Record):
        return segment([records], method=method, device=device)[0]
    run, target = choose_method(method), choose_device(device)
    for record in records:
        check_record(record)
    parts = [list(pairwise(_span_edges(record))) for record in records]
    crops = [r.crop(a - MARGIN_S, b + MARGIN_S) for r, own in zip(records, parts, strict=True) for a, b in own]
    pieces = iter(run_batched(crops, run, target))
    return [_join([next(pieces) for _ in own], own) for own in parts]


def choose_method(method: str | Method) -> Method:
    if callable(method):
        return method
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {method!r}")
    return METHODS[method]


def check_record(record: Record) -> None:
    if not isinstance(record, Record):
        raise TypeError(f"records must be a Record or a list of them (see read), got {type(record).__name__}")
    if record.duration_s < LEAST_S:
        raise RecordError(f"{record.name}: finding beats takes at least {LEAST_S:g} s, got {record.duration_s:g} s")


def run_batched(crops: Sequence[Record], method: Method, device: torch.device) -> list[Piece]:
    """Run `method` on each crop, batching those of one padded length."""
    by_length = defaultdict(list)
    for i, crop in enumerate(crops):
        by_length[LENGTH_STEP * math.ceil(crop.duration_s * FS / LENGTH_STEP)].append(i)
    pieces: dict[int, Piece] = {}
    for length, waiting in by_length.items():
        waiting.sort(key=lambda i: -len(cardiac_channels(crops[i])))
        while waiting:
            span_s = length / FS * max(len(cardiac_channels(crops[waiting[0]])), 1)
            size = max(int(BATCH_S.get(device.type, BATCH_S["cpu"]) / span_s), 1)
            batch, waiting = waiting[:size], waiting[size:]
            records = [crops[i] for i in batch]
            with torch.no_grad():
                spans = Spans.stack(records, length, device)
                pieces.update(zip(batch, unstack(method(spans), spans, records), strict=True))
    return [pieces[i] for i in range(len(crops))]


def _span_edges(record: Record) -> list[float]:
    count = math.ceil(record.duration_s / SPAN_S)
    return [record.start_s + round(i * record.duration_s / count) for i in range(count)] + [record.end_s]


def _join(pieces: Sequence[Piece], parts: Sequence[tuple[float, float]]) -> Beats:
    measured = (piece.excess_delay_s for piece in pieces if piece.excess_delay_s.isfinite().any())
    stitcher = Stitcher(next(measured, None))
    return concatenate([stitcher.take(piece, *part) for piece, part in zip(pieces, parts, strict=True)])
