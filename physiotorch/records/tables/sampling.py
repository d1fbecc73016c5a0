"""From the times of a table's rows to a sampling rate, and to each row's place: its sample index at that rate.

A step is the time from one row to the next. A tick is a distinct time, which several rows share if the clock is
coarser than the samples. A run is a stretch of rows without a gap.
"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ

DIGITS = 9  # times are compared to the nanosecond, which hides floating-point error
GAP_STEPS = 1.5  # a step is a gap from this many usual steps on: halfway to one lost row
ROUNDED_SHARE = 0.05  # double steps that are this common come from rounding, not from lost rows
STRAY_SAMPLES = 0.75  # how far a row may lie from its sample, on top of the clock's jitter

# Clocks that are coarser than the samples.
LEAST_ROWS_A_TICK = 20  # fewer rows at each tick could be one row for each channel
LEAST_REPEATS = 3  # fewer shared ticks are duplicated rows, not a coarse clock
NEAR_TICKS = 3  # the local tick length is estimated from this many ticks on either side
COARSE_GAP_STEPS = 2.5  # a tick is a gap if it is longer than this many local tick lengths

# Faulty clocks, which a given `fs` may overrule.
FITTING = 0.1  # `fs` must explain the clock's total duration to within this share
FAULTY_GAP_S = 2.0  # a real gap is longer than this
FAULTY_GAP_TICKS = 5  # and also longer than this many median ticks

# Trends that are logged whenever a value arrives.
UNEVEN_STEPS = 0.25  # a step is uneven if it is this far from a whole number of usual steps
UNEVEN_SHARE = 0.2  # a trend with more uneven steps than this has no rate of its own

LONG_REMEDY = "or if each row is one value of one channel, state long in a layout (--layout)"
TIME_REPEATS = (
    "the time repeats. Give each instant one row and each channel a column; "
    "or if the rows are evenly spaced and the clock is faulty, give the sampling rate (--fs); " + LONG_REMEDY
)


def regular_places(time_s: np.ndarray, lines: pd.Index, fs: float | None) -> tuple[float, np.ndarray]:
    """The sampling rate, and each row's sample index. `fs` is kept if it fits the times."""
    if len(time_s) < 2:
        raise ValueError(f"a sampling rate takes two rows or more, got {len(time_s)}")
    try:
        return _follow_clock(time_s, lines, fs)
    except ValueError:
        if fs is None or not _fits_without_gaps(time_s, fs):
            raise
        return fs, np.arange(len(time_s))


