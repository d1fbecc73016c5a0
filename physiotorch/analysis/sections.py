"""The analyses of a record's spans, joined a few hours at a time, so that memory does not grow with its length."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from physiotorch.analysis.spans import SpanAnalysis
from physiotorch.analysis.usable import usable_seconds, with_unusable
from physiotorch.beats import Beats
from physiotorch.beats.stitching import Stitcher, concatenate
from physiotorch.quality import PlainQuality
from physiotorch.quality.tables import join_graded
from physiotorch.records.clock import Columns
from physiotorch.signals.spans import Limits

SPANS = 64  # six hours


class Section(NamedTuple):
    """Part of a record's analysis. `beats` and `quality` extend a span beyond it, for intervals that cross its ends."""

    start_s: float  # infinite at the record's two ends
    end_s: float
    beats: Beats
    quality: PlainQuality
    usable: np.ndarray  # (channel, second) from the start of `beats`

    def rows(self, table: Columns, seconds: str) -> Columns:
        """The rows of `table` whose time, in the column named by `seconds`, lies in the section."""
        inside = (table[seconds] >= self.start_s) & (table[seconds] < self.end_s)
        return table if inside.all() else {name: column[inside] for name, column in table.items()}


def sections(
    limits: Sequence[Limits], results: Iterable[SpanAnalysis], start_time: datetime | None, size: int | None = None
) -> Iterator[Section]:
    """Join the spans into sections of `size` spans each. `results` is iterated twice."""
    size = size or SPANS
    stitcher = Stitcher((piece for piece, _ in results) if len(limits) > 1 else ())
    spans = ((stitcher.take(piece, *pair), graded) for (piece, graded), pair in zip(results, limits, strict=True))
    held = deque(islice(spans, 1))  # always one span ahead
    for first in range(0, len(limits), size):
        held.extend(islice(spans, size))
        parts, graded = zip(*held, strict=True)
        beats = replace(concatenate(parts), start_time=start_time)
        quality = join_graded(graded, beats.start_s, start_time)
        usable = usable_seconds(beats, quality)

        start_s = limits[first][0] if first else -math.inf
        end_s = limits[first + size][0] if first + size < len(limits) else math.inf
        yield Section(start_s, end_s, with_unusable(beats, usable), quality, usable)
        held = deque(list(held)[-2:])  # this section's last span, and the next one's first


def whole(limits: Sequence[Limits], results: Sequence[SpanAnalysis], start_time: datetime | None = None) -> Section:
    (section,) = sections(limits, results, start_time, len(limits))
    return section


def join_stretches(parts: Sequence[tuple[Limits, Columns]], by: str) -> Columns:
    """Join the sections' tables of stretches (`start_s`, `end_s`). A stretch that crosses a seam becomes one row."""
    if len(parts) == 1:
        return parts[0][1]
    tables = [
        pd.DataFrame(rows)[(rows["end_s"] > start_s) & (rows["start_s"] < end_s)] for (start_s, end_s), rows in parts
    ]
    table = pd.concat(tables).sort_values([by, "start_s"], ignore_index=True)
    reached_s = table.groupby(by).end_s.cummax().shift()
    starts_new = (table[by] != table[by].shift()) | (table.start_s > reached_s)
    stretch = starts_new.cumsum()
    joined = table.assign(end_s=table.end_s.groupby(stretch).transform("max"))[~stretch.duplicated()]
    return dict(joined.sort_values("start_s", kind="stable", ignore_index=True))
