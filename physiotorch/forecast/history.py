"""The history that a forecast starts from: the channel that gives it, and what is doubtful about it."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from torch import Tensor

from physiotorch.beats import PAUSE_S
from physiotorch.dsp.masked import previous, sum_by
from physiotorch.forecast.series import LATE, MEAN, ROUNDING, Series, aggregate
from physiotorch.records import Record
from physiotorch.records.guessing import ARTERIAL_MEAN_MMHG
from physiotorch.records.limits import MINUTE_S

FRESH_MIN = 40.0  # a forecast needs a valid unit within this time, or among the last two units
STALE_S = 30.0  # an arrest may hide in a longer gap at the end, beyond one value that is not yet written
OPEN_LINE_MMHG = 10.0  # a line that is open to the air reads less than this, and a patient in arrest more
COLLAPSE_MMHG = 65.0  # a collapse is a pressure below the usual limit of hypotension,
COLLAPSE_FALL_MMHG = 10.0  # and this far below the patient's baseline,
COLLAPSE_S = 90.0  # for this long, so that a single low one-minute value is not enough
CRASH_MMHG = 45.0  # the model takes a sudden fall below this for an artifact, as it mostly is, but it may be an arrest
STUCK_S = 900.0  # a real pressure does not keep exactly the same value for this long,
STUCK_VALUES = 6  # over this many readings
CUFF_READINGS = 3  # nor does a cuff, which holds each value until the next, give so many equal ones
ADULT_MMHG = (50.0, 130.0)  # a median pressure outside this range is unlike the adults in the training data
ADULT_BPM = 160.0  # and so is a median pulse rate above this
SHOWN_VALUES = 3  # how many of the last values a message quotes

# Choosing among several channels that could be the arterial pressure.
DISAGREEMENT_MMHG = 10.0  # the means of a radial and a femoral line are usually closer
INTERMITTENT_S = 240.0  # a cuff is seldom inflated more often than every five minutes
FINER = 2.0  # a channel is the more continuous one if it changes this many times as often as another
LEAST_REPEATS = 3  # a reading counts as held, like a cuff's, if each value repeats this often
REMEDY = "name the arterial pressure (--channel, or channel=), or ignore the other in a layout"


class History(NamedTuple):
    units: Tensor  # (lag, AGGREGATES)
    origin_s: float
    age_s: float  # of the last value that is used
    objections: list[str]  # each is a reason why the present is unknown, so that no figures are given
    warnings: list[str]
    channel: str
    start_time: datetime | None = None
    ending: Record | None = None  # the waveforms that lead up to the origin


class NoForecast(ValueError):
    """No forecast can be made. The message says why; the caller adds the record's name."""


