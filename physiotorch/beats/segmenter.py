"""`segment`: cut records into spans, run a method on batches of them, and join the results."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import overload

import torch

from physiotorch.batching import map_alike, map_nested
from physiotorch.beats.channels import Marks
from physiotorch.beats.network import BeatNetwork, Choice
from physiotorch.beats.pan_tompkins import pan_tompkins
from physiotorch.beats.published import Published
from physiotorch.beats.result import Beats
from physiotorch.beats.robust import Robust
from physiotorch.beats.stitching import Piece, Stitcher, blank_piece, concatenate, unstack
from physiotorch.devices import choose_device
from physiotorch.models import load_model
from physiotorch.records import Record, RecordError, Source
from physiotorch.records.record import require_record, view
from physiotorch.signals import Signals
from physiotorch.signals.batch import Excerpt, cut
from physiotorch.signals.rate import CELL, FS
from physiotorch.signals.spans import BEYOND, Span, map_spans, sample_of, span_limits, spans_of

Method = Callable[[Signals], Marks]
DEFAULT = "robust"
CLASSIC: dict[str, Method] = {"published": Published(), "pan_tompkins": pan_tompkins}

LEAST_S = 2.0
MARGIN_S = 8.0
LENGTH_STEP = 64 * CELL  # a span's padded length depends on itself alone, so that a batch equals its items


@overload
def segment(
    records: Record, *, method: str | Method = ..., model: Choice = ..., device: str | torch.device = ...
) -> Beats: ...
@overload
def segment(
    records: Sequence[Record], *, method: str | Method = ..., model: Choice = ..., device: str | torch.device = ...
) -> list[Beats]: ...
def segment(
    records: Record | Sequence[Record],
    *,
    method: str | Method = DEFAULT,
    model: Choice = None,
    device: str | torch.device = "auto",
) -> Beats | list[Beats]:
    """Find the heartbeats of a record, or of a list of records as one batch.

    Args:
        records: a `Record` of 2 s or more, or a list of them. Every ECG, pressure and PPG channel is used.
        method: "robust", "published" (Ganeshapillai and Guttag), "pan_tompkins", or a `Published` with settings.
        model: for "robust": None for the shipped one, a model file or checkpoint, or a `BeatNetwork`.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.

    Returns:
        `Beats`, or a list of them.

    Example:
        >>> import physiotorch as pt
        >>> len(pt.segment(pt.simulate(20).record))
        25
    """
    if isinstance(records, Record):
        return segment([records], method=method, model=model, device=device)[0]
    run, target = choose_method(method, model), choose_device(device)
    for record in (records := list(records)):
        check_record(record)
    spans = [spans_of(record) for record in records]
    work, despike = partial(segment_spans, method=run), needs_despiking(run)
    pieces = map_nested(lambda flat: map_spans(work, flat, target, despike=despike, blank=segment_blank), spans)
    return [join_pieces(own, span_limits(record)) for own, record in zip(pieces, records, strict=True)]


def choose_method(method: str | Method, model: Choice = None) -> Method:
    if method == DEFAULT:
        return Robust(load_model(BeatNetwork, model))
    if not callable(method) and method not in CLASSIC:
        raise ValueError(f"method must be one of {', '.join([DEFAULT, *CLASSIC])}, got {method!r}")
    if model is not None:
        raise ValueError(f"a model of beats is for the method {DEFAULT}, got the method {method!r}")
    return method if callable(method) else CLASSIC[method]


def needs_despiking(method: Method) -> bool:
    return isinstance(method, Published)


def check_record(record: Record) -> None:
    require_record(record)
    check_duration(record)


def check_duration(source: Source) -> None:
    if source.duration_s < LEAST_S:
        raise RecordError(f"{source.name}: finding beats takes at least {LEAST_S:g} s, got {source.duration_s:g} s")


def segment_spans(spans: Sequence[Span], signals: Signals, method: Method) -> list[Piece]:
    """Run `method` on each of the gridded `spans` with its margins, batching those of one padded length."""
    crops = [view(span.record, span.start_s - MARGIN_S, span.end_s + MARGIN_S) for span in spans]

    def padded_length(i: int) -> int:
        return LENGTH_STEP * math.ceil(crops[i].duration_s * FS / LENGTH_STEP)

    def excerpt(i: int) -> Excerpt:
        first, stop = sample_of(spans[i], crops[i].start_s), sample_of(spans[i], crops[i].end_s) + BEYOND
        return Excerpt(i, range(len(crops[i].channels)), first, stop - first)

    def run(length: int, items: list[int]) -> list[Piece]:
        alike = cut(signals, [excerpt(i) for i in items], length)
        return unstack(method(alike), alike, [crops[i] for i in items])

    return map_alike(run, range(len(spans)), padded_length, lambda _: len(spans))


def segment_blank(span: Span) -> Piece:
    return blank_piece(view(span.record, span.start_s, span.end_s))


def join_pieces(pieces: Sequence[Piece], limits: Sequence[tuple[float, float]]) -> Beats:
    stitcher = Stitcher(pieces)
    return concatenate([stitcher.take(piece, *own) for piece, own in zip(pieces, limits, strict=True)])
