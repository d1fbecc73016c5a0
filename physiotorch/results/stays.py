"""Matches records of monitor numerics with their waveform records, so that no time is counted twice."""

from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from physiotorch.results.folder import Scored


class Stays:
    """MIMIC names a stay's numerics after its waveforms, plus an `n`. Other numerics are matched by subject and time.

    A waveform record is the host of such numerics, and they are its guests.
    """

    def __init__(self, waveforms: Sequence[Scored], numerics: Sequence[Scored]) -> None:
        self._by_name = {record.name: record for record in (*waveforms, *numerics)}
        self._waveforms_of = defaultdict(list)
        for record in waveforms:
            self._waveforms_of[record.subject].append(record)
        self._guests = defaultdict(list)
        for record in numerics:
            for host in self.hosts(record):
                self._guests[host.name].append(record)

    def guests(self, record: Scored) -> list[Scored]:
        """The records of numerics that may have minutes for it."""
        return self._guests.get(record.name, [])

    def namesake(self, numerics: Scored) -> Scored | None:
        """The record with the same name without the `n`. It gets all the minutes that no other record covers."""
        return self._by_name.get(numerics.name[:-1]) if numerics.name.endswith("n") else None

    def hosts(self, numerics: Scored) -> list[Scored]:
        """Its namesake, and then the waveform records of its subject that run at the same time."""
        namesake = self.namesake(numerics)
        timed = [record for record in self._waveforms_of.get(numerics.subject, []) if _overlap(record, numerics)]
        return [*filter(None, [namesake]), *(record for record in timed if record is not namesake)]


def lead_s(record: Scored, other: Scored) -> float:
    """The time of `other`'s second 0 on `record`'s axis. Without clocks, they are assumed to start together."""
    if pd.isna(record.start_time) or pd.isna(other.start_time):
        return 0.0
    return (other.start_time - record.start_time).total_seconds()


def _overlap(record: Scored, other: Scored) -> bool:
    has_clocks = not (pd.isna(record.start_time) or pd.isna(other.start_time))
    return has_clocks and -other.duration_s < lead_s(record, other) < record.duration_s