def history_at(
    candidates: Mapping[str, Series], origin_s: float, lag: int, unit_min: float, assumed: Collection[str] = ()
) -> History:
    """The last `lag` units of the best channel. Those in `assumed` are taken for arterial by their level alone."""
    unit_s = unit_min * MINUTE_S
    units_needed = math.ceil(lag / 2)
    fresh = min(max(round(FRESH_MIN / unit_min), 2), lag)

    # A channel is eligible if half of its units are valid, including a fresh one.
    recent = [series.between(origin_s - (lag + ROUNDING) * unit_s, origin_s) for series in candidates.values()]
    stuck = [_stuck(series) for series in recent]
    recent = [series._replace(valid=series.valid & ~mask) for series, mask in zip(recent, stuck, strict=True)]
    all_units = [aggregate(series, origin_s, lag, unit_s) for series in recent]
    valid = [units[:, MEAN].isfinite() for units in all_units]
    counts = [int(is_valid.sum()) * bool(is_valid[-fresh:].any()) for is_valid in valid]
    if max(counts, default=0) < units_needed:
        needed = f"{units_needed * unit_min:g} min of valid pressure in the last {lag * unit_min:g} min"
        got_min = max((int(is_valid.sum()) for is_valid in valid), default=0) * unit_min
        message = (
            f"a forecast needs at least {needed}, some of it in the last {fresh * unit_min:g} min; "
            f"got {got_min:g} min, counting whole units of {unit_min:g} min"
        )
        last_values = next(filter(None, (_last_values(_present(series)) for series in recent)), "")
        if last_values:
            message += f"; the last values are {last_values}"
        if any(mask.any() for mask in stuck):
            message += f"; a value that is stuck for {STUCK_S / MINUTE_S:g} min is not valid"
        if assumed:
            message += f". If {', '.join(assumed)} is not the arterial pressure, name that (--channel)"
        raise NoForecast(message)

    names = list(candidates)
    eligible = [i for i, count in enumerate(counts) if count >= units_needed]
    rivals = [PressureChannel(names[i], recent[i], all_units[i][:, MEAN], names[i] in assumed) for i in eligible]
    chosen, choice_warnings = _choose_pressure(rivals, fresh)
    best = names.index(chosen.name)

    # Split the series into the values that the forecast uses and the later ones that were rejected.
    series = recent[best]
    invalid_at_end = lag - 1 - int(previous(valid[best])[-1])
    through_last_valid_unit = series.between(-math.inf, origin_s - (invalid_at_end + ROUNDING) * unit_s)
    first_unused = int(previous(through_last_valid_unit.valid)[-1]) + 1
    used = through_last_valid_unit.at(through_last_valid_unit.valid)
    unused = series.at(slice(first_unused, None))
    unused = unused.at(unused.mmhg.isfinite())

    _refuse_a_collapse(used, _present(unused))
    age_s = origin_s - float(used.time_s[-1])
    objections = list(_objections(used, unused, age_s, is_stuck=bool(stuck[best][-1])))
    late_mmhg = float(all_units[best][valid[best], LATE][-1])
    if used.mmhg[-1] < min(CRASH_MMHG, collapse_mmhg(late_mmhg)) and _is_trend(used):
        objections.append(f"the pressure has just fallen from {late_mmhg:.0f} to {used.mmhg[-1]:.0f} mmHg")
    return History(all_units[best], origin_s, age_s, objections, [*_warnings(used), *choice_warnings], chosen.name)


def collapse_mmhg(usual_mmhg: float) -> float:
    """The pressure below which a patient is both hypotensive and well below their baseline."""
    return min(COLLAPSE_MMHG, usual_mmhg - COLLAPSE_FALL_MMHG)


def _present(series: Series) -> Series:
    """Monitors write 0 or less for a missing value, as well as for no pressure at all."""
    return series.at(series.mmhg > 0)


def _stuck(series: Series) -> Tensor:
    """(n,): whether each value belongs to a long run of the same one, as a frozen monitor or a filled gap gives."""
    _, run, repeats = series.mmhg.unique_consecutive(return_inverse=True, return_counts=True)
    run_s = sum_by(run, series.duration_s, len(repeats))
    held_s = float(run_s.median()) if len(run_s) > CUFF_READINGS else 0.0  # how long this channel's values last anyway
    least_s = max(STUCK_S, CUFF_READINGS * held_s)
    return series.valid & ((repeats >= STUCK_VALUES) & (run_s >= least_s - ROUNDING))[run]


def _refuse_a_collapse(used: Series, unused: Series) -> None:
    """Raise if the rejected values show a collapse. A forecast from before it would be falsely reassuring."""
    ceiling = collapse_mmhg(float(used.mmhg.median()))
    low = (unused.mmhg >= OPEN_LINE_MMHG) & (unused.mmhg < ceiling)
    if unused.duration_s[low].sum() >= COLLAPSE_S and low[-1]:
        raise NoForecast(
            f"the last values are {_last_values(unused)}: too low or too few to forecast from, "
            "and the patient may have collapsed"
        )


def _objections(used: Series, unused: Series, age_s: float, is_stuck: bool) -> Iterator[str]:
    if is_stuck:
        yield f"the pressure is stuck at {unused.mmhg[-1]:.0f} mmHg"
    elif unused.duration_s.sum() >= PAUSE_S:
        yield f"the latest data were rejected: {_last_values(unused)}"
    if age_s > STALE_S + 2 * used.duration_s[-1]:
        yield f"the last value used is {age_s / MINUTE_S:.3g} min old"


