"""Examples on disk: a file for each record, then joined into columns that are mapped and need not fit in memory."""

import json
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from physiotorch.batching import Table, each_alone_on_failure
from physiotorch.files import atomically, digest
from physiotorch.records import Record, Source, find_records, open_record
from physiotorch.records.errors import explain
from physiotorch.records.finding import fingerprint
from physiotorch.records.subjects import subject_of

FORMAT_VERSION = 1  # part of every name, so raising it leaves the old files of all jobs unused
FIRST_REVISION = "0.1.0"  # that release put its own number into every name, and its files must still be found
RECORDS_AT_ONCE = 16
INDEX_FILE = "index.json"


class Examples(Protocol):
    """How a job makes rows of records. Its repr must state its settings, since that names its files.

    When its features change, a job sets the attribute `revision` to a new number, from 1 up. Its rows are then computed
    again, and those of the other jobs stay. It may be a property, where only some settings are affected; 0 is the same
    as none.
    """

    def annotations(self, folder: Path, names: Sequence[str]) -> Sequence[Any]:
        """For each record, what the folder says about it, as plain values."""

    def simulate(self, seed: int) -> tuple[Record, Any]:
        """A record and its annotation."""

    def tables(self, sources: Sequence[Source], annotations: Sequence[Any], device: torch.device) -> list[Table]: ...


class Entry(NamedTuple):
    name: str
    origin: Path | int  # a record's file, or the seed of a simulated one
    annotation: Any
    identity: str
    file: Path


class MappedTable:
    """Columns on disk. The rows are `counts[i]` of `subjects[i]` for each record in turn."""

    def __init__(self, folder: Path) -> None:
        index = json.loads((folder / INDEX_FILE).read_text())
        self.subjects, self.counts = index["subjects"], np.array(index["counts"])
        self._columns = {
            name: np.memmap(folder / f"{name}.bin", dtype, "r", shape=(self.counts.sum(), *shape))
            for name, (dtype, shape) in index["columns"].items()
        }

    def column(self, name: str) -> torch.Tensor:
        return torch.from_numpy(np.array(self._columns[name]))

    def __getitem__(self, rows: np.ndarray) -> Table:
        return {name: torch.from_numpy(np.array(column[rows])) for name, column in self._columns.items()}


class FeatureCache:
    def __init__(self, folder: Path, examples: Examples, path: Path | None, simulated: int) -> None:
        self.folder, self.examples, self.path = folder, examples, path
        revision = getattr(examples, "revision", 0) or FIRST_REVISION

        def entry(name: str, origin: Path | int, annotation: Any = None) -> Entry:
            content = fingerprint(origin) if isinstance(origin, Path) else origin
            identity = digest(name, content, annotation)
            key = digest(FORMAT_VERSION, revision, repr(examples), identity)
            return Entry(name, origin, annotation, identity, folder / "records" / f"{key}.pt")

        if path is None:
            self.entries = [entry(f"simulated-{seed}", seed) for seed in range(simulated)]
        elif path.is_dir() and (found := find_records(path)):
            annotations = examples.annotations(path, [item.name for item in found])
            self.entries = [entry(item.name, item.path, note) for item, note in zip(found, annotations, strict=True)]
        else:
            raise ValueError(f"data.path must be a folder with records, got {path}")

    def identity(self) -> str:
        """Changes with the records and their labels."""
        return digest([entry.identity for entry in self.entries])

    def fill(self, rank: int, ranks: int, device: torch.device) -> None:
        """Compute this rank's share of the missing files. A bad record is reported and left out."""
        missing = [entry for entry in self.entries[rank::ranks] if not entry.file.exists()]
        groups = [missing[first : first + RECORDS_AT_ONCE] for first in range(0, len(missing), RECORDS_AT_ONCE)]
        console = Console(stderr=True)
        for group in track(groups, "Features", console=console, disable=rank > 0 or not console.is_terminal):
            results = each_alone_on_failure(lambda entries: self._compute(entries, device), group)
            for entry, result in zip(group, results, strict=True):
                if isinstance(result, Exception):
                    print(f"left out: {explain(result, entry.origin)}", file=sys.stderr)
                    continue
                with atomically(entry.file) as partial, partial.open("wb") as file:
                    torch.save(result, file)

    def join(self) -> None:
        """Append the records' rows to a file for each column. The index comes last and marks the whole as complete."""
        folder, files = self._joined()
        if (folder / INDEX_FILE).exists():
            return
        index: dict[str, Any] = {"format_version": FORMAT_VERSION, "subjects": [], "counts": [], "columns": {}}
        with ExitStack() as stack:
            outputs = {}
            for file in files:
                stored = torch.load(file, weights_only=True)
                columns = {name: column.numpy() for name, column in stored["table"].items()}
                if count := len(next(iter(columns.values()))):
                    index["subjects"].append(stored["subject"])
                    index["counts"].append(count)
                for name, column in columns.items():
                    if name not in outputs:
                        partial = stack.enter_context(atomically(folder / f"{name}.bin"))
                        outputs[name] = stack.enter_context(partial.open("wb"))
                        index["columns"][name] = column.dtype.str, column.shape[1:]
                    outputs[name].write(column.tobytes())
        if not index["counts"]:
            raise ValueError(f"{self.path}: none of its {len(self.entries)} records gave an example to train on")
        with atomically(folder / INDEX_FILE) as partial:
            partial.write_text(json.dumps(index))

    def open(self) -> MappedTable:
        return MappedTable(self._joined()[0])

    def _joined(self) -> tuple[Path, list[Path]]:
        files = [entry.file for entry in self.entries if entry.file.exists()]
        return self.folder / "tables" / digest([file.name for file in files]), files

    def _compute(self, entries: Sequence[Entry], device: torch.device) -> list[dict[str, Any]]:
        sources, annotations = zip(*map(self._load, entries), strict=True)
        tables = self.examples.tables(sources, annotations, device)
        return [
            {"subject": subject_of(source, entry.name), "table": {name: part.clone() for name, part in table.items()}}
            for entry, source, table in zip(entries, sources, tables, strict=True)
        ]

    def _load(self, entry: Entry) -> tuple[Source, Any]:
        if isinstance(entry.origin, Path):
            return open_record(entry.origin), entry.annotation
        return self.examples.simulate(entry.origin)
