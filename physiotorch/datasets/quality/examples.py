"""Labeled windows of records, to train on and to evaluate with."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F

from physiotorch.analysis import Analyzer, BatchAnalysis
from physiotorch.analysis.batch import find_pulses
from physiotorch.analysis.functions import analyze_records
from physiotorch.analysis.sections import Section
from physiotorch.analysis.spans import Parts
from physiotorch.analysis.trends import arrival_times
from physiotorch.batching import Table, concatenate, map_nested
from physiotorch.datasets.quality.augmentation import augment
from physiotorch.datasets.quality.labels import LEFT_OUT, Example, Marked, mark_by_rule
from physiotorch.dsp.windows import unit_shape
from physiotorch.quality import Rule
from physiotorch.quality.features import pulse_at_ticks
from physiotorch.quality.indices import INDICES, Indices
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.tables import windows_in_span
from physiotorch.records import Channel, Kind, Record, RecordError
from physiotorch.signals import Signals
from physiotorch.signals.rate import WINDOW_S
from physiotorch.signals.spans import Span, map_spans, read_span, span_limits

TRACE_STRIDE = 5  # a picture's trace keeps every fifth sample, so that the cached rows stay small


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
        examples = _marked_by_rule(records, device)
    else:
        examples = [
            [Example(channel, marked, record.only(Kind.ECG).channels) for channel in pulsatile]
            for record, pulsatile, marked in zip(records, channels, marks, strict=True)
        ]
    # Rule-derived labels come from the ECG, so its agreement feature would give them away. Only copies keep the leads.
    examples = [
        [example._replace(leads=()) if marks is None else example for example in originals]
        + [copy for example in originals for copy in _copies(example, copies)]
        for originals in examples
    ]

    def label(flat: list[Example]) -> Iterator[Table]:
        tables = _window_tables(flat, device, onsets)
        for example, table in zip(flat, tables, strict=True):
            start_s = WINDOW_S * torch.arange(len(table["inputs"]), dtype=torch.float64)
            labels = torch.from_numpy(example.marked.window_labels(start_s.numpy())).float()
            flags = {"arterial": example.channel.kind is Kind.ABP, "augmented": example.augmented}
            table |= {"label": labels, "start_s": start_s}
            table |= {name: torch.full_like(labels, flag) for name, flag in flags.items()}
            yield {name: column[labels != LEFT_OUT] for name, column in table.items()}

    return [concatenate(tables) for tables in map_nested(label, examples)]


def pulsatile_channels(record: Record) -> tuple[Channel, ...]:
    if channels := record.only(*PULSATILE).channels:
        return channels
    raise RecordError(f"{record.name}: expected a PPG or arterial channel, got {record!r}")


def _marked_by_rule(records: Sequence[Record], device: torch.device) -> list[list[Example]]:
    """Rule-derived labels, from the ECG's beats and Li and Clifford's pulse grades. No quality network is involved."""
    analyzer = Analyzer.choose(quality_model=Rule(onsets="robust"))
    all_leads = [record.only(Kind.ECG) for record in records]

    def mark(record: Record, of_leads: Section, of_all: Section) -> Iterator[Example]:
        pulses = of_all.quality.pulses
        columns = pulses["onset_s"], arrival_times(record, of_all.beats, pulses), pulses["grade"] == "excellent"
        for channel in pulsatile_channels(record):
            of_channel = (column[pulses["channel"] == channel.name] for column in columns)
            yield Example(channel, mark_by_rule(of_leads.beats, *of_channel), record.only(Kind.ECG).channels)

    of_leads = analyze_records(analyzer, all_leads, device, Parts.BEATS)
    of_all = analyze_records(analyzer, records, device)
    return [list(examples) for examples in map(mark, records, of_leads, of_all)]


def _copies(example: Example, count: int) -> list[Example]:
    rng = np.random.default_rng(zlib.crc32(example.channel.samples.numpy().tobytes()))
    return [augment(example, rng) for _ in range(count)]


def _window_tables(examples: Sequence[Example], device: torch.device, onsets: str) -> list[Table]:
    """The features and the pictures of each example's windows."""
    analyzer = Analyzer.choose()

    def describe(spans: list[Span], signals: Signals) -> Iterator[Table]:
        batch = BatchAnalysis(analyzer, signals)
        by_item = {}
        for rows in find_pulses(signals, onsets):
            indices, features = batch.features(rows)
            columns = {"inputs": features.windows.cpu()} | _pictures(rows.pulses, indices)
            for row, (item, _) in enumerate(rows.places):
                windows = windows_in_span(spans[item].record.start_s, spans[item])
                by_item[item] = {name: column[row, windows] for name, column in columns.items()}
        return (by_item[item] for item in range(len(spans)))

    def spans_of(example: Example) -> list[Span]:
        channel = example.channel
        record = Record((channel, *example.leads), channel.name, (), 0.0, len(channel.samples) / channel.fs)
        return [read_span(record, *limits) for limits in span_limits(record)]

    tables = map_nested(lambda flat: map_spans(describe, flat, device), [spans_of(example) for example in examples])
    return [concatenate(of_spans) for of_spans in tables]


def _pictures(pulses: Pulses, indices: Indices) -> Table:
    """(row, window, time) each: the trace, its worst pulse, and that pulse's template."""
    pulse, covered = pulse_at_ticks(pulses)
    pulse = torch.where(covered, pulse, -1)  # -1 selects the padding that is added below
    match = F.pad(indices.sqi[:, INDICES.index("sqi2")], (0, 1), value=torch.inf)
    worst = pulse.gather(-1, match[pulse].argmin(-1, keepdim=True))[..., 0]
    pictures = {
        "trace": pulses.in_windows(pulses.smooth)[..., ::TRACE_STRIDE],
        "pulse": F.pad(indices.wave, (0, 0, 0, 1))[worst],
        "template": F.pad(indices.templates.shape, (0, 0, 0, 1))[worst],
    }
    return {name: unit_shape(picture).half().cpu() for name, picture in pictures.items()}
