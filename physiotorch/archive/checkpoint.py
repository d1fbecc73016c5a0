"""The results of a long record's parts, on disk: they take no memory, and outlive a run that is killed."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from physiotorch.files import atomically

FORMAT_VERSION = 1


class Checkpoint:
    """A file for each batch, named by what it was made from and by its parts. Any other is computed again."""

    def __init__(self, folder: Path, made_from: str, types: Sequence[type]) -> None:
        self._folder, self._prefix, self._types = folder, f"{FORMAT_VERSION}-{made_from}", list(types)
        self._files: list[Path] = []
        self._count = 0

    def resume(self, parts: int) -> None:
        """Take up the files that follow one another from the first part on, but never the last, which ends the work."""
        ends = {}
        for file in self._folder.glob(f"{self._prefix}-*.pt"):
            first, stop = map(int, file.stem.split("-")[-2:])
            ends[first] = stop, file
        while self._count in ends and ends[self._count][0] < parts:
            self._count, file = ends[self._count]
            self._files.append(file)

    def extend(self, results: Sequence[Any]) -> None:
        file = self._folder / f"{self._prefix}-{self._count}-{self._count + len(results)}.pt"
        with atomically(file) as partial, partial.open("wb") as opened:
            torch.save(list(results), opened)
        self._files.append(file)
        self._count += len(results)

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        for file in self._files:
            with torch.serialization.safe_globals(self._types):  # type: ignore[arg-type]
                results = torch.load(file, weights_only=True)
            yield from results
