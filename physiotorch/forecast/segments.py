"""Learning segments: every run of valid units in a recording."""

import math

import torch

from physiotorch.batching import Table
from physiotorch.forecast.bins import HYPOTENSION_MMHG, mean_bin, volatility
from physiotorch.forecast.series import MEAN, ROUNDING, aggregate, pressure_series
from physiotorch.records import RecordError, Source
from physiotorch.records.limits import MINUTE_S

SEGMENT_UNITS = 12  # the paper's four hours, in units of 20 minutes


def learning_segments(
    source: Source, unit_min: float, beat_mean: str, device: torch.device, length: int = SEGMENT_UNITS, stride: int = 1
) -> Table:
    """All runs of `length` valid units: `units` (segment, length, AGGREGATES), and what `most_volatile` needs."""
    unit_s = unit_min * MINUTE_S
    count = math.floor(source.duration_s / unit_s + ROUNDING)
    if count < length:
        given_min = source.duration_s / MINUTE_S
        raise RecordError(f"{source.name}: a segment takes {length * unit_min:g} min, got {given_min:g} min")

    candidates = pressure_series(source, source.start_s, source.end_s, beat_mean, device).values()
    series = max(candidates, key=lambda series: series.duration_s[series.valid].sum())
    units = aggregate(series, source.end_s, count, unit_s).unfold(0, length, stride).transpose(1, 2)

    # The units are counted back from the record's end.
    first_unit = stride * torch.arange(len(units), dtype=torch.float64)
    start_s = source.end_s - unit_s * (count - first_unit)[:, None]
    end_s = start_s + length * unit_s
    breaks_s = series.breaks_s()
    is_broken = ((breaks_s[:, 1] > start_s) & (breaks_s[:, 0] < end_s)).any(-1)

    valid = units[..., MEAN].isfinite().all(-1)
    # The record's count stands at its first segment alone, so that a sum over a subject's segments counts it once.
    low_beats = torch.zeros(int(valid.sum()), dtype=torch.long)
    low_beats[:1] = (series.valid & (series.mmhg < HYPOTENSION_MMHG)).sum()
    return {
        "units": units[valid],
        "volatility": volatility(mean_bin(units[valid, :, MEAN])),
        "low_beats": low_beats,
        "unbroken": ~is_broken[valid],
    }
