"""Rows for the quality network: windows that are labeled by marked artifacts, or by rule from the ECG."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from physiotorch.analysis import Analysis, Analyzer, BatchAnalysis
from physiotorch.analysis.batch import find_pulses
from physiotorch.analysis.functions import analyze_records
from physiotorch.analysis.spans import Parts
from physiotorch.augment.random import Random
from physiotorch.batching import Table, concatenate, map_nested
from physiotorch.beats import Beats
from physiotorch.beats.detector import BeatDetector
from physiotorch.datasets.labels import ARTIFACTS_FILE, LEFT_OUT, MarkedArtifacts, read_artifacts, require_inside
from physiotorch.dsp.windows import unit_shape
from physiotorch.quality import Rule
from physiotorch.quality.features import FEATURES, pulse_at_ticks
from physiotorch.quality.indices import INDICES, Indices
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.tables import windows_in_span
from physiotorch.records import Channel, Found, Kind, Record, RecordError, Source, simulate
from physiotorch.signals import Signals
from physiotorch.signals.rate import WINDOW_S
from physiotorch.signals.spans import Span, map_spans, read_span, span_limits
from physiotorch.training.cache import Examples
from physiotorch.training.quality.copies import MarkedPulse, augmented_copy

CLASSES = ("bad", "good")
LABELS = ("artifacts", "rule")
SIMULATED_S = 240.0  # the length of a simulated record, enough for several artifacts

Spans = list[list[float]]

TRACE_STRIDE = 5  # a picture's trace keeps every fifth sample, so that the cached rows stay small

# The rules that derive labels.
TOLERANCE_S = 0.07  # how far a pulse's onset may be from when it is due
DELAY_BEATS = 21  # the usual pulse arrival time is the median over this many beats
PREMATURE = 0.85  # a beat within this share of the usual interval may eject little blood, and late
SURE_BEAT = 0.6  # the least confidence in a QRS for a missing pulse to count as an artifact
LONGEST_INTERVAL_S = 2.5  # a longer RR interval (under 24 bpm) is not labeled
STEADY_BEATS = 3  # the rhythm is steady at a beat if none of this many around it is premature
LEAST_FOLLOWED = 0.3  # if a smaller share of the beats have a pulse, the ECG may just as well be at fault


@dataclass(frozen=True)
class QualityExamples(Examples):
    """Windows, labeled by an artifacts.csv or by rule from the ECG, with augmented `copies` of each channel."""

    labels: str
    copies: int
    onsets: str
    classes = CLASSES

    def recipe(self) -> dict[str, Any]:
        return {"features": FEATURES, "models": BeatDetector.choose(None).identities()}

    def __post_init__(self) -> None:
        if self.labels not in LABELS:
            raise ValueError(f"labels must be one of {', '.join(LABELS)}, got {self.labels!r}")

    def annotations(self, folder: Path, records: Sequence[Found]) -> Sequence[Spans | None]:
        if self.labels == "rule":
            return [None] * len(records)
        if not (folder / ARTIFACTS_FILE).is_file():
            raise ValueError(
                f"{folder / ARTIFACTS_FILE}: the table of record, start_s, end_s is missing. "
                "Without one, data.examples.labels=rule derives labels from the ECG"
            )
        return [marked.artifacts_s.tolist() for marked in read_artifacts(folder, [found.name for found in records])]

    def check(self, folder: Path, name: str, annotation: Spans | None, duration_s: float) -> None:
        require_inside(annotation or [], folder / ARTIFACTS_FILE, name, duration_s)

    def simulate(self, seed: int) -> tuple[Record, Spans]:
        rng = np.random.default_rng(seed)
        rhythm = {"irregular": seed % 3 == 0, "ectopic_share": rng.choice([0, 0.1])}
        heart_rate = rng.uniform(45, 120, 3).tolist()
        record = simulate(SIMULATED_S, fs=125.0, heart_rate=heart_rate, seed=seed, **rhythm).record
        pulse_wave = record["PLETH" if seed % 2 else "ABP"]
        example = MarkedPulse(pulse_wave, MarkedArtifacts(np.empty((0, 2))), record.only("ecg").channels)
        channel, marked, leads, _ = augmented_copy(example, Random(int(rng.integers(2**31))))
        duration_s = len(channel.samples) / channel.fs
        return Record((channel, *leads), record.name, (), 0, duration_s), marked.artifacts_s.tolist()

    def tables(
        self, sources: Sequence[Source], annotations: Sequence[Spans | None], device: torch.device
    ) -> list[Table]:
        records = [source.crop(source.start_s, source.end_s) for source in sources]
        marks = [MarkedArtifacts(np.reshape(spans, (-1, 2))) for spans in annotations if spans is not None]
        return labelled_windows(records, marks or None, device, self.copies, self.onsets)


def labelled_windows(
    records: Sequence[Record],
    marks: Sequence[MarkedArtifacts] | None,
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
            [MarkedPulse(channel, marked, record.only(Kind.ECG).channels) for channel in pulsatile]
            for record, pulsatile, marked in zip(records, channels, marks, strict=True)
        ]
    # Rule-derived labels come from the ECG, so its agreement feature would give them away. Only copies keep the leads.
    examples = [
        [example._replace(leads=()) if marks is None else example for example in originals]
        + [copy for example in originals for copy in _copies(example, copies)]
        for originals in examples
    ]

    def label(flat: list[MarkedPulse]) -> Iterator[Table]:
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


def _marked_by_rule(records: Sequence[Record], device: torch.device) -> list[list[MarkedPulse]]:
    """Rule-derived labels, from the ECG's beats and Li and Clifford's pulse grades. No quality network is involved."""
    analyzer = Analyzer.choose(quality_model=Rule(onsets="robust"))
    all_leads = [record.only(Kind.ECG) for record in records]

    def mark(record: Record, of_leads: Analysis, of_all: Analysis) -> Iterator[MarkedPulse]:
        pulses = of_all.quality.pulse_columns
        columns = pulses["onset_s"], of_all.arrival_s, pulses["grade"] == "excellent"
        for channel in pulsatile_channels(record):
            of_channel = (column[pulses["channel"] == channel.name] for column in columns)
            yield MarkedPulse(channel, mark_by_rule(of_leads.beats, *of_channel), record.only(Kind.ECG).channels)

    of_leads = analyze_records(analyzer, all_leads, device, Parts.BEATS)
    of_all = analyze_records(analyzer, records, device)
    return [list(examples) for examples in map(mark, records, of_leads, of_all)]


def _copies(example: MarkedPulse, count: int) -> list[MarkedPulse]:
    random = Random(zlib.crc32(example.channel.samples.numpy().tobytes()))
    return [augmented_copy(example, random) for _ in range(count)]


def _window_tables(examples: Sequence[MarkedPulse], device: torch.device, onsets: str) -> list[Table]:
    """The features and the pictures of each example's windows."""
    analyzer = Analyzer.choose()

    def describe(spans: list[Span], signals: Signals) -> Iterator[Table]:
        batch = BatchAnalysis(analyzer, signals, with_types=False)
        by_item = {}
        for rows in find_pulses(signals, onsets):
            indices, features = batch.features(rows)
            columns = {"inputs": features.windows.cpu()} | _pictures(rows.pulses, indices)
            for row, (item, _) in enumerate(rows.places):
                windows = windows_in_span(spans[item].record.start_s, spans[item])
                by_item[item] = {name: column[row, windows] for name, column in columns.items()}
        return (by_item[item] for item in range(len(spans)))

    def spans_of(example: MarkedPulse) -> list[Span]:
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


