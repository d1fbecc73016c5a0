"""From the times of a table's rows to a sampling rate and each row's place at that rate."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ

GAP_STEPS = 1.5
ROUNDED_SHARE = 0.05  # double steps that are this common come of rounding, not of lost rows
STRAY_SAMPLES = 0.75
LEAST_ROWS_A_TICK = 20
DIGITS = 9
LEAST_REPEATS, NEAR_TICKS, COARSE_GAP_STEPS = 3, 3, 2.5
FITTING = 0.1  # `fs` overrules a faulty clock whose whole length it gives to within this share
FAULTY_GAP_S, FAULTY_GAP_TICKS = 2.0, 5
UNEVEN_STEPS, UNEVEN_SHARE = 0.25, 0.2  # a trend with so many rows so far from its usual step has none
LONG_REMEDY = "or if each row is one value of one channel, state long in a layout (--layout)"
TIME_REPEATS = (
    "the time repeats. Give each instant one row and each channel a column; "
    "or if the rows are evenly spaced and the clock is faulty, give the sampling rate (--fs); " + LONG_REMEDY
)


def regular_places(time_s: np.ndarray, lines: pd.Index, fs: float | None) -> tuple[float, np.ndarray]:
    """The rate, and the sample that each row is. `fs` is kept if it fits the times."""
    if len(time_s) < 2:
        raise ValueError(f"a sampling rate takes two rows or more, got {len(time_s)}")
    try:
        return _follow_clock(time_s, lines, fs)
    except ValueError:
        if fs is None or not _fits_without_gaps(time_s, fs):
            raise
        return fs, np.arange(len(time_s))


def fill_in(times: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray | None:
    """The times of all `count` rows, if only a few `rows` have one and those lie on a line."""
    if len(rows) < 2 or 2 * len(rows) > count:
        return None
    step = (times[-1] - times[0]) / (rows[-1] - rows[0])
    line = times[0] + step * (np.arange(count) - rows[0])
    return line if step > 0 and np.abs(line[rows] - times).max() <= step / 2 else None


def _fits_without_gaps(time_s: np.ndarray, fs: float) -> bool:
    """Rows that are laid end to end would close a gap, and move all that follows it."""
    ticks_s = np.diff(np.unique(time_s))
    if not len(ticks_s):
        return True
    has_gap = ticks_s.max() > max(FAULTY_GAP_S, FAULTY_GAP_TICKS * np.median(ticks_s))
    return not has_gap and abs(np.ptp(time_s) * fs / len(time_s) - 1) < FITTING


def _follow_clock(time_s: np.ndarray, lines: pd.Index, fs: float | None) -> tuple[float, np.ndarray]:
    steps = np.diff(time_s)
    shortest_s, longest_s = steps.min(), steps.max()
    if shortest_s > 0 and longest_s < min(shortest_s + 10.0**-DIGITS, 1 / SLOWEST_WAVEFORM_HZ):  # a perfect clock
        return _nearest_rate(len(steps) / (time_s[-1] - time_s[0]), 0, fs), np.arange(len(time_s))
    steps.round(DIGITS, out=steps)
    if (steps < 0).any():
        raise ValueError(f"line {lines[1:][steps < 0][0]}: the time goes backwards. Sort the rows; {LONG_REMEDY}")
    if (steps == 0).any():
        if found := _between_ticks(time_s, fs) or _along_a_line(time_s, steps, fs):
            return found
        raise ValueError(f"line {lines[1:][steps == 0][0]}: {TIME_REPEATS}")

    usual = np.quantile(steps, 0.5, method="lower")
    if usual > 1 / SLOWEST_WAVEFORM_HZ:  # a trend's rows may come a little early or late
        whole = np.rint(steps / usual)
        if usual < 1 and np.mean(abs(steps / usual - whole) > UNEVEN_STEPS) > UNEVEN_SHARE:
            return by_second(time_s)
        step_s = _simplest(steps[whole >= 1].sum() / whole.sum(), max(np.std(steps[whole == 1]), 1e-6 * usual))
        return 1 / step_s, np.rint(time_s / step_s).astype(np.int64)

    doubled = np.mean(np.isclose(steps, 2 * usual)) > ROUNDED_SHARE and np.isclose(steps.min(), usual)
    regular = steps < (GAP_STEPS + doubled) * usual * (1 + 1e-6)
    jitter_s, runs = np.ptp(steps[regular]), 1 + np.sum(~regular)
    if _comes_in_bursts(steps, regular):
        burst_s = time_s[np.r_[True, ~regular]][np.r_[0, np.cumsum(~regular)]]
        if found := _along_a_line(burst_s, np.diff(burst_s), fs):
            return found
        raise ValueError(
            "its rows come in bursts, whose times are those of their arrival; give the sampling rate (--fs)"
        )
    regular_s = steps.sum(where=regular)
    rate = _nearest_rate(regular.sum() / regular_s, jitter_s * np.sqrt(runs) / regular_s, fs)
    del steps  # of a long table, each of these arrays is large

    run_starts = np.flatnonzero(np.r_[True, ~regular])
    run_offsets = np.rint(time_s[run_starts] * rate).astype(np.int64) - run_starts
    places = np.repeat(run_offsets, np.diff(run_starts, append=len(time_s)))
    places += np.arange(len(time_s))
    stray = abs(time_s * rate - places) > STRAY_SAMPLES + jitter_s * rate
    stray[1:] |= places[1:] <= places[:-1]
    if stray.any():
        raise ValueError(f"line {lines[stray][0]}: the times fit no one rate (about {rate:.4g} Hz); resample the table")
    return rate, places


def _nearest_rate(measured: float, relative_error: float, fs: float | None) -> float:
    """`fs` if it fits, or else the simplest rate that does."""
    tolerance = max(relative_error, measured * 10.0**-DIGITS)
    return fs if fs and abs(fs / measured - 1) <= 2 * tolerance else _simplest(measured, measured * tolerance)


def _comes_in_bursts(steps: np.ndarray, regular: np.ndarray) -> bool:
    """Whether most of the time passes in many short gaps, as it does where a computer stamps what a radio sends."""
    gaps_s = steps[~regular]
    short_s = gaps_s[gaps_s < FAULTY_GAP_S]
    return len(short_s) > 2 * NEAR_TICKS and short_s.sum() > steps[regular].sum()


def by_second(time_s: np.ndarray) -> tuple[float, np.ndarray]:
    """For numbers that are logged whenever they come."""
    return 1.0, np.floor(time_s).astype(np.int64)


def _between_ticks(time_s: np.ndarray, fs: float | None) -> tuple[float, np.ndarray] | None:
    """Times that are coarser than the samples, such as whole seconds: the same number of rows shares each."""
    ticks_s, first, counts = np.unique(time_s, return_index=True, return_counts=True)
    if len(ticks_s) <= 2:
        return None
    rows, tick_s = counts[1], np.diff(ticks_s).min()
    even = (counts[1:-1] == rows).all() and counts.max() == rows
    on_ticks = np.abs(ticks_s / tick_s - np.rint(ticks_s / tick_s)).max() < 0.01
    if not (even and on_ticks and (rows >= LEAST_ROWS_A_TICK or (fs and np.isclose(fs * tick_s, rows)))):
        return None
    starts = np.rint(ticks_s / tick_s).astype(np.int64) * rows
    starts[1:] -= rows - counts[0]
    return _simplest(rows / tick_s, 1e-6), np.repeat(starts - first, counts) + np.arange(len(time_s))


def _along_a_line(time_s: np.ndarray, steps: np.ndarray, fs: float | None) -> tuple[float, np.ndarray] | None:
    """Times that were rounded, or are those of a packet: between gaps, each is within one tick of an even rate."""
    _, tick, counts = np.unique(time_s, return_inverse=True, return_counts=True)
    ticks_s = steps[steps > 0]
    if len(ticks_s) < 2 * NEAR_TICKS or (counts > 1).sum() < LEAST_REPEATS:
        return None
    around_s = np.sort(sliding_window_view(np.pad(ticks_s, NEAR_TICKS, "reflect"), 2 * NEAR_TICKS + 1))[:, -2]
    run = np.r_[0, np.cumsum(ticks_s > COARSE_GAP_STEPS * around_s)][tick]
    row = np.arange(len(time_s))
    centred_row, centred_s = (own - (np.bincount(run, own) / np.bincount(run))[run] for own in (row, time_s))
    rate = (centred_row @ centred_row) / (centred_row @ centred_s)
    jitter_s = np.r_[around_s, around_s[-1]][tick]
    tolerance = rate * np.mean(jitter_s) / np.ptp(centred_s) / np.sqrt(len(ticks_s)) * 2
    rate = fs if fs and abs(fs - rate) <= 2 * tolerance else _simplest(rate, tolerance)
    if counts.max() < LEAST_ROWS_A_TICK and np.mean(counts > 1) > 0.9 and rate != fs:
        return None  # a few rows at every instant are as likely to be a row for each channel
    origin_s = np.bincount(run, time_s - row / rate) / np.bincount(run)
    places = row + np.rint((origin_s - origin_s[0]) * rate).astype(np.int64)[run]
    fits = (np.abs(time_s - row / rate - origin_s[run]) <= jitter_s).all() and (np.diff(places) > 0).all()
    return (rate, places) if fits and np.median(jitter_s[counts[tick] > 1]) * rate > 1.01 else None


def _simplest(value: float, tolerance: float) -> float:
    """The number with the fewest decimals within `tolerance` of `value`."""
    rounded = (round(float(value), decimals) for decimals in range(DIGITS))
    return next((own for own in rounded if own and abs(own - value) <= tolerance), float(value))
