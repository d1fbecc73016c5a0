"""The feature cache: a task's rows in a file for each record, and the memory-mapped table that joins them."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from physiotorch._version import __version__
from physiotorch.batching import Table, each_alone_on_failure
from physiotorch.cache import Cache
from physiotorch.devices import raise_if_of_the_machine
from physiotorch.files import atomically, digest
from physiotorch.inputs import open_input
from physiotorch.ranks import Ranks
from physiotorch.records import Found, Record, Source, find_records
from physiotorch.records.errors import explain
from physiotorch.records.finding import cache_key, fingerprint, without_lists
from physiotorch.records.layout import GivenLayout, load_layout
from physiotorch.records.lists.subjects import GivenSubjects, Subjects
from physiotorch.records.subjects import one_spelling, require_subjects, subject_of

ColumnTypes = dict[str, tuple[str, tuple[int, ...]]]  # for each column, its dtype and the shape of a row

RECORDS_AT_ONCE = 16  # computed in one batch; more are faster on a GPU, but take more memory
INDEX = "index"


class Examples:
    """Turns records into a task's rows. Its repr must state its settings, since the feature cache's keys use it."""

    classes: ClassVar[tuple[str, ...]] = ()  # what the values of the column `label` stand for, if there is one

    def recipe(self) -> dict[str, Any]:
        """What rows are made from, besides their record: the names of the `features`, and any `models` or `files`.

        Cached rows of another recipe are computed again.
        """
        raise NotImplementedError

    def annotations(self, folder: Path, records: Sequence[Found]) -> Sequence[Any]:
        """For each record, what the folder says about it, as plain values."""
        return [None] * len(records)

    def check(self, folder: Path, name: str, annotation: Any, duration_s: float) -> None:
        """Raise ValueError if the annotation does not fit its record, as when it lies past the end."""

    def simulate(self, seed: int) -> tuple[Record, Any]:
        """A record and its annotation."""
        raise NotImplementedError

    def tables(self, sources: Sequence[Source], annotations: Sequence[Any], device: torch.device) -> list[Table]:
        raise NotImplementedError


class MappedTable:
    """The rows of each record in turn: `counts[i]` rows of the record `names[i]`, whose subject is `subjects[i]`."""

    def __init__(
        self, folder: Path, types: ColumnTypes, names: list[str], subjects: list[str], counts: list[int]
    ) -> None:
        self.names = names
        self.subjects = one_spelling(subjects)
        self.counts = np.array(counts)
        self._ends = self.counts.cumsum()
        self._columns = {
            name: np.memmap(folder / f"{name}.bin", dtype, "r", shape=(sum(counts), *shape))
            for name, (dtype, shape) in types.items()
        }

    def column(self, name: str) -> torch.Tensor:
        return torch.from_numpy(np.array(self._columns[name]))

    def records_of(self, rows: np.ndarray) -> np.ndarray:
        """The index in `names` of each row's record."""
        return self._ends.searchsorted(rows, "right")

    def __getitem__(self, rows: np.ndarray) -> Table:
        columns = {name: np.array(column[rows]) for name, column in self._columns.items()}
        columns["record"] = self.records_of(rows)
        return {name: torch.from_numpy(column) for name, column in columns.items()}


def count_rows(table: Table) -> int:
    return len(next(iter(table.values())))


def write_columns(folder: Path, tables: Iterable[Table]) -> ColumnTypes:
    """Append the tables, one in memory at a time."""
    types: ColumnTypes = {}
    files = {}
    with ExitStack() as stack:
        for table in tables:
            for name, column in table.items():
                if name not in files:
                    partial = stack.enter_context(atomically(folder / f"{name}.bin"))
                    files[name] = stack.enter_context(partial.open("wb"))
                    types[name] = column.numpy().dtype.str, tuple(column.shape[1:])
                files[name].write(column.numpy().tobytes())
    return types


class CacheEntry(NamedTuple):
    name: str
    origin: Path | int  # a record's file, or the seed of a simulated one
    annotation: Any
    identity: str
    size: int
    key: str  # the name of its rows in the cache
    folder: Path | None  # the folder of records that it is from
    own_name: str  # its name within that folder