# Rule-derived labels.


def mark_by_rule(beats: Beats, onset_s: np.ndarray, arrival_s: np.ndarray, excellent: np.ndarray) -> MarkedArtifacts:
    """Mark each interval of the ECG's `beats` in which the pulses do not follow them one for one.

    Such an interval is left unknown if its pulse is `excellent`, since the ECG may be at fault. It is also left unknown
    next to a premature beat if other premature beats nearby have pulses, since the pulse detector may be at fault.
    """
    beat_s = beats.time_s.numpy()
    everything = np.array([[beats.start_s, beats.end_s]])
    if len(beat_s) < 3 or np.isfinite(arrival_s).sum() < 3:
        return MarkedArtifacts(np.empty((0, 2)), everything)
    due_s = _due_s(beat_s, onset_s, arrival_s)
    interval_s = np.diff(beat_s)
    usual_s = pd.Series(interval_s).rolling(9, center=True, min_periods=1).quantile(0.7).to_numpy()
    premature = np.r_[False, interval_s < PREMATURE * usual_s] | (beats.type == "ventricular")
    slack_s = np.where(premature, 2 * TOLERANCE_S, TOLERANCE_S)
    on_time = np.searchsorted(onset_s, due_s + slack_s) > np.searchsorted(onset_s, due_s - slack_s)
    if on_time.mean() < LEAST_FOLLOWED:
        return MarkedArtifacts(np.empty((0, 2)), everything)

    edges_s = due_s - slack_s
    onset_counts = np.diff(np.searchsorted(onset_s, edges_s))
    # An interval is in order with just its one pulse, or with none after a premature beat.
    followed = (onset_counts == on_time[:-1]) & (on_time | premature)[:-1]
    sure = beats.confidence.numpy() >= SURE_BEAT
    steady = uniform_filter1d(premature.astype(float), STEADY_BEATS, mode="mirror") == 0
    sure &= steady | ~maximum_filter1d(on_time & premature, STEADY_BEATS * 3)
    last_pulse = (np.searchsorted(onset_s, edges_s[1:]) - 1).clip(0)
    pulse_at_fault = sure[:-1] & sure[1:] & ~excellent[last_pulse]
    known = (followed | pulse_at_fault) & (interval_s < LONGEST_INTERVAL_S)
    spans = np.stack([edges_s[:-1], edges_s[1:]], 1)
    ends = [[beats.start_s, edges_s[0]], [edges_s[-1], max(beats.end_s, edges_s[-1])]]
    return MarkedArtifacts(spans[known & ~followed], np.concatenate([spans[~known], ends]))


def _due_s(beat_s: np.ndarray, onset_s: np.ndarray, arrival_s: np.ndarray) -> np.ndarray:
    """When each beat's pulse is due, by the arrival times of the pulses around it that have their QRS."""
    paired = np.isfinite(arrival_s)
    usual_s = median_filter(arrival_s[paired], DELAY_BEATS, mode="mirror")
    return beat_s + np.interp(beat_s, (onset_s - arrival_s)[paired], usual_s)
