"""Tables in which each channel has its own time column, such as `Time, ECG, Time, Pleth`.

A row of such a table is no instant, since the channels may differ in rate. It is therefore read as a long table.
"""

from collections.abc import Iterable, Iterator

import pandas as pd

from physiotorch.records.kinds import named_kind, split_camel_case, words_of
from physiotorch.records.layout import Layout, LongLayout
from physiotorch.records.tables.structure import Structure, cell_of, is_time
from physiotorch.records.times.numeric import unit_of_time

STACKED = LongLayout(variable="channel", value="value", unit="unit")  # the columns after the time


def clocks_of_channels(structure: Structure, layout: Layout) -> dict[int, int]:
    """The index of each channel's time column, by the channel's index. It is empty if they all share one."""
    if layout.time.columns or layout.long:
        return {}
    headings = [(_stem(name), unit) for name, unit in zip(structure.names, structure.units, strict=True)]
    stem, unit = headings[0]
    clocks = [j for j, heading in enumerate(headings) if heading == headings[0]]
    are_times = is_time(stem) or unit_of_time(unit) is not None
    clock_of = {j: max(clock for clock in clocks if clock < j) for j in range(len(headings)) if j not in clocks}
    if len(clocks) < 2 or not are_times or set(clock_of.values()) != set(clocks):
        return {}
    # The time of the last cuff reading, which stands in many rows, is no clock.
    has_repeats = any(_repeats(structure, clock) for clock in clocks[1:])
    return {} if has_repeats else clock_of


def stacked_structure(structure: Structure) -> Structure:
    """The columns of `stacked_blocks`."""
    return structure._replace(names=["time", *STACKED], units=[structure.units[0], "", "", ""], sample=[])


def stacked_blocks(
    blocks: Iterable[pd.DataFrame], structure: Structure, clock_of: dict[int, int]
) -> Iterator[pd.DataFrame]:
    """Yield each channel of each block as the rows of a long table. They keep their line numbers."""
    for cells in blocks:
        for j, clock in clock_of.items():
            filled = cells[cells[j].notna()]
            if len(filled):
                columns = [filled[clock], structure.labels[j], filled[j], structure.units[j] or None]
                yield pd.DataFrame(dict(enumerate(columns)))


def _stem(name: str) -> str:
    """The name without numbers and signals, so that `Time.1` and `ecg_time` both give `time`."""
    words = words_of(split_camel_case(name)).split()
    return " ".join(word for word in words if named_kind(word) is None)


def _repeats(structure: Structure, column: int) -> bool:
    """Whether at most half of the column's first cells are distinct."""
    cells = [cell for row in structure.sample if (cell := cell_of(row, column))]
    return 2 * len(set(cells)) <= len(cells)
