"""`analyze`, and the public functions that each give one part of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import overload

import pandas as pd
import torch
from torch import Tensor

from physiotorch.analysis.batch import DEFAULT, Analyzer, BeatChoice, Method, QualityChoice
from physiotorch.analysis.result import Analysis
from physiotorch.analysis.sections import analyses, segmentations
from physiotorch.analysis.spans import WHOLE, Parts, SpanResult, analyze_spans
from physiotorch.analysis.usable import usable_seconds, with_unusable
from physiotorch.batching import map_nested
from physiotorch.beats import Beats
from physiotorch.beats import result as beats_result
from physiotorch.devices import choose_device
from physiotorch.dsp.padded import take
from physiotorch.inputs import settle_kinds
from physiotorch.quality import Quality
from physiotorch.quality import result as quality_result
from physiotorch.records import Record, RecordError, Source
from physiotorch.records.record import require_record
from physiotorch.signals.spans import read_span, span_limits

Device = str | torch.device
LEAST_S = 2.0  # one slow beat


@overload
def analyze(
    records: Record, beat_model: BeatChoice = ..., quality_model: QualityChoice = ..., device: Device = ...
) -> Analysis: ...
@overload
def analyze(
    records: Sequence[Record], beat_model: BeatChoice = ..., quality_model: QualityChoice = ..., device: Device = ...
) -> list[Analysis]: ...


def analyze(
    records: Record | Sequence[Record],
    beat_model: BeatChoice = None,
    quality_model: QualityChoice = None,
    device: Device = "auto",
) -> Analysis | list[Analysis]:
    """Find the beats, grade the signal and derive the trends of a record, or of a list of records as one batch.

    Args:
        records: a `Record` of 2 s or more, or a list of them.
        beat_model: None for the shipped one, a model file or checkpoint, or a `BeatNetwork`.
        quality_model: None for the shipped one, a model file or checkpoint, a `QualityNetwork`, "rule" or a `Rule`.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.

    Returns:
        An `Analysis`, or a list of them.

    Examples:
        >>> import physiotorch as pt
        >>> pt.analyze(pt.simulate(130).record).trends.start_s.tolist()
        [0.0, 60.0, 120.0]
    """
    if isinstance(records, Record):
        return analyze([records], beat_model, quality_model, device)[0]
    analyzer = Analyzer.choose(beat_model, quality_model)
    records, device = _long_enough(records), choose_device(device)
    results = _span_results(analyzer, records, device, WHOLE)
    return analyses(results, device, [record.start_time for record in records], with_trends=True)


@overload
def segment(records: Record, *, method: str | Method = ..., model: BeatChoice = ..., device: Device = ...) -> Beats: ...
@overload
def segment(
    records: Sequence[Record], *, method: str | Method = ..., model: BeatChoice = ..., device: Device = ...
) -> list[Beats]: ...


def segment(
    records: Record | Sequence[Record],
    *,
    method: str | Method = DEFAULT,
    model: BeatChoice = None,
    device: Device = "auto",
) -> Beats | list[Beats]:
    """Find the heartbeats of a record, or of a list of records as one batch.

    Args:
        records: a `Record` of 2 s or more, or a list of them. Every ECG, pressure and PPG channel is used.
        method: "robust", "published" (Ganeshapillai and Guttag), "pan_tompkins", or a `Published` with settings.
        model: for "robust": None for the shipped one, a model file or checkpoint, or a `BeatNetwork`.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.

    Returns:
        `Beats`, or a list of them.

    Examples:
        >>> import physiotorch as pt
        >>> len(pt.segment(pt.simulate(20).record))
        25
    """
    if isinstance(records, Record):
        return segment([records], method=method, model=model, device=device)[0]
    analyzer = Analyzer.choose(model, method=method)
    records, device = _long_enough(records), choose_device(device)
    results = _span_results(analyzer, records, device, Parts.BEATS | Parts.DOUBTFUL_QUALITY)
    return segmentations(results, device, [record.start_time for record in records])


@overload
def assess(records: Record, *, model: QualityChoice = ..., device: Device = ...) -> Quality: ...
@overload
def assess(records: Sequence[Record], *, model: QualityChoice = ..., device: Device = ...) -> list[Quality]: ...


def assess(
    records: Record | Sequence[Record], *, model: QualityChoice = None, device: Device = "auto"
) -> Quality | list[Quality]:
    """Grade each PPG and arterial channel of a record, or of a list of records as one batch.

    Args:
        records: a `Record`, or a list of them. An ECG is used if there is one, but is not required.
        model: None for the shipped one, a model file or checkpoint, a `QualityNetwork`, "rule" or a `Rule`.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.

    Returns:
        A `Quality`, or a list of them.

    Examples:
        >>> import physiotorch as pt
        >>> pt.assess(pt.simulate(30).record).good_share
        1.0
    """
    if isinstance(records, Record):
        return assess([records], model=model, device=device)[0]
    analyzer = Analyzer.choose(quality_model=model)
    return [each.quality for each in analyze_records(analyzer, _settled(records), choose_device(device), Parts.QUALITY)]


def minute_trends(record: Record, beats: Beats | None = None, quality: Quality | None = None) -> pd.DataFrame:
    """The heart rate, heart rate variability (HRV), pressures and usable signal of each minute, even a partial one.

    Args:
        record: with any cardiac channels.
        beats, quality: the results of `segment` and `assess` for that record, if you already have them.

    Returns:
        A row for each minute, with `start_s`, `heart_rate` in beats a minute, `sdnn_ms`, `rmssd_ms`, `af_share`, the
        counts of beats, and each channel's pressures in mmHg and usable share. The manual's page on trends lists all.

    Examples:
        >>> import physiotorch as pt
        >>> pt.minute_trends(pt.simulate(130).record).start_s.tolist()
        [0.0, 60.0, 120.0]
    """
    analysis, unseen = _completed(record, beats, quality)
    return analysis.trends.drop(columns=[f"usable_{name}" for name in unseen])


def pulse_arrivals(record: Record, beats: Beats | None = None, quality: Quality | None = None) -> pd.DataFrame:
    """The pulses of a record, each with its pulse arrival time: the delay from its QRS to its onset.

    A pulse's QRS is not always the last one, since a monitor can delay a pulse by more than a beat. It is found from
    the channel's delay, which is tracked along the record. The result includes the monitor's lag.

    Args:
        record: with an ECG, and a PPG or an arterial pressure.
        beats, quality: the results of `segment` and `assess` for that record, if you already have them.

    Returns:
        `Quality.pulses`, with `arrival_s` in seconds. It is NaN where no trusted lead shows that QRS.

    Examples:
        >>> import physiotorch as pt
        >>> pt.pulse_arrivals(pt.simulate(30).record).arrival_s.between(0.05, 0.5).mean().item() > 0.9
        True
    """
    analysis, _ = _completed(record, beats, quality)
    return analysis.quality.pulses.assign(arrival_s=analysis.arrival_s)


def analyze_records(
    analyzer: Analyzer, records: Sequence[Record], device: torch.device, parts: Parts = WHOLE
) -> list[Analysis]:
    results = _span_results(analyzer, records, device, parts)
    return analyses(results, device, [record.start_time for record in records])


def check_duration(source: Source) -> None:
    if source.duration_s < LEAST_S:
        raise RecordError(f"{source.name}: finding beats takes at least {LEAST_S:g} s, got {source.duration_s:g} s")


def _span_results(
    analyzer: Analyzer, records: Sequence[Record], device: torch.device, parts: Parts
) -> list[list[SpanResult]]:
    spans = [[read_span(record, *limits) for limits in span_limits(record)] for record in records]
    return map_nested(lambda flat: analyze_spans(analyzer, flat, device, parts), spans)


def _long_enough(records: Sequence[Record]) -> list[Record]:
    records = _settled(records)
    for record in records:
        check_duration(record)
    return records


def _settled(records: Sequence[Record]) -> list[Record]:
    records = list(records)
    for record in records:
        require_record(record)
    return [settle_kinds(record) for record in records]


def _completed(record: Record, beats: Beats | None, quality: Quality | None) -> tuple[Analysis, list[str]]:
    """The analysis with these beats and quality, computed unless given; and the graded channels that the beats lack."""
    (record,) = _settled([record])
    if beats is None or quality is None:
        analysis = analyze(record)
        beats = analysis.beats if beats is None else beats
        quality = quality or analysis.quality
    # Beats from a classic method, or from the leads alone, lack the pulse channels' delays.
    has_delays = beats.delay_s.isfinite().any() or not quality.channels or not record.only("ecg").channels
    delays = beats if has_delays else segment(record)

    unseen = [name for name in quality.channels if name not in beats.channels]
    channels = (*beats.channels, *unseen)
    seconds = beats.trust.shape[1]

    def by_channel(source: Beats, field: str, fill: float) -> Tensor:
        order = torch.tensor([(*source.channels, name).index(name) for name in channels], dtype=torch.long)
        return take(take(getattr(source, field), order, fill), torch.arange(seconds)[None], fill)

    trust, calm = by_channel(beats, "trust", 0), by_channel(beats, "calm", False)
    beats = replace(beats, channels=channels, trust=trust, calm=calm, delay_s=by_channel(delays, "delay_s", torch.nan))
    row = beats_result.as_row(beats)
    usable = usable_seconds(row, quality_result.as_row(quality, channels))
    beats = beats_result.beats_in_row(with_unusable(row, usable), 0, channels, beats.start_time)
    return Analysis(beats, quality, usable[0].numpy(), {name: record[name].kind for name in channels}), unseen
