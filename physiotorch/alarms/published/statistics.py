"""What Margolis, Thaqi and Esati measure in the five minutes before an alarm, for each of their methods."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms import arima
from physiotorch.alarms.correlation import between_channels, between_rows, successive_windows
from physiotorch.alarms.preprocessing import downsample, remove_baseline_wander, remove_pacemaker_spikes
from physiotorch.batching import Table, concatenate, map_alike
from physiotorch.dsp.filters import butterworth
from physiotorch.dsp.grid import to_grid
from physiotorch.records import Channel, Kind, Record

FS, DOWNSAMPLING = 250.0, 2
HISTORY_S, LEAST_S = 300.0, 30.0
SIGNALS = (Kind.ECG, Kind.ECG, Kind.ABP, Kind.PPG, Kind.OTHER)  # two leads, ABP, PLETH and RESP
LEADS = 2
LOW_PASS_HZ = 35.0
ORDER, FIT_S = (6, 0, 0), 10.0
END_S = (2, 5, 10)  # the choices of method 3
PEAKS = (0.95, 0.99, 1.0)  # and of method 4
SINGLE_COLUMN_S, COLUMN_S, COLUMN_MEAN_S, ROW_MEAN_S = 4.0, 0.02, 10.0, 8.0
WINDOWS_S, LAST_S = {"window50": 0.2, "window100": 0.4}, 10.0
BATCH = 8


def published_statistics(records: Sequence[Record], device: torch.device) -> Table:
    """For records that end at their alarms and last LEAST_S or more: each method's statistics, (alarm, n).

    A greater statistic speaks for a false alarm. One that needs a missing signal is -inf.
    """

    def shape(record: Record) -> tuple[int, tuple[bool, ...]]:
        return int(min(record.duration_s, HISTORY_S) * FS), tuple(channel is not None for channel in _signals(record))

    def run(shape: tuple[int, tuple[bool, ...]], alike: list[Record]) -> list[Table]:
        length, present = shape
        channels = [channel for record in alike for channel in _signals(record) if channel]
        starts_s = [record.end_s - length / FS for record in alike for _ in range(sum(present))]
        x, held = torch.zeros(len(alike), len(SIGNALS), length, device=device), torch.tensor(present, device=device)
        x[:, held] = to_grid(channels, starts_s, length, FS, device).signal.view(len(alike), -1, length)
        table = _arima_statistics(x, held) | _correlation_statistics(x, held)
        return [{name: column[i, None].float().cpu() for name, column in table.items()} for i in range(len(alike))]

    return concatenate(map_alike(run, records, shape, lambda _: BATCH))


def _signals(record: Record) -> list[Channel | None]:
    by_kind = {kind: iter(record.only(kind).channels) for kind in SIGNALS}
    return [next(by_kind[kind], None) for kind in SIGNALS]


def _arima_statistics(x: Tensor, held: Tensor) -> Table:
    leads = remove_baseline_wander(butterworth(remove_pacemaker_spikes(x[:, :LEADS]), FS, None, LOW_PASS_HZ), FS)
    prepared, fs = downsample(torch.cat([leads, x[:, LEADS:]], 1), DOWNSAMPLING), FS / DOWNSAMPLING
    errors = arima.rolling_errors(prepared, ORDER, round(FIT_S * fs), round(FIT_S * fs)).abs().nan_to_num()
    mean, time = errors.mean(-1), torch.linspace(-1, 1, errors.shape[-1]).to(errors)
    growth = torch.stack(
        [errors[..., -round(s * fs) :].mean(-1) - errors[..., : round(s * fs)].mean(-1) for s in END_S], -1
    )
    peaks = errors.sort(-1).values[..., [round(q * (errors.shape[-1] - 1)) for q in PEAKS]]
    return {
        "arima1": (errors @ time)[:, held].amax(-1, keepdim=True),
        "arima2": mean.masked_fill(~held, -torch.inf),
        "arima3": growth[:, held].amax(1),
        "arima4": (peaks - mean[..., None])[:, held].mean(1),
    }


def _correlation_statistics(x: Tensor, held: Tensor) -> Table:
    present = x[:, held]
    lead, other = present[:, 0], present[:, 1:] if present.shape[1] > 1 else present
    columns = _means(between_channels(present[:, : other.shape[1]], other, round(COLUMN_S * FS)).mean(1), COLUMN_MEAN_S)
    rows = _means(F.pad(between_rows(present).diff().abs(), (2, 0)), ROW_MEAN_S)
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
    return x[:, x.shape[-1] % width :].unflatten(-1, (-1, width)).mean(-1)
