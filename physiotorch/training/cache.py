"""The feature cache: a file of rows for each record, and the table that joins them."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from rich.console import Console
from rich.progress import track

from physiotorch.batching import each_alone_on_failure
from physiotorch.cache import Cache
from physiotorch.devices import raise_if_of_the_machine
from physiotorch.files import digest
from physiotorch.inputs import open_input
from physiotorch.legacy.features import earlier_key
from physiotorch.ranks import Ranks
from physiotorch.records import Found, Record, Source, find_records
from physiotorch.records.errors import explain
from physiotorch.records.finding import fingerprint, without_lists
from physiotorch.records.layout import GivenLayout, load_layout
from physiotorch.records.lists.subjects import GivenSubjects, read_subjects
from physiotorch.records.subjects import subject_of
from physiotorch.training.examples import Examples
from physiotorch.training.table import MappedTable, count_rows, write_columns

FORMAT_VERSION = 2  # part of every file name, so raising it leaves the old files unused
RECORDS_AT_ONCE = 16  # computed in one batch; more are faster on a GPU, but take more memory
INDEX = "index"


class Entry(NamedTuple):
    name: str
    origin: Path | int  # a record's file, or the seed of a simulated one
    annotation: Any
    identity: str
    size: int
    key: str  # the name of its rows in the cache
    folder: Path | None  # the folder of records that it is from
    own_name: str  # its name within that folder


class Header(NamedTuple):
    """What is kept of a record beside its rows. The subject is derived on loading, so it never goes stale."""

    name: str
    comments: Sequence[str]
    duration_s: float

    @classmethod
    def of(cls, source: Source) -> "Header":
        return cls(source.name, [str(comment) for comment in source.comments], float(source.duration_s))

    def subject(self, entry: Entry) -> str:
        """Empty if it is unknown. Each simulated record is a separate subject."""
        outline = Record((), self.name, tuple(self.comments), 0, 0)
        if isinstance(entry.origin, Path):
            return subject_of(outline, "", entry.origin)
        return subject_of(outline, entry.name, None)


class FeatureCache:
    """`paths` are folders of records. None among them stands for `simulated` simulated records."""

    def __init__(
        self,
        folder: Path,
        examples: Examples,
        paths: Sequence[Path | None],
        simulated: int,
        subjects: GivenSubjects = None,
        layout: GivenLayout = None,
    ) -> None:
        self.folder = folder
        self.examples = examples
        self._subjects_table = subjects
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
        listed = read_subjects(subjects, records)
        self._subjects = {found.name: listed[found.path] for found in records if found.path in listed}

    def identity(self) -> str:
        """Changes with the records, their labels and their listed subjects."""
        return digest([entry.identity for entry in self.entries], *filter(None, [self._subjects]))

    def open(self, ranks: Ranks, device: torch.device) -> MappedTable:
        """The rows of all records. The ranks share the work on missing ones; a bad record is reported and left out."""
        missing = ranks.from_first(lambda: [entry for entry in self.entries if entry.key not in self._rows])
        for_this_rank = sorted(ranks.share([entry.size for entry in missing]))
        self._fill([missing[i] for i in for_this_rank], device, quiet=ranks.rank > 0)
        ranks.wait()
        return MappedTable(*ranks.from_first(self._join))

    def _entries(self, path: Path | None, simulated: int) -> list[Entry]:
        if path is None:
            return [self._entry(None, f"simulated-{seed}", seed) for seed in range(simulated)]
        if not (path.is_dir() and (found := without_lists(find_records(path), self._subjects_table))):
            raise ValueError(f"data.path must be a folder with records, got {path}")
        notes = self.examples.annotations(path, found)
        return [self._entry(path, item.name, item.path, note) for item, note in zip(found, notes, strict=True)]

    def _entry(self, folder: Path | None, name: str, origin: Path | int, annotation: Any = None) -> Entry:
        files = fingerprint(origin) if isinstance(origin, Path) else []
        content = files if isinstance(origin, Path) else origin
        identity = digest(name, content, annotation, *filter(None, [self._layout]))
        size = sum(size for _, size, _ in files)
        return Entry(name, origin, annotation, identity, size, self._key(identity), folder, name)

    def _key(self, identity: str) -> str:
        """The key changes with anything that a record's rows are made from, so stale rows are never found."""
        settings = repr(self.examples)
        return earlier_key(self._recipe, settings, identity) or digest(FORMAT_VERSION, self._recipe, settings, identity)

    def _fill(self, entries: Sequence[Entry], device: torch.device, quiet: bool) -> None:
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

    def _join(self) -> tuple[Any, ...]:
        """The arguments of the `MappedTable`."""
        entries = [entry for entry in self.entries if entry.key in self._rows]
        folder, index = self._index(entries)
        names = []
        subjects = []
        counts = []
        for entry, (count, fields) in zip(entries, index["records"], strict=True):
            header = Header(*fields)
            if entry.folder:
                self.examples.check(entry.folder, entry.own_name, entry.annotation, header.duration_s)
            if count:
                names.append(entry.name)
                subjects.append(self._subjects.get(entry.name) or header.subject(entry))
                counts.append(count)
        if not counts:
            raise ValueError(f"{self.described}: none of its {len(self.entries)} records gave an example to train on")
        return folder, index["columns"], names, subjects, counts

    def _index(self, entries: Sequence[Entry]) -> tuple[Path, dict[str, Any]]:
        """The joined table's folder and index. The index is written last, and marks the table as whole."""
        keys = [entry.key for entry in entries]
        folder = self.folder / "tables" / digest(FORMAT_VERSION, [self._rows.path(key).name for key in keys])
        joined = Cache(folder, ".json")
        if joined.get(INDEX) is None:
            columns = write_columns(folder, (self._rows.read(key)["table"] for key in keys))
            records = [(count_rows(stored["table"]), stored["header"]) for stored in map(self._rows.read, keys)]
            joined.write(INDEX, {"format_version": FORMAT_VERSION, "columns": columns, "records": records})
        return folder, joined.read(INDEX)

    def _compute(self, entries: Sequence[Entry], device: torch.device) -> list[dict[str, Any]]:
        sources, annotations = zip(*map(self._load, entries), strict=True)
        tables = self.examples.tables(sources, annotations, device)
        return [
            {"header": list(Header.of(source)), "table": {name: part.clone() for name, part in table.items()}}
            for source, table in zip(sources, tables, strict=True)
        ]

    def _load(self, entry: Entry) -> tuple[Source, Any]:
        if isinstance(entry.origin, Path):
            return open_input(entry.origin, "first_row", self._layout), entry.annotation
        return self.examples.simulate(entry.origin)
