"""Mean arterial pressure over time, from a waveform's beats or a monitor's numerics."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.batching import concatenate
from physiotorch.quality import measure_pulses, plausible_mean
from physiotorch.records import Channel, Kind, RecordError, Source
from physiotorch.records.kinds import mmhg_per, words_of
from physiotorch.records.record import outline
from physiotorch.signals.spans import read_span

BEAT_MEANS = ("integral", "formula")
GAP_S = 5.6
INVALID_RUN_S = 600.0  # the paper gives no figure for a long run
READ_S = 300.0
READS_AT_ONCE = 48
MEAN_NAME = re.compile(r"(mean ?)?(map|abp|art|arterial|ibp|m?bp)( ?(blood )?pressure)? ?(mean|mbp|m)?( mmhg| kpa)?")


class Series(NamedTuple):
    """(n,) beats or samples, in order of time."""

    time_s: Tensor
    duration_s: Tensor
    mmhg: Tensor
    valid: Tensor

    def breaks_s(self) -> Tensor:
        """(break, 2): the gaps between beats, and the long runs without a valid one."""
        ends_s = self.time_s + self.duration_s
        apart = (self.time_s.diff() > GAP_S) & (self.time_s[1:] - ends_s[:-1] > self.duration_s[:-1] / 2)
        gaps = torch.stack([ends_s[:-1], self.time_s[1:]], -1)[apart]
        runs = torch.stack([ends_s[self.valid][:-1], self.time_s[self.valid][1:]], -1)
        return torch.cat([gaps, runs[runs.diff()[:, 0] > INVALID_RUN_S]])


def pressure_series(source: Source, start_s: float, beat_mean: str, device: torch.device) -> list[Series]:
    """A series from `start_s` on for each arterial waveform and each trend of the mean, read in parts."""
    waves, trends = pressure_channels(source)
    if not waves and not trends:
        names = ", ".join(channel.name for channel in outline(source).channels)
        raise RecordError(
            f"{source.name}: a forecast needs an arterial pressure or its mean (ABPMean, MAP), got {names}"
        )

    parts: dict[str, list[dict[str, Tensor]]] = {name: [] for name in waves + trends}
    for first_s, last_s in _steps(max(start_s, source.start_s), source.end_s, READ_S * READS_AT_ONCE):
        stretch = read_span(source, first_s, last_s).record
        for name in trends:
            parts[name].append(_samples(stretch.crop(first_s, last_s)[name])._asdict())
        if waves:
            arterial = stretch.select(waves)
            spans = [read_span(arterial, *own) for own in _steps(first_s, last_s, READ_S)]
            for tables in measure_pulses(spans, device):
                for name, table in zip(waves, tables, strict=True):
                    parts[name].append(_beats(table, beat_mean)._asdict())
    return [Series(**concatenate(own)) for own in parts.values() if own]


def pressure_channels(source: Source) -> tuple[list[str], list[str]]:
    """The names of the arterial waveforms, and of the trends of the mean."""
    channels = outline(source).channels
    trends = [channel.name for channel in channels if _is_mean(channel)]
    return [channel.name for channel in channels if channel.kind is Kind.ABP and channel.name not in trends], trends


def _steps(start_s: float, end_s: float, step_s: float) -> Iterator[tuple[float, float]]:
    while start_s < end_s:
        yield start_s, min(start_s := start_s + step_s, end_s)


def _is_mean(channel: Channel) -> bool:
    """A channel that is named as a mean pressure, or an arterial pressure too slow to be a waveform."""
    words = words_of(channel.name)
    return bool(MEAN_NAME.fullmatch(words)) and (channel.kind is Kind.NUMERIC or "map" in words or "mean" in words)


def _samples(channel: Channel) -> Series:
    mmhg = channel.samples.cpu().double() * mmhg_per(channel.unit)
    time_s = channel.start_s + torch.arange(len(mmhg), dtype=torch.float64) / channel.fs
    return Series(time_s, torch.full_like(mmhg, 1 / channel.fs), mmhg, plausible_mean(mmhg))


def _beats(pulses: dict[str, Tensor], beat_mean: str) -> Series:
    mmhg = pulses["mean"] if beat_mean == "integral" else (2 * pulses["diastolic"] + pulses["systolic"]) / 3
    return Series(pulses["onset_s"], pulses["duration_s"].double(), mmhg.double(), pulses["valid"])
