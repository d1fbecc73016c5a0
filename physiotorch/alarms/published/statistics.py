"""What Margolis, Thaqi and Esati measure in the five minutes before an alarm, for each of their methods."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms import arima
from physiotorch.alarms.correlation import between_channels, between_rows, successive_windows
from physiotorch.alarms.preprocessing import downsample, remove_baseline_wander, remove_pacemaker_spikes
from physiotorch.batching import Table, concatenate, map_alike
from physiotorch.devices import download_tables
from physiotorch.dsp.filters import butterworth
from physiotorch.dsp.grid import to_grid
from physiotorch.records import Channel, Kind, Record

FS = 250.0  # the sampling rate of the 2015 challenge
HISTORY_S = 300.0  # the challenge's alarms sound at five minutes
SIGNALS = (Kind.ECG, Kind.ECG, Kind.ABP, Kind.PPG, Kind.OTHER)  # two leads, ABP, PLETH and RESP
LEADS = 2  # the first of SIGNALS

# Settings from the paper.
DOWNSAMPLING = 2  # to 125 Hz
ORDER = (6, 0, 0)  # the ARIMA order that it found best for one-step forecasts
PEAKS = (0.95, 0.99, 1.0)  # the error quantiles that arima4 chooses from
SINGLE_COLUMN_S = 4.0  # 1,000 rows
COLUMN_S = 0.02  # 5 rows
COLUMN_MEAN_S = 10.0  # 2,500 rows
ROW_MEAN_S = 8.0  # 2,000 rows
WINDOWS_S = {"window50": 0.2, "window100": 0.4}  # 50 and 100 rows
LAST_S = 10.0  # the event lies in the last 10 s before the alarm

# Other settings.
LOW_PASS_HZ = 35.0  # keeps the QRS and removes mains hum
FIT_S = 10.0  # the model is refitted this often, on this much signal
END_S = (2, 5, 10)  # the lengths of the first and last stretch that arima3 chooses from
LEAST_S = 30.0  # the shortest record, enough for one fit and two stretches of END_S
BATCH = 8  # alarms at a time; small, because each is five minutes of five signals


def published_statistics(records: Sequence[Record], device: torch.device) -> Table:
    """For records that end at their alarms and last LEAST_S or more: each method's statistics, (alarm, n).

    A larger statistic suggests a false alarm. A statistic whose signal is missing is -inf.
    """

    def shape(record: Record) -> tuple[int, tuple[bool, ...]]:
        length = int(min(record.duration_s, HISTORY_S) * FS)
        return length, tuple(channel is not None for channel in _signals(record))

    def run(shape: tuple[int, tuple[bool, ...]], batch: list[Record]) -> list[Table]:
        length, present = shape
        channels = [channel for record in batch for channel in _signals(record) if channel]
        starts_s = [record.end_s - length / FS for record in batch for _ in range(sum(present))]
        x = torch.zeros(len(batch), len(SIGNALS), length, device=device)
        has_signal = torch.tensor(present, device=device)
        x[:, has_signal] = to_grid(channels, starts_s, length, FS, device).signal.view(len(batch), -1, length)
        table = _arima_statistics(x, has_signal) | _correlation_statistics(x, has_signal)
        (table,) = download_tables([table])
        return [{name: column[i, None].float() for name, column in table.items()} for i in range(len(batch))]

    return concatenate(map_alike(run, records, shape, lambda _: BATCH))


def _signals(record: Record) -> list[Channel | None]:
    by_kind = {kind: iter(record.only(kind).channels) for kind in SIGNALS}
    return [next(by_kind[kind], None) for kind in SIGNALS]


def _arima_statistics(x: Tensor, has_signal: Tensor) -> Table:
    leads = remove_pacemaker_spikes(x[:, :LEADS])
    leads = butterworth(leads, FS, None, LOW_PASS_HZ)
    leads = remove_baseline_wander(leads, FS)
    prepared = downsample(torch.cat([leads, x[:, LEADS:]], 1), DOWNSAMPLING)
    fs = FS / DOWNSAMPLING
    fit_length = round(FIT_S * fs)
    errors = arima.rolling_errors(prepared, ORDER, fit_length, fit_length).abs().nan_to_num()

    mean = errors.mean(-1)
    time = torch.linspace(-1, 1, errors.shape[-1]).to(errors)  # centered, so `errors @ time` has the slope's sign
    widths = [round(width_s * fs) for width_s in END_S]
    at_start = torch.stack([errors[..., :width].mean(-1) for width in widths], -1)
    at_end = torch.stack([errors[..., -width:].mean(-1) for width in widths], -1)
    growth = at_end - at_start
    ranks = [round(quantile * (errors.shape[-1] - 1)) for quantile in PEAKS]
    peaks = errors.sort(-1).values[..., ranks]
    return {
        "arima1": (errors @ time)[:, has_signal].amax(-1, keepdim=True),
        "arima2": mean.masked_fill(~has_signal, -torch.inf),
        "arima3": growth[:, has_signal].amax(1),
        "arima4": (peaks - mean[..., None])[:, has_signal].mean(1),
    }


def _correlation_statistics(x: Tensor, has_signal: Tensor) -> Table:
    present = x[:, has_signal]
    lead = present[:, 0]
    neighbors = present[:, 1:] if present.shape[1] > 1 else present
    with_neighbor = between_channels(present[:, : neighbors.shape[1]], neighbors, round(COLUMN_S * FS))
    columns = _means(with_neighbor.mean(1), COLUMN_MEAN_S)
    row_change = between_rows(present).diff().abs()
    rows = _means(F.pad(row_change, (2, 0)), ROW_MEAN_S)
    table = {
        "single_column": -successive_windows(lead, round(SINGLE_COLUMN_S * FS)).diff().abs().amax(-1),
        "column": columns[:, -1] - columns[:, -2],
        "row": rows[:, -1] - rows[:, 0],
    }
    last = lead[:, -round(LAST_S * FS) :]
    table |= {name: -successive_windows(last, round(width_s * FS)).mean(-1) for name, width_s in WINDOWS_S.items()}
    return {name: column[:, None] for name, column in table.items()}


def _means(x: Tensor, window_s: float) -> Tensor:
    width = round(window_s * FS)
    left_over = x.shape[-1] % width  # dropped from the start, so that the last window ends at the alarm
    return x[:, left_over:].unflatten(-1, (-1, width)).mean(-1)
