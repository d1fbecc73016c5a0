"""The forecast for one record."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import constant
from physiotorch.forecast.bins import BINS, mean_bin
from physiotorch.records import RecordError, Source
from physiotorch.records.clock import time_cell
from physiotorch.records.limits import MINUTE_S

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUANTILES = {"low_mmhg": 0.1, "map_mmhg": 0.5, "high_mmhg": 0.9}  # the median and the central 80%
LIMITS_MMHG = {"p_below_60": 60.0, "p_below_65": 65.0}  # hypotension as in Waldin et al., and by the clinical limit
COLUMNS = ("start_min", "end_min", "map_mmhg", "low_mmhg", "high_mmhg", "p_below_60", "p_below_65")
SHARE_COLUMNS = ("share_below", "share_low", "share_high")
CONTEXT_COLUMNS = ("origin_s", "age_s", "statistic", "channel", "warning")


@dataclass(frozen=True, repr=False)
class Forecast:
    """The mean arterial pressure in windows after a record's end. Tensors are (window,), on the CPU.

    If the record may end in an arrest, or its latest pressure is unknown, all figures are NaN, and `warning` says why.

    Attributes:
        map_mmhg: the median of the forecast; `low_mmhg` to `high_mmhg` is its central 80%.
        p_bins: (window, 10) the probability of a mean below 55, of 55 to 60, ..., and of 95 mmHg or more.
        history_mmhg: (unit,) the means that the forecast was made from, `unit_min` apart; NaN for an invalid unit.
        origin_s: the moment from which the forecast is made, in seconds from the record's start.
        age_s: how long before it the last value that is used was measured.
        warning: why there are no figures, or what is unusual about the history, or "".
        statistic: with "lowest", the pressures and probabilities are of each window's lowest minute.
        share_below: with that statistic, the expected share of each window that lies under the threshold;
            `share_low` to `share_high` is its central 80%.
        start_time: the record's start. If it is known, the table also has the origin as a `time`.
        channel: the name of the pressure channel that was used.

    Examples:
        >>> import physiotorch as pt
        >>> pt.predict_pressure(pt.records.simulate_trend()).p_below_65.shape
        torch.Size([6])
    """

    start_min: Tensor
    end_min: Tensor
    map_mmhg: Tensor
    low_mmhg: Tensor
    high_mmhg: Tensor
    p_below_60: Tensor
    p_below_65: Tensor
    p_bins: Tensor
    history_mmhg: Tensor
    unit_min: float
    origin_s: float = 0.0
    age_s: float = 0.0
    warning: str = ""
    statistic: str = "mean"
    share_below: Tensor | None = None
    share_low: Tensor | None = None
    share_high: Tensor | None = None
    start_time: datetime | None = None
    channel: str = ""

    @property
    def is_empty(self) -> bool:
        """Whether there are no figures."""
        return bool(self.map_mmhg.isnan().all())

    def decide(self, costs: Tensor | Sequence[float] | Sequence[Sequence[float]] | None = None) -> Tensor:
        """(window,) the bin, from 0, with the least expected cost; without `costs`, the most probable.

        `costs` is (10,), the cost of missing each bin, or (10, 10), of deciding the column when the row is true.
        """
        if self.is_empty:
            raise ValueError(f"nothing can be decided: {self.warning}")
        return (self.p_bins @ cost_matrix(costs)).argmin(-1)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each window."""
        return pd.DataFrame(self.rows())

    def rows(self) -> list[dict[str, Any]]:
        columns = {name: getattr(self, name) for name in column_names(self.statistic)}
        columns |= time_cell(self.start_time, self.origin_s)
        lists = {name: column.tolist() for name, column in columns.items() if isinstance(column, Tensor)}
        return [columns | dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]

    def plot(self) -> "Figure":
        """A fan chart of the forecast, after its history."""
        from physiotorch.forecast.figure import forecast_figure

        return forecast_figure(self.to_pandas(), self.history_mmhg.numpy(), self.unit_min, LIMITS_MMHG.values())

    def __repr__(self) -> str:
        if self.is_empty:
            return f"<Forecast of {self.channel}: {self.warning}>"
        rows = self.to_pandas().itertuples()
        windows = (
            f"{w.start_min:g}-{w.end_min:g} min {w.map_mmhg:.0f} ({w.low_mmhg:.0f}-{w.high_mmhg:.0f})" for w in rows
        )
        lowest = " of the lowest minute" if self.statistic == "lowest" else ""
        warning = f"; {self.warning}" if self.warning else ""
        return f"<Forecast{lowest} of {self.channel or 'the pressure'} in mmHg: {', '.join(windows)}{warning}>"


class Refusal(NamedTuple):
    """An origin from which no forecast can be made."""

    origin_s: float
    cause: str
    start_time: datetime | None

    @property
    def warning(self) -> str:
        return f"no forecast: {self.cause}"

    def rows(self) -> list[dict[str, Any]]:
        return [{"origin_s": self.origin_s, "warning": self.warning} | time_cell(self.start_time, self.origin_s)]

    def error(self, source: Source) -> RecordError:
        """For a record that was to be forecast only from its end."""
        return RecordError(f"{source.name}, of {source.duration_s / MINUTE_S:.4g} min: {self.cause}")


def column_names(statistic: str) -> list[str]:
    share_columns = SHARE_COLUMNS if statistic == "share_below" else ()
    return [*COLUMNS, *CONTEXT_COLUMNS, *share_columns]


def summarise(draws: Tensor) -> dict[str, Tensor]:
    """(..., draw, window) pressures -> a `Forecast`'s pressures and probabilities, (..., window) each."""
    ordered = draws.mT.sort(-1).values
    ranks = {name: q * (ordered.shape[-1] - 1) for name, q in QUANTILES.items()}
    pressures = {name: ordered[..., int(rank) : int(rank) + 2].mean(-1) for name, rank in ranks.items()}
    below = {name: (ordered < limit).double().mean(-1) for name, limit in LIMITS_MMHG.items()}
    counts = ordered.new_zeros(*ordered.shape[:-1], BINS).scatter_add_(-1, mean_bin(ordered), torch.ones_like(ordered))
    return pressures | below | {"p_bins": F.normalize(counts, 1, -1)}


def summarise_shares(draws: Tensor) -> dict[str, Tensor]:
    low, high = draws.quantile(constant((QUANTILES["low_mmhg"], QUANTILES["high_mmhg"]), draws.device, draws.dtype), -2)
    return dict(zip(SHARE_COLUMNS, (draws.mean(-2), low, high), strict=True))


def cost_matrix(costs: Tensor | Sequence[float] | Sequence[Sequence[float]] | None) -> Tensor:
    given = torch.tensor(np.ones(BINS) if costs is None else np.asarray(costs, np.float64))
    if given.shape not in ((BINS,), (BINS, BINS)) or not given.isfinite().all():
        raise ValueError(f"costs must be {BINS} numbers, or {BINS} rows of them, got {costs!r:.80}")
    return given if given.ndim == 2 else given[:, None] * (1 - torch.eye(BINS))
