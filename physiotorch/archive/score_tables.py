"""The flat tables of a batch on the host: with text for their numbers, and cut into each record's own."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from physiotorch.analysis.spans import SpanResult
from physiotorch.analysis.tables import EVERYTHING, wide_trends
from physiotorch.analysis.trends import TYPE_COUNTS
from physiotorch.batching import Table
from physiotorch.beats.episodes import RHYTHMS
from physiotorch.beats.rows import MESSAGES, STRETCH_KINDS, TYPE_NAMES
from physiotorch.quality.grading import FAULT_NAMES
from physiotorch.quality.indices import GRADES
from physiotorch.quality.result import pulse_columns
from physiotorch.records.clock import Columns
from physiotorch.signals.spans import Limits

LABELS = {"type": TYPE_NAMES, "grade": GRADES, "fault": FAULT_NAMES, "kind": STRETCH_KINDS, "rhythm": RHYTHMS}


class ScoreTables:
    """Of whole records, or of the part of a long one within `limits`.

    Args:
        tables: from `derive_tables`.
        spans: any span of each record, for its channels.
    """

    def __init__(
        self, tables: Mapping[str, Table], spans: Sequence[SpanResult], limits: Limits | None = EVERYTHING
    ) -> None:
        self.limits = limits  # None if it has only the tables of a long record's whole course
        self._kinds = [dict(zip(span.channels, span.kinds, strict=True)) for span in spans]
        numbers = {name: i for i, name in enumerate(dict.fromkeys(name for span in spans for name in span.channels))}
        self._names = tuple(numbers)
        self._name_numbers = np.array([numbers[name] for span in spans for name in span.channels], np.int32)
        self._channel_counts = np.array([len(span.channels) for span in spans])
        self._tables = {name: self._labeled(table) for name, table in tables.items()}
        rows = np.arange(len(spans) + 1)
        self._edges = {name: table["record"].searchsorted(rows).tolist() for name, table in self._tables.items()}

    def summary(self, row: int) -> dict[str, Any]:
        cells = {name: column[row].item() for name, column in self._tables["summary"].items() if name != "record"}
        return cells | {"message": MESSAGES[cells["message"]]}

    def of_record(self, row: int) -> dict[str, Columns]:
        """The tables of one record's files, in which a channel has columns of its own."""
        kinds = self._kinds[row]
        tables = {}
        for name, table in self._tables.items():
            rows = slice(*self._edges[name][row : row + 2])
            tables[name] = {key: column[rows] for key, column in table.items() if key != "record"}
        tables.pop("summary", None)
        if "beats" in tables:
            weights = {f"weight_{name}": tables["beats"]["weights"][:, i] for i, name in enumerate(kinds)}
            tables["beats"] = _with_columns(tables["beats"], "weights", weights)
            shape = len(kinds), len(tables["trends"]["start_s"])
            by_channel = tables.pop("channel_trends")
            by_channel = {name: column.reshape(shape) for name, column in by_channel.items() if name != "channel"}
            tables["trends"] = wide_trends(tables["trends"], by_channel, kinds)
        return tables

    def of_dataset(self, records: Sequence[int]) -> dict[str, Columns]:
        """The tables with the same columns for any channels. `records` has the number that each row's record gets."""
        tables = {name: dict(table) for name, table in self._tables.items() if name not in ("annotations", "summary")}
        if beats := tables.get("beats"):
            counts = self._channel_counts[beats["record"]]
            weights = beats["weights"][np.arange(beats["weights"].shape[1]) < counts[:, None]]
            beats["weights"] = pa.ListArray.from_arrays(np.r_[0, counts.cumsum()].astype(np.int32), weights)
            trends = tables["trends"]
            trends |= {name: pa.array(trends[name], from_pandas=True).cast(pa.int64()) for name in TYPE_COUNTS}
        numbers = np.array(records)
        return {name: table | {"record": numbers[table["record"]]} for name, table in tables.items()}

    def _labeled(self, table: Table) -> Columns:
        columns: Columns = {name: column.numpy() for name, column in table.items()}
        if "measures" in columns:
            columns = _with_columns(columns, "measures", pulse_columns(columns["measures"]))
        if "channel" in columns:
            first = self._channel_counts.cumsum() - self._channel_counts
            columns["channel"] = _text(self._name_numbers[first[columns["record"]] + columns["channel"]], self._names)
        return columns | {name: _text(columns[name], names) for name, names in LABELS.items() if name in columns}


def _with_columns(table: Columns, old: str, new: Columns) -> Columns:
    """`table` with the `new` columns in the place of the `old` one."""
    return {
        key: value for name, column in table.items() for key, value in (new if name == old else {name: column}).items()
    }


def _text(numbers: np.ndarray, names: tuple[str, ...]) -> pd.Categorical:
    return pd.Categorical.from_codes(numbers, dtype=_categories(names), validate=False)


@lru_cache
def _categories(names: tuple[str, ...]) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(names, dtype=object))
