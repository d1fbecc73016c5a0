"""The analysis of one record, or of a section of a long one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from physiotorch.analysis.trends import Kinds, Minutes, arrival_times, trend_columns
from physiotorch.beats import Beats
from physiotorch.lazy import lazy
from physiotorch.quality import Quality
from physiotorch.records.clock import Columns


@dataclass(frozen=True, repr=False)
class Analysis:
    """The beats, quality and trends of one record. They come from a single pass, so they agree with each other.

    Attributes:
        beats, quality, trends: as from `segment`, `assess` and `minute_trends`.
        usable: (channel, second) whether each channel of `beats` shows what the heart is doing.

    Examples:
        >>> import physiotorch as pt
        >>> analysis = pt.analyze(pt.simulate(60).record)
        >>> int(analysis.trends.beats.sum()) == len(analysis.beats)
        True
    """

    beats: Beats
    quality: Quality
    usable: np.ndarray
    kinds: Kinds
    origin_s: float  # the record's start, from which the minutes count
    # A section's limits, which are infinite at the record's two ends. Its beats and quality reach a span beyond them,
    # for the intervals that cross them.
    start_s: float
    end_s: float

    @lazy
    def trends(self) -> pd.DataFrame:
        return pd.DataFrame(self.trend_columns())

    @lazy
    def arrival_s(self) -> np.ndarray:
        """(pulse,) the pulse arrival times."""
        return arrival_times(self.kinds, self.beats, self.quality.pulse_columns)

    def trend_columns(self) -> Columns:
        minutes = Minutes(self.origin_s, self.beats.end_s, (self.start_s, self.end_s))
        return trend_columns(self.kinds, minutes, self.beats, self.quality, self.usable, self.arrival_s)

    def rows(self, table: Columns, seconds: str) -> Columns:
        """The rows of `table` whose time, in the column named by `seconds`, lies in this section."""
        inside = (table[seconds] >= self.start_s) & (table[seconds] < self.end_s)
        return table if inside.all() else {name: column[inside] for name, column in table.items()}

    def __repr__(self) -> str:
        return f"<Analysis: {self.beats!r}, {self.quality!r}, {len(self.trends)} minutes of trends>"