def fill_in(times: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray | None:
    """Interpolate the times of all `count` rows, if at most half of them have one and those lie on a line."""
    if len(rows) < 2 or 2 * len(rows) > count:
        return None
    step = (times[-1] - times[0]) / (rows[-1] - rows[0])
    line = times[0] + step * (np.arange(count) - rows[0])
    greatest_error = np.abs(line[rows] - times).max()
    return line if step > 0 and greatest_error <= step / 2 else None


def _fits_without_gaps(time_s: np.ndarray, fs: float) -> bool:
    """Whether the rows can be laid end to end at `fs`. That would close any gap and shift all that follows it."""
    ticks_s = np.diff(np.unique(time_s))
    if not len(ticks_s):
        return True
    has_gap = ticks_s.max() > max(FAULTY_GAP_S, FAULTY_GAP_TICKS * np.median(ticks_s))
    expected_rows = np.ptp(time_s) * fs
    return not has_gap and abs(expected_rows / len(time_s) - 1) < FITTING


def _follow_clock(time_s: np.ndarray, lines: pd.Index, fs: float | None) -> tuple[float, np.ndarray]:
    steps = np.diff(time_s)
    shortest_s = steps.min()
    longest_s = steps.max()
    is_perfect_clock = shortest_s > 0 and longest_s < min(shortest_s + 10.0**-DIGITS, 1 / SLOWEST_WAVEFORM_HZ)
    if is_perfect_clock:
        measured_hz = len(steps) / (time_s[-1] - time_s[0])
        return _nearest_rate(measured_hz, 0, fs), np.arange(len(time_s))

    steps.round(DIGITS, out=steps)
    if (steps < 0).any():
        raise ValueError(f"line {lines[1:][steps < 0][0]}: the time goes backwards. Sort the rows; {LONG_REMEDY}")
    if (steps == 0).any():
        if found := _between_ticks(time_s, fs) or _along_a_line(time_s, steps, fs):
            return found
        raise ValueError(f"line {lines[1:][steps == 0][0]}: {TIME_REPEATS}")

    usual_s = np.quantile(steps, 0.5, method="lower")
    if usual_s > 1 / SLOWEST_WAVEFORM_HZ:
        return _trend_places(time_s, steps, usual_s)

    # Rounded times may alternate between single and double steps. Then a double step is not a gap.
    is_rounded = np.mean(np.isclose(steps, 2 * usual_s)) > ROUNDED_SHARE and np.isclose(steps.min(), usual_s)
    gap_steps = GAP_STEPS + 1 if is_rounded else GAP_STEPS
    regular = steps < gap_steps * usual_s * (1 + 1e-6)
    jitter_s = np.ptp(steps[regular])
    run_count = 1 + np.sum(~regular)
    if _comes_in_bursts(steps, regular):
        # Give each row the time of its burst's first row, and treat those times as a coarse clock.
        burst_s = time_s[np.r_[True, ~regular]][np.r_[0, np.cumsum(~regular)]]
        if found := _along_a_line(burst_s, np.diff(burst_s), fs):
            return found
        raise ValueError(
            "its rows come in bursts, whose times are those of their arrival; give the sampling rate (--fs)"
        )
    regular_s = steps.sum(where=regular)
    measured_hz = regular.sum() / regular_s
    relative_error = jitter_s * np.sqrt(run_count) / regular_s  # each run's duration is uncertain by the jitter
    rate = _nearest_rate(measured_hz, relative_error, fs)
    del steps  # large in a long table

    # Each run starts at the sample nearest to its first time, and its rows are consecutive samples.
    run_starts = np.flatnonzero(np.r_[True, ~regular])
    run_offsets = np.rint(time_s[run_starts] * rate).astype(np.int64) - run_starts
    places = np.repeat(run_offsets, np.diff(run_starts, append=len(time_s)))
    places += np.arange(len(time_s))
    stray = abs(time_s * rate - places) > STRAY_SAMPLES + jitter_s * rate
    stray[1:] |= places[1:] <= places[:-1]
    if stray.any():
        raise ValueError(f"line {lines[stray][0]}: the times fit no one rate (about {rate:.4g} Hz); resample the table")
    return rate, places


def _trend_places(time_s: np.ndarray, steps: np.ndarray, usual_s: float) -> tuple[float, np.ndarray]:
    """A trend's rows may come a little early or late, so each goes to the nearest sample."""
    multiples = np.rint(steps / usual_s)
    if usual_s < 1 and np.mean(abs(steps / usual_s - multiples) > UNEVEN_STEPS) > UNEVEN_SHARE:
        return by_second(time_s)
    mean_step_s = steps[multiples >= 1].sum() / multiples.sum()
    tolerance_s = max(np.std(steps[multiples == 1]), 1e-6 * usual_s)
    step_s = _simplest(mean_step_s, tolerance_s)
    return 1 / step_s, np.rint(time_s / step_s).astype(np.int64)


def _nearest_rate(measured: float, relative_error: float, fs: float | None) -> float:
    """`fs` if it fits, or else the simplest rate that does."""
    tolerance = max(relative_error, measured * 10.0**-DIGITS)
    if fs and abs(fs / measured - 1) <= 2 * tolerance:
        return fs
    return _simplest(measured, measured * tolerance)


def _comes_in_bursts(steps: np.ndarray, regular: np.ndarray) -> bool:
    """Whether most of the time passes in many short gaps, as when a computer stamps wireless packets on arrival."""
    gaps_s = steps[~regular]
    short_s = gaps_s[gaps_s < FAULTY_GAP_S]
    return len(short_s) > 2 * NEAR_TICKS and short_s.sum() > steps[regular].sum()


def by_second(time_s: np.ndarray) -> tuple[float, np.ndarray]:
    """A 1 Hz grid, for values that are logged at irregular times."""
    return 1.0, np.floor(time_s).astype(np.int64)


def _between_ticks(time_s: np.ndarray, fs: float | None) -> tuple[float, np.ndarray] | None:
    """The rate and places for a coarse clock, such as whole seconds, with the same number of rows at each tick."""
    ticks_s, first_rows, row_counts = np.unique(time_s, return_index=True, return_counts=True)
    if len(ticks_s) <= 2:
        return None
    rows_per_tick = row_counts[1]  # the first and the last tick may be incomplete
    tick_s = np.diff(ticks_s).min()
    is_even = (row_counts[1:-1] == rows_per_tick).all() and row_counts.max() == rows_per_tick
    is_on_grid = np.abs(ticks_s / tick_s - np.rint(ticks_s / tick_s)).max() < 0.01
    rows_are_samples = rows_per_tick >= LEAST_ROWS_A_TICK or (fs and np.isclose(fs * tick_s, rows_per_tick))
    if not (is_even and is_on_grid and rows_are_samples):
        return None
    first_places = np.rint(ticks_s / tick_s).astype(np.int64) * rows_per_tick
    first_places[1:] -= rows_per_tick - row_counts[0]  # the recording may begin within the first tick
    places = np.repeat(first_places - first_rows, row_counts) + np.arange(len(time_s))
    return _simplest(rows_per_tick / tick_s, 1e-6), places


def _along_a_line(time_s: np.ndarray, steps: np.ndarray, fs: float | None) -> tuple[float, np.ndarray] | None:
    """The rate and places for times that were rounded, or are those of a packet.

    Time is regressed on the row number, with one slope for all runs and an intercept for each. The fit is accepted if
    every row lies within one tick of it.
    """
    _, tick_of_row, row_counts = np.unique(time_s, return_inverse=True, return_counts=True)
    ticks_s = steps[steps > 0]
    if len(ticks_s) < 2 * NEAR_TICKS or (row_counts > 1).sum() < LEAST_REPEATS:
        return None

    # The local tick length is the second longest nearby, since the longest may be a gap.
    local_tick_s = np.sort(sliding_window_view(np.pad(ticks_s, NEAR_TICKS, "reflect"), 2 * NEAR_TICKS + 1))[:, -2]
    run_of_row = np.r_[0, np.cumsum(ticks_s > COARSE_GAP_STEPS * local_tick_s)][tick_of_row]

    def run_means(values: np.ndarray) -> np.ndarray:
        return np.bincount(run_of_row, values) / np.bincount(run_of_row)

    row = np.arange(len(time_s))
    centered_row = row - run_means(row)[run_of_row]
    centered_s = time_s - run_means(time_s)[run_of_row]
    rate = (centered_row @ centered_row) / (centered_row @ centered_s)
    jitter_s = np.r_[local_tick_s, local_tick_s[-1]][tick_of_row]
    tolerance = rate * np.mean(jitter_s) / np.ptp(centered_s) / np.sqrt(len(ticks_s)) * 2
    rate = fs if fs and abs(fs - rate) <= 2 * tolerance else _simplest(rate, tolerance)
    if row_counts.max() < LEAST_ROWS_A_TICK and np.mean(row_counts > 1) > 0.9 and rate != fs:
        return None  # a few rows at every instant are as likely to be a row for each channel

    origin_s = run_means(time_s - row / rate)
    run_offsets = np.rint((origin_s - origin_s[0]) * rate).astype(np.int64)
    places = row + run_offsets[run_of_row]
    is_near_line = (np.abs(time_s - row / rate - origin_s[run_of_row]) <= jitter_s).all()
    if not (is_near_line and (np.diff(places) > 0).all()):
        return None
    # Only a tick that is longer than a sample explains why times repeat.
    samples_per_tick = np.median(jitter_s[row_counts[tick_of_row] > 1]) * rate
    return (rate, places) if samples_per_tick > 1.01 else None


def _simplest(value: float, tolerance: float) -> float:
    """The number with the fewest decimals within `tolerance` of `value`."""
    rounded = (round(float(value), decimals) for decimals in range(DIGITS))
    return next((candidate for candidate in rounded if candidate and abs(candidate - value) <= tolerance), float(value))
