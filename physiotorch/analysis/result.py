"""The analysis of one record."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from physiotorch.analysis.tables import Extents, Joined, minute_tables, wide_trends
from physiotorch.analysis.trends import arrival_times
from physiotorch.beats import Beats
from physiotorch.beats import result as beats_result
from physiotorch.beats.episodes import atrial_rhythm
from physiotorch.lazy import lazy
from physiotorch.quality import Quality
from physiotorch.quality import result as quality_result
from physiotorch.records import Kind
from physiotorch.records.clock import timed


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
    kinds: Mapping[str, Kind]  # of each channel of `beats`

    @lazy
    def trends(self) -> pd.DataFrame:
        row, extents = self._row
        arrival_s = arrival_times(row.beats, row.quality, extents.is_lead)
        tables = minute_tables(row, extents, atrial_rhythm(row.beats), arrival_s)
        by_minute, by_channel = ({name: column.numpy()[0] for name, column in table.items()} for table in tables)
        return pd.DataFrame(timed(wide_trends(by_minute, by_channel, self.kinds), "start_s", self.beats.start_time))

    @lazy
    def arrival_s(self) -> np.ndarray:
        """(pulse,) the pulse arrival times."""
        row, extents = self._row
        return arrival_times(row.beats, row.quality, extents.is_lead)[row.quality.onset_s < torch.inf].numpy()

    @lazy
    def second_s(self) -> np.ndarray:
        """(second,) the middle of each second of `usable`. The last may be a partial one."""
        return beats_result.as_row(self.beats).second_s[0].numpy()

    @property
    def _row(self) -> tuple[Joined, Extents]:
        beats, quality = beats_result.as_row(self.beats), quality_result.as_row(self.quality, self.beats.channels)
        limits = self.beats.start_s, self.beats.end_s
        extents = Extents.of([list(self.kinds.values())], len(self.kinds), [limits])
        return Joined(beats, quality, torch.from_numpy(self.usable)[None]), extents

    def __repr__(self) -> str:
        return f"<Analysis: {self.beats!r}, {self.quality!r}, {len(self.trends)} minutes of trends>"
