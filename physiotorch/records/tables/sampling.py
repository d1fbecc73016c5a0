"""From the times of a table's rows to the samples of an even grid.

A step is the time from one row to the next. A tick is a reading of the clock, which several rows share if the clock is
coarser than the samples, or if they arrive together. A run is a stretch of rows without a gap.

Time is regressed on the row number, with one rate for all runs and a start for each. If the ticks only jitter around
that line, the rows are consecutive samples. If they wander off it, the samples are interpolated between the rows.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ

DIGITS = 9  # times are compared to the nanosecond, which hides floating-point error
GAP_TICKS = 1.5  # a tick ends in a gap from this many times what its rows take: halfway to one that is lost
BRIDGED_S = 0.1  # jitter may excuse this much more. The analysis bridges shorter gaps in any case
LONGEST_BURST_S = 2.0  # a device sends its samples more often than this
LEAST_BURSTS = 7  # fewer short gaps are no pattern
STRAY_SAMPLES = 0.75  # how far a row may lie from its sample, on top of the clock's jitter
FITTING = 0.1  # a given `fs` must explain a faulty clock's duration to within this share

LEAST_ROWS_A_TICK = 20  # fewer rows at each instant could be one row for each channel
LEAST_REPEATS = 3  # fewer shared times are duplicated rows, not a coarse clock

# Trends that are logged whenever a value arrives.
UNEVEN_STEPS = 0.25  # a step is uneven if it is this far from a whole number of usual steps
UNEVEN_SHARE = 0.2  # a trend with more uneven steps than this has no rate of its own

LONG_REMEDY = "or if each row is one value of one channel, state long in a layout (--layout)"
TIME_REPEATS = (
    "the time repeats. Give each instant one row and each channel a column; "
    "or if the rows are evenly spaced and the clock is faulty, give the sampling rate (--fs); " + LONG_REMEDY
)


class Grid(NamedTuple):
    """Where the rows lie among the samples, counted from the first row."""

    fs: float
    places: np.ndarray  # (row,) the index of its sample. They are floats if the rate wanders
    gaps: np.ndarray | None = None  # if the rate wanders, the rows that follow a gap

    def interpolated(self, values: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
        """The places and the samples at `fs / stride` of a column that fills one row in `stride`."""
        assert self.gaps is not None
        rows = np.flatnonzero(np.isfinite(values))
        places = self.places[rows] / stride
        is_break = (np.diff(rows) > stride) | (np.diff(self.gaps.searchsorted(rows, "right")) > 0)
        firsts = np.rint(places).astype(np.int64)
        counts = np.diff(firsts, append=firsts[-1] + 1)  # of the samples up to the next row
        counts = np.where(np.append(is_break, True), counts.clip(max=1), counts)
        samples = np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return samples, np.interp(samples, places, values[rows])


def grid_of(time_s: np.ndarray, lines: pd.Index, fs: float | None) -> Grid:
    """The grid of rows whose times begin at 0. `fs` is kept if it fits the times, and stands in for a faulty clock."""
    if len(time_s) < 2:
        raise ValueError(f"a sampling rate takes two rows or more, got {len(time_s)}")
    try:
        return _follow_clock(time_s, lines, fs)
    except ValueError:
        if fs is None or not _fits_without_gaps(time_s, fs):
            raise
        return Grid(fs, np.arange(len(time_s)))


def by_second(time_s: np.ndarray) -> Grid:
    """A 1 Hz grid, for values that are logged at irregular times."""
    return Grid(1.0, np.floor(time_s).astype(np.int64))


def _fits_without_gaps(time_s: np.ndarray, fs: float) -> bool:
    """Whether the rows can be laid end to end at `fs`. That would close any gap and shift all that follows it."""
    ticks_s = np.diff(np.unique(time_s))
    if not len(ticks_s):
        return True
    has_gap = ticks_s.max() > max(LONGEST_BURST_S, 5 * np.median(ticks_s))
    return not has_gap and abs(np.ptp(time_s) * fs / len(time_s) - 1) < FITTING


def _follow_clock(time_s: np.ndarray, lines: pd.Index, fs: float | None) -> Grid:
    steps_s = np.diff(time_s)
    shortest_s = steps_s.min()
    if shortest_s > 0 and steps_s.max() < min(shortest_s + 10.0**-DIGITS, 1 / SLOWEST_WAVEFORM_HZ):  # a perfect clock
        return Grid(_nearest_rate(len(steps_s) / time_s[-1], 0, fs), np.arange(len(time_s)))

    steps_s.round(DIGITS, out=steps_s)
    if (steps_s < 0).any():
        raise ValueError(f"line {lines[1:][steps_s < 0][0]}: the time goes backwards. Sort the rows; {LONG_REMEDY}")
    usual_s = np.quantile(steps_s, 0.5, method="lower")
    if steps_s.all() and usual_s > 1 / SLOWEST_WAVEFORM_HZ:
        return _trend_grid(time_s, steps_s, usual_s)

    # Rows that follow each other in less than half the mean step have arrived together.
    is_short = steps_s < LONGEST_BURST_S
    together_s = steps_s.sum(where=is_short) / max(is_short.sum(), 1) / 2
    if np.sum(is_short & (steps_s > together_s)) < LEAST_BURSTS:
        together_s = 0
    ticks = np.flatnonzero(np.r_[True, steps_s > together_s])
    repeats = np.flatnonzero(steps_s == 0) + 1
    del steps_s  # large in a long table

    grid = _fit(time_s, ticks, fs) if len(ticks) > (2 if len(repeats) else 1) else None
    is_confirmed = bool(grid and fs and math.isclose(grid.fs, fs, rel_tol=FITTING))
    if grid is None or (len(repeats) and not _explains_repeats(grid, time_s, is_confirmed)):
        raise ValueError(f"line {lines[repeats[0]]}: {TIME_REPEATS}")
    may_be_pieces = together_s / 5 < usual_s <= together_s  # of a faster wave, most of which is lost
    if grid.gaps is not None and may_be_pieces and not is_confirmed:
        raise ValueError("its rows come in bursts that fit no one rate; if none is lost, give the sampling rate (--fs)")
    return grid


def _trend_grid(time_s: np.ndarray, steps_s: np.ndarray, usual_s: float) -> Grid:
    """A trend's rows may come a little early or late, so each goes to the nearest sample."""
    multiples = np.rint(steps_s / usual_s)
    if usual_s < 1 and np.mean(abs(steps_s / usual_s - multiples) > UNEVEN_STEPS) > UNEVEN_SHARE:
        return by_second(time_s)
    mean_step_s = steps_s[multiples >= 1].sum() / multiples.sum()
    step_s = _simplest(mean_step_s, max(np.std(steps_s[multiples == 1]), 1e-6 * usual_s))
    return Grid(1 / step_s, np.rint(time_s / step_s).astype(np.int64))


