"""Recordings: in memory, on disk and simulated."""

from physiotorch.records.errors import RecordError
from physiotorch.records.finding import Found, find_records
from physiotorch.records.kinds import Kind
from physiotorch.records.reading import open_record, read
from physiotorch.records.record import Channel, Record, Source
from physiotorch.records.simulation.corruptions import Corruption, add_noise, corrupt
from physiotorch.records.simulation.patients import Simulation, simulate
from physiotorch.records.simulation.trends import simulate_trend
from physiotorch.records.wfdb.annotations import read_beat_times, write_beat_annotations

__all__ = [
    "Channel",
    "Corruption",
    "Found",
    "Kind",
    "Record",
    "RecordError",
    "Simulation",
    "Source",
    "add_noise",
    "corrupt",
    "find_records",
    "open_record",
    "read",
    "read_beat_times",
    "simulate",
    "simulate_trend",
    "write_beat_annotations",
]
