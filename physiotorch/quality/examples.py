"""Labelled windows of records, to train on and to evaluate with."""

import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F

from physiotorch.batching import Table, concatenate, map_nested
from physiotorch.beats import segment
from physiotorch.dsp.windows import unit_shape
from physiotorch.quality.analysis import Row, map_pulses, pulse_tables
from physiotorch.quality.augmentation import augment
from physiotorch.quality.features import WINDOW_S, pulse_at_ticks, window_features
from physiotorch.quality.indices import GRADES, grade_pulses
from physiotorch.quality.labels import LEFT_OUT, Example, Marked, mark_by_rule
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.pulses import Pulses
from physiotorch.records import Channel, Kind, Record, RecordError
from physiotorch.signals.rate import samples
from physiotorch.signals.spans import spans_of

TRACE_STRIDE = 5


def labelled_windows(
    records: Sequence[Record],
    marks: Sequence[Marked] | None,
    device: torch.device,
    copies: int = 0,
    onsets: str = "robust",
) -> list[Table]:
    """For each record, the good and bad windows of its PPG and arterial channels, and of `copies` augmented copies.

    Without `marks`, labels are derived by rule from the ECG. The columns are `inputs` (window, FEATURES) and `label`,
    and for pictures the window's `trace`, its worst `pulse` and that pulse's `template`, its `start_s`, and whether its
    channel is `arterial` and `augmented`.
    """
    channels = [pulsatile_channels(record) for record in records]
    if marks is None:
        examples = _marked_by_rule(records, channels, device)
    else:
        examples = [
            [Example(channel, marked, record.only(Kind.ECG).channels) for channel in own]
            for record, own, marked in zip(records, channels, marks, strict=True)
        ]
    # Labels that were made from the ECG would only teach its agreement to repeat them, so the copies alone keep it.
    examples = [
        [example._replace(leads=()) if marks is None else example for example in own]
        + [copy for example in own for copy in _copies(example, copies)]
        for own in examples
    ]

    def label(flat: list[Example]) -> Iterator[Table]:
        tables = _channel_tables(_describe, [(example.channel, *example.leads) for example in flat], device, onsets)
        for example, table in zip(flat, tables, strict=True):
            start_s = WINDOW_S * torch.arange(len(table["inputs"]), dtype=torch.float64)
            labels = torch.from_numpy(example.marked.window_labels(start_s.numpy())).float()
            flags = {"arterial": example.channel.kind is Kind.ABP, "augmented": example.augmented}
            table |= {"label": labels, "start_s": start_s}
            table |= {name: torch.full_like(labels, flag) for name, flag in flags.items()}
            yield {name: column[labels != LEFT_OUT] for name, column in table.items()}

    return [concatenate(own) for own in map_nested(label, examples)]


def pulsatile_channels(record: Record) -> tuple[Channel, ...]:
    if channels := record.only(*PULSATILE).channels:
        return channels
    raise RecordError(f"{record.name}: expected a PPG or arterial channel, got {record!r}")


def _marked_by_rule(
    records: Sequence[Record], channels: Sequence[Sequence[Channel]], device: torch.device
) -> list[list[Example]]:
    def grade(rows: list[Row], pulses: Pulses) -> Iterator[Table]:
        return pulse_tables(rows, pulses, {"excellent": grade_pulses(pulses).grade == GRADES.index("excellent")})

    all_beats = segment([record.only(Kind.ECG) for record in records], device=device)
    all_pulses = map_nested(lambda flat: _channel_tables(grade, [(own,) for own in flat], device, "robust"), channels)
    return [
        [
            Example(
                channel,
                mark_by_rule(beats, table["onset_s"].numpy(), table["excellent"].numpy()),
                record.only(Kind.ECG).channels,
            )
            for channel, table in zip(own, tables, strict=True)
        ]
        for record, beats, own, tables in zip(records, all_beats, channels, all_pulses, strict=True)
    ]


def _copies(example: Example, count: int) -> list[Example]:
    rng = np.random.default_rng(zlib.crc32(example.channel.samples.numpy().tobytes()))
    return [augment(example, rng) for _ in range(count)]


def _channel_tables(
    work: Callable[[list[Row], Pulses], Iterator[Table]],
    groups: Sequence[tuple[Channel, ...]],
    device: torch.device,
    onsets: str,
) -> list[Table]:
    """Each of `groups` is one pulse wave, and then any leads."""
    alone = (Record(own, own[0].name, (), 0.0, len(own[0].samples) / own[0].fs) for own in groups)
    results = map_nested(lambda flat: map_pulses(work, flat, device, onsets), [spans_of(record) for record in alone])
    return [concatenate([table for (table,) in spans]) for spans in results]


def _describe(rows: list[Row], pulses: Pulses) -> Iterator[Table]:
    indices, width = grade_pulses(pulses), samples(WINDOW_S)
    traces = pulses.smooth.unfold(-1, width, width)[..., ::TRACE_STRIDE]
    pulse, covered = pulse_at_ticks(pulses, traces.shape[1])
    pulse = torch.where(covered, pulse, -1)
    worst = pulse.gather(-1, F.pad(indices.sqi[:, 1], (0, 1), value=2)[pulse].argmin(-1, keepdim=True))[..., 0]
    shapes = {"pulse": indices.wave, "template": indices.templates.shape}
    pictures = {"trace": traces} | {name: F.pad(shape, (0, 0, 0, 1))[worst] for name, shape in shapes.items()}
    pictures = {name: unit_shape(picture).half().cpu() for name, picture in pictures.items()}
    columns = {"inputs": window_features(pulses, indices).windows.cpu()} | pictures
    for i, row in enumerate(rows):
        yield {name: column[i, row.own_windows] for name, column in columns.items()}