class FeatureCache:
    """`paths` are folders of records. None among them stands for `simulated` simulated records.

    With `holds_out`, a record of an unknown subject is refused as soon as it gives a row.
    """

    def __init__(
        self,
        folder: Path,
        examples: Examples,
        paths: Sequence[Path | None],
        simulated: int,
        subjects: GivenSubjects = None,
        layout: GivenLayout = None,
        holds_out: bool = False,
    ) -> None:
        self.folder = folder
        self.examples = examples
        self._subjects_table = subjects
        self._holds_out = holds_out
        self._layout = load_layout(layout)
        self._recipe = examples.recipe()
        self._rows = Cache(folder / "records", ".pt")
        self.described = ", ".join(str(path or "the simulated records") for path in paths)
        self.entries = [entry for path in paths for entry in self._entries(path, simulated)]
        if len(paths) > 1:  # two folders may use one name
            self.entries = [
                entry._replace(name=f"{entry.folder.name}/{entry.name}") if entry.folder else entry
                for entry in self.entries
            ]
        records = [Found(entry.origin, entry.name) for entry in self.entries if isinstance(entry.origin, Path)]
        self._subjects = Subjects(subjects, records)
        listed = self._subjects.listed
        self._listed = {found.name: listed[found.path] for found in records if found.path in listed}

    def identity(self) -> str:
        """Changes with the records, their labels and their listed subjects."""
        return digest([entry.identity for entry in self.entries], *filter(None, [self._listed]))

    def open(self, ranks: Ranks, device: torch.device) -> MappedTable:
        """The rows of all records. The ranks share the work on missing ones; a bad record is reported and left out."""
        missing = ranks.from_first(lambda: [entry for entry in self.entries if entry.key not in self._rows])
        for_this_rank = sorted(ranks.share([entry.size for entry in missing]))
        self._fill([missing[i] for i in for_this_rank], device, quiet=ranks.rank > 0)
        ranks.wait()
        return MappedTable(*ranks.from_first(self._join))

    def _entries(self, path: Path | None, simulated: int) -> list[CacheEntry]:
        if path is None:
            return [self._entry(None, f"simulated-{seed}", seed) for seed in range(simulated)]
        if not (path.is_dir() and (found := without_lists(find_records(path), self._subjects_table))):
            raise ValueError(f"data.path must be a folder with records, got {path}")
        notes = self.examples.annotations(path, found)
        return [self._entry(path, item.name, item.path, note) for item, note in zip(found, notes, strict=True)]

    def _entry(self, folder: Path | None, name: str, origin: Path | int, annotation: Any = None) -> CacheEntry:
        files = fingerprint(origin) if isinstance(origin, Path) else []
        content = files if isinstance(origin, Path) else origin
        identity = digest(name, content, annotation, *filter(None, [self._layout]))
        size = sum(size for _, size, _ in files)
        # The key changes with anything that a record's rows are made from, so stale rows are never found.
        source = cache_key(origin) if isinstance(origin, Path) else __version__
        key = digest(self._recipe, repr(self.examples), identity, source)
        return CacheEntry(name, origin, annotation, identity, size, key, folder, name)

    def _subject(self, entry: CacheEntry, stated: str) -> str:
        """Each simulated record is a separate subject."""
        if not isinstance(entry.origin, Path):
            return entry.name
        subject = self._subjects.of(entry.origin, stated)
        if self._holds_out and not subject:
            require_subjects([entry.name])
        return subject or entry.name

    def _fill(self, entries: Sequence[CacheEntry], device: torch.device, quiet: bool) -> None:
        groups = [entries[first : first + RECORDS_AT_ONCE] for first in range(0, len(entries), RECORDS_AT_ONCE)]
        console = Console(stderr=True)
        for group in track(groups, "Features", console=console, disable=quiet or not console.is_terminal):
            results = each_alone_on_failure(lambda entries: self._compute(entries, device), group)
            for entry, result in zip(group, results, strict=True):
                if isinstance(result, Exception):
                    raise_if_of_the_machine(result, entry.name)
                    print(f"left out: {explain(result, entry.origin)}", file=sys.stderr)
                    continue
                self._rows.write(entry.key, result)
                if count_rows(result["table"]):
                    self._subject(entry, result["subject"])  # may refuse, before the other records are computed

    def _join(self) -> tuple[Any, ...]:
        """The arguments of the `MappedTable`."""
        entries = [entry for entry in self.entries if entry.key in self._rows]
        folder, index = self._index(entries)
        names = []
        subjects = []
        counts = []
        for entry, (count, stated, duration_s) in zip(entries, index["records"], strict=True):
            if entry.folder:
                self.examples.check(entry.folder, entry.own_name, entry.annotation, duration_s)
            if count:
                names.append(entry.name)
                subjects.append(self._subject(entry, stated))
                counts.append(count)
        if not counts:
            raise ValueError(f"{self.described}: none of its {len(self.entries)} records gave an example to train on")
        return folder, index["columns"], names, subjects, counts

    def _index(self, entries: Sequence[CacheEntry]) -> tuple[Path, dict[str, Any]]:
        """The joined table's folder and index. The index is written last, and marks the table as whole."""
        keys = [entry.key for entry in entries]
        folder = self.folder / "tables" / digest(keys)
        joined = Cache(folder, ".json")
        if joined.get(INDEX) is None:
            columns = write_columns(folder, (self._rows.read(key)["table"] for key in keys))
            stored = map(self._rows.read, keys)
            records = [(count_rows(rows["table"]), rows["subject"], rows["duration_s"]) for rows in stored]
            joined.write(INDEX, {"columns": columns, "records": records})
        return folder, joined.read(INDEX)

    def _compute(self, entries: Sequence[CacheEntry], device: torch.device) -> list[dict[str, Any]]:
        sources, annotations = zip(*map(self._load, entries), strict=True)
        tables = self.examples.tables(sources, annotations, device)
        return [
            {
                "subject": subject_of(source, "", entry.origin) if isinstance(entry.origin, Path) else "",
                "duration_s": float(source.duration_s),
                "table": {name: part.clone() for name, part in table.items()},
            }
            for entry, source, table in zip(entries, sources, tables, strict=True)
        ]

    def _load(self, entry: CacheEntry) -> tuple[Source, Any]:
        if isinstance(entry.origin, Path):
            return open_input(entry.origin, "first_row", self._layout), entry.annotation
        return self.examples.simulate(entry.origin)
