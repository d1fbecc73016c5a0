"""The kinds of a record's channels, which its tables know only by name."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from physiotorch.records import Channel, Kind
from physiotorch.records.kinds import named_kind

DESCRIBED = re.compile(rf"(.+?) \(({'|'.join(Kind)})\)(?:; |$)", re.DOTALL)


def describe_channels(channels: Sequence[Channel]) -> str:
    """As a cell of summary.csv: "II (ecg); ART (abp)"."""
    return "; ".join(f"{channel.name} ({channel.kind})" for channel in channels)


def described_kinds(cell: str) -> dict[str, Kind]:
    return {name: Kind(kind) for name, kind in DESCRIBED.findall(cell)}


def implied_kinds(beat_columns: Iterable[str], pulses: pd.DataFrame, windows: pd.DataFrame) -> dict[str, Kind]:
    """For the releases before 0.3.0, whose summary does not describe the channels.

    Only PPG and arterial channels are graded, and of those only the arterial ones have pressures.
    """
    has_pressures = pulses.systolic.notna().groupby(pulses.channel).any()
    graded = set(windows.channel)
    kinds = {}
    for name in (column.removeprefix("weight_") for column in beat_columns if column.startswith("weight_")):
        if name in has_pressures.index:
            kinds[name] = Kind.ABP if has_pressures[name] else Kind.PPG
        elif name in graded:
            kinds[name] = Kind.ABP if named_kind(name) is Kind.ABP else Kind.PPG
        else:
            named = named_kind(name)
            kinds[name] = named if named in (Kind.ABP, Kind.PPG, Kind.PRESSURE) else Kind.ECG
    return kinds
