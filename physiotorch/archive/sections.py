"""The results of a record's spans, joined a few hours at a time, so that memory does not grow with its length."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import pandas as pd

from physiotorch.beats import Beats
from physiotorch.beats.stitching import Piece, Stitcher, concatenate
from physiotorch.quality import WINDOW_S, PlainQuality
from physiotorch.quality.assessor import Graded, join_graded
from physiotorch.records import Source
from physiotorch.records.clock import Columns
from physiotorch.records.record import sample_at, start_time_of

SPANS = 64

Scored = tuple[Piece, list[Graded]]  # of one span


class Section(NamedTuple):
    """`beats` and `quality` reach a span further on either side, for the intervals and minutes that do."""

    start_s: float  # the first and the last are open
    end_s: float
    beats: Beats
    quality: PlainQuality

    def rows(self, table: Columns, seconds: str) -> Columns:
        """Those whose column `seconds` lies in the section."""
        own = (table[seconds] >= self.start_s) & (table[seconds] < self.end_s)
        return table if own.all() else {name: column[own] for name, column in table.items()}


def sections(
    source: Source, limits: Sequence[tuple[float, float]], results: Iterable[Scored], size: int | None = None
) -> Iterator[Section]:
    """Of `size` spans each. `results` is gone through twice."""
    stitcher, size = Stitcher(piece for piece, _ in results), size or SPANS
    spans = ((stitcher.take(piece, *own), graded) for (piece, graded), own in zip(results, limits, strict=True))
    held = deque(islice(spans, 1))
    for first in range(0, len(limits), size):
        held.extend(islice(spans, size))
        parts, graded = zip(*held, strict=True)
        beats = replace(concatenate(parts), start_time=start_time_of(source))
        window_s = source.start_s + WINDOW_S * sample_at(beats.start_s - source.start_s, 1 / WINDOW_S)
        start_s = limits[first][0] if first else -math.inf
        end_s = limits[first + size][0] if first + size < len(limits) else math.inf
        yield Section(start_s, end_s, beats, join_graded(graded, window_s, beats.start_time))
        held = deque(list(held)[-2:])


def join_stretches(parts: Sequence[tuple[float, float, Columns]], by: str) -> Columns:
    """Rows with `start_s` and `end_s`, from each section's limits and table. One that crosses a seam is one row."""
    if len(parts) == 1:
        return parts[0][2]
    tables = [pd.DataFrame(own)[(own["end_s"] > start_s) & (own["start_s"] < end_s)] for start_s, end_s, own in parts]
    table = pd.concat(tables).sort_values([by, "start_s"], ignore_index=True)
    reached_s = table.groupby(by).end_s.cummax().shift()
    stretch = ((table[by] != table[by].shift()) | (table.start_s > reached_s)).cumsum()
    joined = table.assign(end_s=table.end_s.groupby(stretch).transform("max"))[~stretch.duplicated()]
    return dict(joined.sort_values("start_s", kind="stable", ignore_index=True))