def _gaps(time_s: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """The rows that follow a gap. `ticks` are the first rows of the ticks.

    After a loss, all rows are late for their numbers. With jitter, or if the logger was held up, only a few are.
    """
    ticks_s = np.diff(time_s[ticks]).astype(np.float32)
    row_counts = np.diff(ticks).astype(np.float32)
    usual_count = float(np.median(row_counts))
    row_s = np.median(np.repeat(ticks_s / row_counts, np.diff(ticks)))  # the time that a row usually takes
    lengths = ticks_s / (row_counts * row_s)
    slack_s = min(GAP_TICKS * _jitter(lengths, usual_count) * usual_count * row_s, BRIDGED_S)
    long = np.flatnonzero(lengths > GAP_TICKS)

    def late_s(*offsets: int) -> np.ndarray:
        rows = ticks.take(np.add.outer(offsets, long), mode="clip")
        return time_s[rows] - rows * np.float64(row_s)

    lost_s = late_s(1, 2, 3).min(axis=0) - late_s(-1, 0).max(axis=0)
    due_s = row_counts.take([long, long + 1], mode="clip").max(axis=0) * row_s
    # A tick of the usual length may lack a row or two by rounding.
    is_long = ticks_s > GAP_TICKS * np.median(ticks_s)
    before_gap = long[(lost_s > (GAP_TICKS - 1) * due_s + slack_s) & (is_long[long] | (lost_s > BRIDGED_S))]

    # A tick that lacks rows does not tell which. After a gap, they are taken to be its first ones.
    lacking = before_gap[~is_long[before_gap]]
    after_gap = lacking[np.isin(lacking - 1, [-1, *before_gap])]
    is_last = ~np.isin(after_gap + 1, before_gap)
    if np.sum(~is_last & (row_counts[after_gap] > 1)) >= LEAST_BURSTS:
        raise ValueError("its rate falls by a third or more, and its times are too coarse to tell if rows were lost")
    return ticks[np.setdiff1d(before_gap, after_gap[is_last]) + 1]


def _jitter(lengths: np.ndarray, usual_count: float) -> float:
    """How far the clock alone may lengthen a tick, as a share of it. `lengths` are relative to what the rows take.

    Jitter also shortens ticks, which no loss does. A clock that is rounded to about a row doubles some instead.
    """
    short, long = np.quantile(lengths, [0.05, 0.95], method="lower")
    is_rounded = usual_count <= 2 and np.allclose(lengths[:1000], np.rint(lengths[:1000]), atol=1e-3)
    return float(long - 1 if is_rounded else max(min(1 - short, long - 1), 0))


def _fit(time_s: np.ndarray, ticks: np.ndarray, fs: float | None) -> Grid:
    """The grid of a waveform. The arrays of a day take 86 MB each, so they are changed in place."""
    gaps = _gaps(time_s, ticks)
    bounds = np.r_[0, gaps, len(time_s)]
    ticks = _whole_ticks(ticks, bounds)
    firsts = ticks.searchsorted(bounds[:-1])
    tick_counts = np.diff(firsts, append=len(ticks))
    rate, jitter = _regress(ticks.astype(float), time_s[ticks], firsts, fs)

    late = time_s[ticks] * rate  # in samples, after the tick's row number
    late -= ticks
    starts = np.add.reduceat(late, firsts) / tick_counts
    offsets = np.maximum.accumulate(np.rint(starts - starts[0])).astype(np.int64)
    strays = abs(late - np.repeat(starts[0] + offsets, tick_counts)) > STRAY_SAMPLES + jitter
    if not (strays[2:] & strays[1:-1] & strays[:-2]).any():  # a tick or two may be held up
        del late
        return Grid(rate, np.repeat(offsets, np.diff(bounds)) + np.arange(len(time_s)))

    rows = np.arange(len(time_s))
    runs = zip(np.split(rows, gaps), np.split(ticks, firsts[1:]), np.split(late, firsts[1:]), strict=True)
    places = rows + np.concatenate([np.interp(*run) for run in runs])
    grid_hz = fs if fs and math.isclose(rate, fs, rel_tol=FITTING) else _simplest(rate, FITTING * rate)
    return Grid(grid_hz, np.maximum.accumulate(places - places[0]) * grid_hz / rate, gaps)


def _regress(rows: np.ndarray, times: np.ndarray, firsts: np.ndarray, fs: float | None) -> tuple[float, float]:
    """The rate of ticks whose runs begin at `firsts`, and their jitter in samples. Both arrays are overwritten."""
    counts = np.diff(firsts, append=len(rows))
    for values in (rows, times):
        values -= np.repeat(np.add.reduceat(values, firsts) / counts, counts)
    if not rows.any():
        raise ValueError("its times are too few for a sampling rate, so give one (--fs)")
    measured_hz = (rows @ rows) / (rows @ times)
    residuals = np.multiply(times, measured_hz, out=times)
    residuals -= rows
    # Any rate will do that drifts from the line, over the longest run, by no more than the ticks scatter around it.
    relative_error = 3 * math.sqrt(residuals @ residuals / len(rows)) / np.ptp(rows)
    changes = np.abs(np.diff(residuals), out=rows[1:])
    return _nearest_rate(measured_hz, relative_error, fs), np.quantile(changes, 0.99, overwrite_input=True)


def _whole_ticks(ticks: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Without the first tick of a run if it has fewer rows than the next: the run then began after its time."""
    ends = np.append(ticks, bounds[-1])
    firsts = ends.searchsorted(bounds)
    firsts = firsts[:-1][np.diff(firsts) > 1]
    partial = firsts[ends[firsts + 1] - ends[firsts] < ends[firsts + 2] - ends[firsts + 1]]
    return np.delete(ticks, partial) if len(partial) else ticks


def _explains_repeats(grid: Grid, time_s: np.ndarray, is_confirmed: bool) -> bool:
    """Whether rows share a time because of the clock, and not because they are duplicates or one for each channel."""
    ticks = np.flatnonzero(np.diff(time_s, prepend=-np.inf))
    row_counts = np.diff(ticks, append=len(time_s))
    if row_counts.max() < LEAST_ROWS_A_TICK and np.mean(row_counts > 1) > 0.9 and not is_confirmed:
        return False
    ticks_s = np.diff(time_s[ticks])
    usual_s = np.median(ticks_s)
    shared_count = np.sum(row_counts > 1)
    # Only the shared ticks count, since times with a fixed number of digits grow coarser as they grow.
    is_coarse = shared_count >= LEAST_REPEATS and np.median(ticks_s[row_counts[:-1] > 1]) * grid.fs > 1.01
    if grid.fs < SLOWEST_WAVEFORM_HZ:  # a trend is not interpolated, and each row must stay within its tick
        return bool(is_coarse and grid.gaps is None and np.ptp(grid.places - time_s * grid.fs) <= usual_s * grid.fs + 1)
    catches_up = ticks_s.min() <= usual_s / 2 or np.sum(ticks_s > GAP_TICKS * usual_s) >= shared_count
    return bool(is_coarse or catches_up)


def _nearest_rate(measured: float, relative_error: float, fs: float | None) -> float:
    """`fs` if it fits, or else the simplest rate that does."""
    tolerance = measured * max(relative_error, 10.0**-DIGITS)
    return fs if fs and abs(fs - measured) <= tolerance else _simplest(measured, tolerance)


def _simplest(value: float, tolerance: float) -> float:
    """The number with the fewest decimals within `tolerance` of `value`."""
    rounded = (round(float(value), decimals) for decimals in range(DIGITS))
    return next((candidate for candidate in rounded if candidate and abs(candidate - value) <= tolerance), float(value))
