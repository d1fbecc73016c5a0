"""How a task makes rows of records."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch

from physiotorch.batching import Table
from physiotorch.records import Found, Record, Source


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
