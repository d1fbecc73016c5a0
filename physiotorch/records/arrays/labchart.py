"""LabChart's MATLAB export, which has all channels and blocks end to end in the vector `data`.

ADInstruments describes it in "How does MATLAB open exported data?". Its `firstsampleoffset` is a fraction of one
sample, and is not used.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from physiotorch.records.arrays.signals import Blocks, NamedArray
from physiotorch.records.limits import DAY_S
from physiotorch.records.times.numeric import numeric_start
from physiotorch.records.units import name_and_unit


def is_labchart(entries: Mapping[str, Any]) -> bool:
    return {"data", "datastart", "dataend", "samplerate", "titles"} <= set(entries)


def labchart_signals(entries: Mapping[str, Any]) -> list[NamedArray]:
    """A signal for each channel that has samples, and a further one for each other rate or unit that it has had."""
    titles = np.ravel(entries["titles"]).tolist() or [""]
    block_count = np.size(entries["datastart"]) // len(titles)

    def table(name: str, default: float = 0) -> np.ndarray:
        """An entry as (channel, block)."""
        values = np.ravel(entries.get(name, default))
        if values.size not in (1, len(titles) * block_count):
            raise ValueError(f"its {name} does not have a value for each of LabChart's channels in each block")
        return np.resize(values, (len(titles), block_count))

    firsts = table("datastart").astype(np.int64) - 1  # MATLAB counts from 1, and an empty channel starts at -1
    stops = table("dataend").astype(np.int64)
    rates = table("samplerate").astype(float)
    unit_texts = dict(enumerate(np.ravel(entries.get("unittext", [])).tolist(), 1))
    unit_numbers = table("unittextmap")
    scales = table("scaleunits", 1).astype(np.float32)  # only an export of 16-bit integers has these two
    offsets = table("scaleoffset").astype(np.float32)
    days = np.ravel(entries.get("blocktimes", 0))
    data = np.ravel(entries["data"])
    if len(days) != block_count:
        raise ValueError("it holds LabChart's blocks end to end, without the blocktimes that tell when each begins")
    if stops.max() > len(data):
        raise ValueError(f"truncated: its dataend reaches {stops.max()}, and its data has {len(data)} samples")

    is_held = (firsts >= 0) & (stops > firsts)
    first_day = min(days[is_held.any(axis=0)], default=0)
    start_time = numeric_start(float(first_day))
    signals = []
    for channel, title in enumerate(titles):
        name, unit_in_title = name_and_unit(title or f"signal {channel}")
        blocks_by_setting = defaultdict(list)
        for block in days.argsort():
            if is_held[channel, block]:
                unit = unit_texts.get(unit_numbers[channel, block], unit_in_title)
                blocks_by_setting[rates[channel, block], unit].append(block)
        for (fs, unit), blocks in blocks_by_setting.items():
            places = [(channel, block) for block in blocks]
            parts = [(data[firsts[at] : stops[at]] + offsets[at]) * scales[at] for at in places]
            timing = Blocks(np.array([len(part) for part in parts]), (days[blocks] - first_day) * DAY_S)
            values = np.concatenate(parts)
            signals.append(NamedArray("data", name, unit, values, float(fs), "samplerate", start_time, timing))
    return signals
