"""The steps of a forecast, in which the records of a batch and the origins along each share the device's work.

A record is read in parts, which give series of mean pressure. Those give a history at each origin. The network draws
the futures of all histories, and an analysis of the last seconds before each origin may then withhold its forecast.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from physiotorch.analysis import Analysis
from physiotorch.analysis.sections import analyses
from physiotorch.analysis.spans import WHOLE, SpanRows, analyze_staged, map_cardiac
from physiotorch.batching import Table, batch_seconds
from physiotorch.devices import CPU, full_precision
from physiotorch.dsp.padded import download_rows
from physiotorch.forecast.channels import PressureChannels, require_pressure
from physiotorch.forecast.ending import ending_objection, read_ending
from physiotorch.forecast.futures import forecast_units
from physiotorch.forecast.history import History, NoForecast, history_at
from physiotorch.forecast.plan import Plan
from physiotorch.forecast.result import Forecast, Refusal
from physiotorch.forecast.series import (
    MEAN,
    ROUNDING,
    SETTLING_S,
    NamedSeries,
    Series,
    Stretch,
    block_start,
    join_series,
    measure_pulses,
    read_stretch,
    series_of,
    stretch_limits,
)
from physiotorch.inputs import settle_kinds
from physiotorch.models import placed_on
from physiotorch.records import Record, Source
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import start_time_of
from physiotorch.signals.batch import Staged
from physiotorch.signals.spans import Span

STEPS_AT_ONCE = 256  # bounds the histories and their endings that are held in memory

Step = Forecast | Refusal


class Part(NamedTuple):
    """What is read of a record at one time."""

    channels: PressureChannels
    start_s: float
    end_s: float
    is_origin: bool  # a forecast is made from its end


class Loaded(NamedTuple):
    part: Part
    stretch: Stretch


class Measured(NamedTuple):
    part: Part
    series: NamedSeries


@dataclass(frozen=True)
class Forecaster:
    """Forecasts from each record's end, or with `every_min` from each step along it.

    Only `measure_pulses`, `draw_futures` and `analyze_endings` use the device, each for a whole batch.
    """

    plan: Plan
    device: torch.device
    every_min: float | None = field(default=None, kw_only=True)

    def __call__(self, sources: Sequence[Source]) -> list[list[Step]]:
        """All steps in turn. The samples of only one batch are in memory at a time."""
        sources = [settle_kinds(source) for source in sources]
        parts = [self.parts_of(source) for source in sources]
        loaded = (self.read(source, part) for source, own in zip(sources, parts, strict=True) for part in own)
        measured = (result for batch in _batches(loaded, batch_seconds(self.device)) for result in self.measure(batch))
        return self.steps([(source, islice(measured, len(own))) for source, own in zip(sources, parts, strict=True)])

    def parts_of(self, source: Source) -> list[Part]:
        """The parts cover the history of each origin. Only the block in which an origin lies is read twice."""
        channels = require_pressure(source, self.plan.channel)
        parts = []
        read_until_s = source.start_s
        for origin_s in self._origins_s(source):
            start_s = max(block_start(origin_s - self._lag_s), read_until_s)
            *earlier, last = stretch_limits(start_s, origin_s) or [(origin_s, origin_s)]
            parts += [*(Part(channels, *limits, False) for limits in earlier), Part(channels, *last, True)]
            read_until_s = max(block_start(origin_s), source.start_s)
        return parts

    def read(self, source: Source, part: Part) -> Loaded:
        return Loaded(part, read_stretch(source, part.channels, part.start_s, part.end_s))

    def measure(self, loaded: Sequence[Loaded]) -> list[Measured]:
        parts, stretches = zip(*loaded, strict=True)
        series = series_of(stretches, self.plan.network.beat_mean, self.device, self.measure_pulses)
        return list(map(Measured, parts, series))

    def steps(self, records: Sequence[tuple[Source, Iterable[Measured]]]) -> list[list[Step]]:
        """For each record and the results of its parts, the forecast at each origin, or why there is none."""
        steps: list[list[Step]] = [[] for _ in records]
        waiting = ((own, step) for own, record in zip(steps, records, strict=True) for step in self._histories(*record))
        while batch := list(islice(waiting, STEPS_AT_ONCE)):
            forecasts = self._forecasts([step for _, step in batch if isinstance(step, History)])
            for own, step in batch:
                own.append(next(forecasts) if isinstance(step, History) else step)
        return steps

    def measure_pulses(self, blocks: Staged) -> Table:
        return measure_pulses(blocks, self.device)

    def draw_futures(self, units: Tensor) -> Table:
        with full_precision(self.device):
            return forecast_units(placed_on(self.plan.network, self.device), units, self.plan.horizon)

    def analyze_endings(self, endings: Staged, times_s: Tensor) -> SpanRows:
        return download_rows(analyze_staged(self.plan.analyzer, endings, times_s, self.device, WHOLE))

    @property
    def _lag_s(self) -> float:
        return self.plan.horizon.lag * self.plan.network.unit_min * MINUTE_S + SETTLING_S

    def _origins_s(self, source: Source) -> list[float]:
        if self.every_min is None:
            return [source.end_s]
        step_s = self.every_min * MINUTE_S
        count = math.floor(source.duration_s / step_s + ROUNDING)
        return [min(source.start_s + k * step_s, source.end_s) for k in range(1, count + 1)] or [source.end_s]

    def _histories(self, source: Source, measured: Iterable[Measured]) -> Iterator[History | Refusal]:
        known: NamedSeries = {}
        for part, latest in measured:
            known = join_series([known, latest])
            if part.is_origin:
                yield self._history(source, part.channels, known, part.end_s)
                known = {name: self._still_needed(series, part.end_s) for name, series in known.items()}

    def _still_needed(self, series: Series, origin_s: float) -> Series:
        """The next part has all of the block in which this origin lies."""
        return series.known_at(block_start(origin_s)).between(origin_s - self._lag_s, math.inf)

    def _history(
        self, source: Source, channels: PressureChannels, known: NamedSeries, origin_s: float
    ) -> History | Refusal:
        start_time = start_time_of(source)
        try:
            history = history_at(known, origin_s, self.plan.horizon.lag, self.plan.network.unit_min, channels.assumed)
        except NoForecast as cause:
            return Refusal(origin_s, str(cause), start_time)
        return history._replace(start_time=start_time, ending=read_ending(source, origin_s, channels, history.channel))

    def _analyses(self, endings: Sequence[Record]) -> list[Analysis]:
        spans = [Span.whole(ending) for ending in endings]
        results = map_cardiac(self.analyze_endings, spans, self.device, self.plan.analyzer.needs_despiking)
        return analyses([[result] for result in results], CPU)

    def _forecasts(self, histories: Sequence[History]) -> Iterator[Forecast]:
        network, horizon, *_ = self.plan
        fields = self.draw_futures(torch.stack([history.units for history in histories]))
        of_endings = iter(self._analyses([history.ending for history in histories if history.ending is not None]))
        start_min = network.unit_min * torch.tensor(horizon.leads, dtype=torch.float64)
        end_min = start_min + network.unit_min * horizon.window

        for i, history in enumerate(histories):
            by_window: dict[str, Any] = {name: values[i] for name, values in fields.items()}
            warning = "; ".join(history.warnings)
            arrest = "" if history.ending is None else ending_objection(history.ending, next(of_endings), history.units)
            if objections := "; ".join(filter(None, [arrest, *history.objections])):
                by_window = {name: torch.full_like(values, torch.nan) for name, values in by_window.items()}
                warning = f"{objections}, so there is no forecast"
            yield Forecast(
                start_min,
                end_min,
                **by_window,
                history_mmhg=history.units[:, MEAN],
                unit_min=network.unit_min,
                origin_s=history.origin_s,
                age_s=history.age_s,
                warning=warning,
                statistic=horizon.statistic,
                start_time=history.start_time,
                channel=history.channel,
            )


def _batches(parts: Iterable[Loaded], most_s: float) -> Iterator[list[Loaded]]:
    """Consecutive parts, until they cover `most_s` over all their channels."""
    batch: list[Loaded] = []
    batch_s = 0.0
    for loaded in parts:
        batch.append(loaded)
        batch_s += (loaded.part.end_s - loaded.part.start_s) * len(loaded.part.channels.names)
        if batch_s >= most_s:
            yield batch
            batch = []
            batch_s = 0.0
    if batch:
        yield batch
