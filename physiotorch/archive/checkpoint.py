"""Keeps the results of a long record's parts on disk, so that they take no memory and survive a killed run."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from physiotorch.cache import Cache

FORMAT_VERSION = 2  # part of each file's name, so that files of another format are ignored


class Checkpoint:
    """A file for each batch, named after its inputs and its range of parts. Files of other inputs are ignored."""

    def __init__(self, folder: Path, made_from: str, types: Sequence[type]) -> None:
        self._cache = Cache(folder, ".pt", types)
        self._prefix = f"{FORMAT_VERSION}-{made_from}-"
        self._keys: list[str] = []
        self._count = 0

    def resume(self, parts: int) -> None:
        """Adopt the consecutive files from the first part on. The last batch is always redone, to finish the task."""
        limits = (key.removeprefix(self._prefix).split("-") for key in self._cache.keys(self._prefix))
        stops = {int(first): int(stop) for first, stop in limits}
        while stops.get(self._count, parts) < parts:
            self._add(stops[self._count])

    def extend(self, results: Sequence[Any]) -> None:
        stop = self._count + len(results)
        self._cache.write(self._key(stop), list(results))
        self._add(stop)

    def remove(self) -> None:
        shutil.rmtree(self._cache.folder, ignore_errors=True)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        for key in self._keys:
            yield from self._cache.read(key)

    def _key(self, stop: int) -> str:
        """The key for the parts from the first missing one up to `stop`."""
        return f"{self._prefix}{self._count}-{stop}"

    def _add(self, stop: int) -> None:
        self._keys.append(self._key(stop))
        self._count = stop
