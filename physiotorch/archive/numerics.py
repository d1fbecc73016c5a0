"""The monitor's own numerics, such as its heart rate, as a row for each minute."""

import re

import numpy as np
import torch
from torch import Tensor

from physiotorch.analysis.trends import ByMinute, minute_edges
from physiotorch.forecast.channels import is_assumed, pressure_channels
from physiotorch.records import Channel, Kind, Record, Source
from physiotorch.records.clock import Columns
from physiotorch.records.kinds import ARTERIAL_SITE as SITE
from physiotorch.records.kinds import letters_of
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import view
from physiotorch.records.units import RATE_UNITS, mmhg_per, plain_unit
from physiotorch.signals.spans import Limits

# Matched against the letters of a name, after any device prefix. The mean pressure is found as for a forecast.
NAMES = {
    "heart_rate": re.compile(r"(ecg)?(hr|heartrate)(ecg)?"),
    "systolic_abp": re.compile(rf"{SITE}+(sys(tolic)?|sbp|s)|(sys(tolic)?){SITE}+|sbp"),
    "diastolic_abp": re.compile(rf"{SITE}+(dias?(tolic)?|dbp|d)|(dias?(tolic)?){SITE}+|dbp"),
    "spo2": re.compile(r"(pleth)?(s[pa]|sat)o"),
    "respiratory_rate": re.compile(r"resp(irat(ory|ion))?(rate)?"),
}
COLUMNS = (*NAMES, "mean_abp")
BREATH_UNITS = {"rpm", "brpm", "breaths/min", *RATE_UNITS}  # without one, `RR` may be the interval between beats


def monitor_channels(outline: Record) -> dict[str, list[str]]:
    """For each column, the channels that give it. Columns without any are left out."""
    numerics = outline.only(Kind.NUMERIC).channels
    if not numerics:
        return {}
    letters = {channel.name: letters_of(channel.name) for channel in numerics}
    channels = {column: [name for name in letters if form.fullmatch(letters[name])] for column, form in NAMES.items()}
    channels["respiratory_rate"] += [
        channel.name
        for channel in numerics
        if letters[channel.name] == "rr" and plain_unit(channel.unit) in BREATH_UNITS
    ]
    means = pressure_channels(outline).trends
    channels["mean_abp"] = [channel.name for channel in numerics if channel.name in means and not is_assumed(channel)]
    return {column: names for column, names in channels.items() if names}


def numerics_columns(source: Source, channels: dict[str, list[str]], limits: Limits) -> Columns:
    """Medians over the same minutes as the trends. Of several channels, the first that has a value is used."""
    edges_s = minute_edges([source.start_s], [(max(limits[0], source.start_s), min(limits[1], source.end_s))])[0]
    stretch = view(source, limits[0] - MINUTE_S, limits[1] + MINUTE_S)
    columns = {"start_s": edges_s[:-1].numpy()}
    for column, names in channels.items():
        columns[column] = np.full(len(edges_s) - 1, np.nan)
        for name in names:
            columns[column] = np.where(np.isnan(columns[column]), _medians(stretch[name], edges_s), columns[column])
    return columns


def _medians(channel: Channel, edges_s: Tensor) -> np.ndarray:
    """Monitors write 0 or less where they have no value."""
    values = channel.samples.double() * mmhg_per(channel.unit)
    step_s = 1 / channel.fs
    # Time each sample at the middle of its step, or MIMIC's rate of 0.0166667 Hz would put it just before its minute.
    time_s = channel.start_s + step_s * torch.arange(len(values), dtype=torch.float64) + min(step_s, MINUTE_S) / 2
    return ByMinute(time_s, edges_s).median(values, (values > 0) & values.isfinite()).numpy()