def _warnings(used: Series) -> Iterator[str]:
    usual_mmhg = float(used.mmhg.median())
    if not ADULT_MMHG[0] <= usual_mmhg <= ADULT_MMHG[1]:
        yield f"a usual mean of {usual_mmhg:.0f} mmHg lies outside the adults that the model was trained on"
    if not _is_trend(used):
        bpm = 60 / float(used.duration_s.median())
        if bpm > ADULT_BPM:
            yield f"a usual rate of {bpm:.0f}/min lies outside the adults that the model was trained on"


def _is_trend(series: Series) -> bool:
    """Numerics are evenly spaced, and beats are not."""
    return bool(series.duration_s.std(correction=0) <= ROUNDING)


def _last_values(series: Series) -> str:
    values = series.mmhg[series.mmhg.isfinite()][-SHOWN_VALUES:].tolist()
    return f"{', '.join(f'{mmhg:.0f}' for mmhg in values)} mmHg" if values else ""


class PressureChannel(NamedTuple):
    """A channel that could give the history."""

    name: str
    series: Series
    means: Tensor  # (lag,) of its units; NaN where one is not valid
    is_assumed: bool  # nothing but its level says that it is arterial

    @property
    def valid_units(self) -> int:
        return int(self.means.isfinite().sum())

    @property
    def changes(self) -> int:
        return int(self.series.mmhg[self.series.valid].diff().count_nonzero())

    @property
    def step_s(self) -> float:
        """The average time between changes of value."""
        return float(self.series.duration_s[self.series.valid].sum()) / (self.changes + 1)

    @property
    def rank(self) -> tuple[bool, bool]:
        return self.step_s < INTERMITTENT_S, not self.is_assumed


def _choose_pressure(candidates: Sequence[PressureChannel], fresh: int) -> tuple[PressureChannel, list[str]]:
    """The channel to forecast from, and any warnings. Each candidate has a valid unit among its last `fresh`.

    A continuous channel is preferred to a cuff, and one that is named as arterial to one that is assumed. Among equals
    that agree, the one with the most valid units wins. If they disagree, one must be clearly more continuous.
    """
    plausible = [
        candidate
        for candidate in candidates
        if not candidate.is_assumed or candidate.means.nanmedian() >= ARTERIAL_MEAN_MMHG[0]
    ]
    if not plausible:
        raise NoForecast(
            f"nothing says that {candidates[0].name} is arterial, and it is too low to be taken so; {REMEDY}"
        )
    top_rank = max(candidate.rank for candidate in plausible)
    equals = [candidate for candidate in plausible if candidate.rank == top_rank]
    best = max(equals, key=lambda candidate: candidate.valid_units)
    if any(_disagreement(best, other, fresh) for other in equals):
        best = min(equals, key=lambda candidate: candidate.step_s)
        for other in equals:
            disagreement = _disagreement(best, other, fresh)
            if disagreement and other.step_s < FINER * best.step_s:
                raise NoForecast(f"{disagreement}, and neither is the more continuous; {REMEDY}")
    return best, list(_choice_warnings(best, plausible, fresh))


def _disagreement(first: PressureChannel, second: PressureChannel, fresh: int) -> str:
    """Describe how the two differ in the latest unit that both have, or return "" if they agree or share none."""
    in_both = (first.means + second.means)[-fresh:].isfinite()
    if not in_both.any():
        return ""
    first_mmhg, second_mmhg = (float(candidate.means[-fresh:][in_both][-1]) for candidate in (first, second))
    if abs(first_mmhg - second_mmhg) <= DISAGREEMENT_MMHG:
        return ""
    return f"{first.name} reads {first_mmhg:.0f} mmHg where {second.name} reads {second_mmhg:.0f}"


def _choice_warnings(best: PressureChannel, candidates: Sequence[PressureChannel], fresh: int) -> Iterator[str]:
    for other in candidates:
        if disagreement := _disagreement(best, other, fresh):
            yield f"{disagreement}, and {best.name} is used"
    if best.is_assumed:
        yield f"{best.name} is taken for the arterial pressure by its level alone"
    is_held = int(best.series.valid.sum()) >= LEAST_REPEATS * (best.changes + 1)
    if best.step_s >= INTERMITTENT_S and is_held and best.changes >= LEAST_REPEATS:
        yield f"{best.name} changes only every {best.step_s / MINUTE_S:.0f} min, as a cuff's reading does"
