"""The analysis of one record."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from physiotorch.analysis.tables import Extents, Joined, Trends
from physiotorch.beats import Beats
from physiotorch.beats import result as beats_result
from physiotorch.beats.episodes import atrial_rhythm
from physiotorch.lazy import lazy
from physiotorch.quality import Quality
from physiotorch.quality import result as quality_result
from physiotorch.records import Kind
from physiotorch.records.clock import Columns, timed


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
    derived: tuple[Columns, np.ndarray] | None = None  # the trends and arrival times, if its batch came with them

    @lazy
    def trends(self) -> pd.DataFrame:
        return pd.DataFrame(timed(self._derived[0], "start_s", self.beats.start_time))

    @property
    def arrival_s(self) -> np.ndarray:
        """(pulse,) the pulse arrival times."""
        return self._derived[1]

    @lazy
    def second_s(self) -> np.ndarray:
        """(second,) the middle of each second of `usable`. The last may be a partial one."""
        return beats_result.as_row(self.beats).second_s[0].numpy()

    @lazy
    def _derived(self) -> tuple[Columns, np.ndarray]:
        if self.derived:
            return self.derived
        beats, quality = beats_result.as_row(self.beats), quality_result.as_row(self.quality, self.beats.channels)
        extents = Extents.of([list(self.kinds.values())], len(self.kinds), [(self.beats.start_s, self.beats.end_s)])
        row = Joined(beats, quality, torch.from_numpy(self.usable)[None])
        return Trends.of(row, extents, atrial_rhythm(beats)).in_row(0, quality, self.kinds)

    def __repr__(self) -> str:
        return f"<Analysis: {self.beats!r}, {self.quality!r}, {len(self.trends)} minutes of trends>"
