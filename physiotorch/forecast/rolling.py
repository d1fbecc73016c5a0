"""`rolling_forecast`: a forecast at each step along a recording, from one pass over it."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd
import torch

from physiotorch.analysis.batch import Analyzer, BeatChoice, QualityChoice
from physiotorch.devices import choose_device
from physiotorch.forecast.channels import require_pressure
from physiotorch.forecast.history import History, NoForecast
from physiotorch.forecast.plan import THRESHOLD_MMHG, Choice, Leads, Plan
from physiotorch.forecast.predictor import forecast_histories, history_of
from physiotorch.forecast.result import Forecast, column_names
from physiotorch.forecast.series import ROUNDING, SETTLING_S, Series, block_start, pressure_series
from physiotorch.inputs import settle_kinds
from physiotorch.records import Source
from physiotorch.records.clock import frame_of, time_cell
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import require_positive, start_time_of

STEPS_AT_ONCE = 256  # bounds the histories held in memory
READ_AHEAD_S = 14_000.0  # just under the BLOCKS_AT_ONCE blocks that `pressure_series` reads in one batch

Refusal = dict[str, Any]  # the row of a step without a forecast


def rolling_forecast(
    record: Source,
    every: float,
    *,
    lead: Leads = None,
    lag: float | None = None,
    window: float | None = None,
    model: Choice = None,
    device: str | torch.device = "auto",
    statistic: str = "mean",
    threshold: float = THRESHOLD_MMHG,
    channel: str | None = None,
    beat_model: BeatChoice = None,
    quality_model: QualityChoice = None,
) -> pd.DataFrame:
    """Forecast at each step along a record. Each step equals `predict_pressure` on the record up to that moment.

    Args:
        record: with an arterial waveform, or a trend of its mean. One from `open_record` is read in parts.
        every: the minutes between steps, counted from the record's start.
        lead, lag, window, model, device, statistic, threshold, channel, beat_model, quality_model: as for
            `predict_pressure`.

    Returns:
        The rows of `Forecast.to_pandas` for each step. A step without a forecast has one row, with its `origin_s`
        and the cause as its `warning`.

    Examples:
        >>> import physiotorch as pt
        >>> table = pt.rolling_forecast(pt.records.simulate_trend(7200), every=30, lead=5, window=5)
        >>> table.origin_s.tolist(), table.map_mmhg.notna().tolist()
        ([1800.0, 3600.0, 5400.0, 7200.0], [False, True, True, True])
    """
    plan = Plan.of(model, lead, lag, window, statistic, threshold, channel, Analyzer.choose(beat_model, quality_model))
    target = choose_device(device)
    rows = [row for step in forecast_steps(record, plan, every, target) for row in rows_of(step)]
    return frame_of(rows, column_names(statistic))


def forecast_steps(source: Source, plan: Plan, every: float, device: torch.device) -> Iterator[Forecast | Refusal]:
    source = settle_kinds(source)
    require_positive("every", every)
    histories = _histories(source, plan, every * MINUTE_S, device)
    while batch := list(islice(histories, STEPS_AT_ONCE)):
        forecasts = iter(forecast_histories(plan, [step for step in batch if isinstance(step, History)], device))
        yield from (next(forecasts) if isinstance(step, History) else step for step in batch)


def rows_of(step: Forecast | Refusal) -> Sequence[dict[str, Any]]:
    return step.rows() if isinstance(step, Forecast) else [step]


def _histories(source: Source, plan: Plan, step_s: float, device: torch.device) -> Iterator[History | Refusal]:
    """The history at each step. Complete blocks are read once, in bulk; an origin's partial block is read anew."""
    channels = require_pressure(source, plan.channel)
    network = plan.network
    lag = plan.horizon.lag
    start_time = start_time_of(source)
    lag_s = lag * network.unit_min * MINUTE_S + SETTLING_S

    def read(start_s: float, end_s: float) -> dict[str, Series]:
        return pressure_series(source, start_s, end_s, network.beat_mean, device, channels)

    count = math.floor(source.duration_s / step_s + ROUNDING)
    origins_s = [min(source.start_s + k * step_s, source.end_s) for k in range(1, count + 1)] or [source.end_s]
    buffered: dict[str, Series] = {}
    read_until_s = source.start_s
    for origin_s in origins_s:
        block_start_s = block_start(origin_s)
        if block_start_s > read_until_s:
            first_s = max(read_until_s, origin_s - lag_s)
            read_until_s = block_start(min(origin_s + READ_AHEAD_S, source.end_s))
            still_needed = {name: series.between(origin_s - lag_s, math.inf) for name, series in buffered.items()}
            buffered = _joined(still_needed, read(first_s, read_until_s))
        complete = {name: series.known_at(block_start_s) for name, series in buffered.items()}
        known = _joined(complete, read(block_start_s, origin_s))
        try:
            yield history_of(source, channels, known, origin_s, plan)
        except NoForecast as error:
            yield {"origin_s": origin_s, "warning": f"no forecast: {error}"} | time_cell(start_time, origin_s)


def _joined(earlier: dict[str, Series], later: dict[str, Series]) -> dict[str, Series]:
    if not earlier or not later:
        return earlier or later
    return {name: Series.join([earlier[name], later[name]]) for name in later}
