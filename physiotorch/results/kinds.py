"""The kinds of a record's channels, which its tables know only by name."""

import re
from collections.abc import Sequence

from physiotorch.records import Channel, Kind

DESCRIBED = re.compile(rf"(.+?) \(({'|'.join(Kind)})\)(?:; |$)", re.DOTALL)


def describe_channels(channels: Sequence[Channel]) -> str:
    """As a cell of summary.csv: "II (ecg); ART (abp)"."""
    return "; ".join(f"{channel.name} ({channel.kind})" for channel in channels)


def described_kinds(cell: str) -> dict[str, Kind]:
    return {name: Kind(kind) for name, kind in DESCRIBED.findall(cell)}
