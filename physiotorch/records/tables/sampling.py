"""From the times of a table's rows to a sampling rate and each row's place at that rate."""

import numpy as np

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ

GAP_STEPS = 1.5
ROUNDED_SHARE = 0.05  # double steps that are this common come of rounding, not of lost rows
STRAY_SAMPLES = 0.75
LEAST_ROWS_A_TICK = 20
DIGITS = 9


def regular_places(time_s: np.ndarray, lines: np.ndarray, fs: float | None) -> tuple[float, np.ndarray]:
    """The rate, and the sample that each row is. `fs` is kept if it fits the times."""
    if len(time_s) < 2:
        raise ValueError(f"a sampling rate takes two rows or more, got {len(time_s)}")
    steps = np.diff(time_s).round(DIGITS)
    if (steps < 0).any():
        raise ValueError(f"line {lines[1:][steps < 0][0]}: the time goes backwards")
    if (steps == 0).any():
        return _between_ticks(time_s, lines, steps, fs)

    usual = np.quantile(steps, 0.5, method="lower")
    if usual > 1 / SLOWEST_WAVEFORM_HZ:  # a trend's rows may come a little early or late
        whole = np.rint(steps / usual)
        step_s = _simplest(steps[whole >= 1].sum() / whole.sum(), max(np.std(steps[whole == 1]), 1e-6 * usual))
        return 1 / step_s, np.rint(time_s / step_s).astype(np.int64)

    doubled = np.mean(np.isclose(steps, 2 * usual)) > ROUNDED_SHARE and np.isclose(steps.min(), usual)
    regular = steps < (GAP_STEPS + doubled) * usual * (1 + 1e-6)
    blur_s, runs = np.ptp(steps[regular]), 1 + np.sum(~regular)
    rate, doubt = regular.sum() / steps[regular].sum(), max(blur_s * np.sqrt(runs) / steps[regular].sum(), 1e-9)
    rate = fs if fs and abs(fs / rate - 1) <= 2 * doubt else _simplest(rate, rate * doubt)
    first = np.maximum.accumulate(np.where(np.r_[True, ~regular], np.arange(len(time_s)), 0))
    places = np.rint(time_s[first] * rate).astype(np.int64) + np.arange(len(time_s)) - first
    stray = np.abs(time_s * rate - places) > STRAY_SAMPLES + blur_s * rate
    if (stray := stray | np.r_[False, np.diff(places) < 1]).any():
        raise ValueError(f"line {lines[stray][0]}: the times fit no one rate (about {rate:.4g} Hz); resample the table")
    return rate, places


def _between_ticks(
    time_s: np.ndarray, lines: np.ndarray, steps: np.ndarray, fs: float | None
) -> tuple[float, np.ndarray]:
    """Times that are coarser than the samples, such as whole seconds: the same number of rows shares each."""
    ticks_s, first, counts = np.unique(time_s, return_index=True, return_counts=True)
    if len(ticks_s) > 2:
        rows, tick_s = counts[1], np.diff(ticks_s).min()
        even = (counts[1:-1] == rows).all() and counts.max() == rows
        if even and (rows >= LEAST_ROWS_A_TICK or (fs and np.isclose(fs * tick_s, rows))):
            starts = np.rint(ticks_s / tick_s).astype(np.int64) * rows
            starts[1:] -= rows - counts[0]
            return _simplest(rows / tick_s, 1e-6), np.repeat(starts - first, counts) + np.arange(len(time_s))
    raise ValueError(
        f"line {lines[1:][steps == 0][0]}: the time repeats. Give each instant one row and each channel a column, "
        "or remove the time column and give the sampling rate (--fs)"
    )


def _simplest(value: float, doubt: float) -> float:
    """The number with the fewest decimals within `doubt` of `value`."""
    rounded = (round(float(value), decimals) for decimals in range(DIGITS))
    return next((own for own in rounded if own and abs(own - value) <= doubt), float(value))
