"""`predict_pressure` forecasts from the end of a recording, and `rolling_forecast` from each step along it."""

from collections.abc import Sequence
from typing import Any, overload

import pandas as pd
import torch

from physiotorch.analysis.batch import Analyzer, BeatChoice, QualityChoice
from physiotorch.devices import choose_device
from physiotorch.forecast.forecaster import Forecaster
from physiotorch.forecast.plan import THRESHOLD_MMHG, Choice, Leads, Plan
from physiotorch.forecast.result import Forecast, Refusal, column_names
from physiotorch.records import Source
from physiotorch.records.clock import frame_of
from physiotorch.records.record import require_positive


@overload
def predict_pressure(records: Source, **options: Any) -> Forecast: ...
@overload
def predict_pressure(records: Sequence[Source], **options: Any) -> list[Forecast]: ...
def predict_pressure(  # type: ignore[misc]
    records: Source | Sequence[Source],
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
) -> Forecast | list[Forecast]:
    """Forecast the mean arterial pressure after the end of a record, or of each in a list.

    Times are in minutes: multiples of 5 for the shipped weights, and of its unit for another model.

    Args:
        records: with an arterial waveform, or a trend of its mean.
        lead: when each window starts. By default the windows follow one another for 2 hours.
        lag: how much history to use; by default 2 hours.
        window: how long a window is; by default 20 minutes, or one unit of another model.
        model: None for the shipped one, a model file or checkpoint, or a `TemporalNetwork`.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.
        statistic: what to forecast for each window: its "mean", its "lowest" minute, or "share_below", which adds to
            the mean the share of time below `threshold`.
        threshold: in mmHg.
        channel: the name of the pressure channel. By default it is the most continuous arterial one.
        beat_model, quality_model: as for `analyze`. They read the last seconds of any waveforms, to warn of an arrest.

    Returns:
        A `Forecast`, or a list of them.

    Raises:
        RecordError: if too little history is valid, or the latest values are too low to forecast from.

    Examples:
        >>> import physiotorch as pt
        >>> pt.predict_pressure(pt.records.simulate_trend(), lead=[5, 10], window=5).end_min.tolist()
        [10.0, 15.0]
    """
    plan = Plan.of(model, lead, lag, window, statistic, threshold, channel, Analyzer.choose(beat_model, quality_model))
    sources = [records] if isinstance(records, Source) else records
    forecasts = []
    for source, (step,) in zip(sources, Forecaster(plan, choose_device(device))(sources), strict=True):
        if isinstance(step, Refusal):
            raise step.error(source)
        forecasts.append(step)
    return forecasts[0] if isinstance(records, Source) else forecasts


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
    require_positive("every", every)
    (steps,) = Forecaster(plan, choose_device(device), every_min=every)([record])
    return frame_of([row for step in steps for row in step.rows()], column_names(statistic))
