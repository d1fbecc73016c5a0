"""The history that a forecast starts from, and what is doubtful about it."""

import math
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from typing import NamedTuple

from torch import Tensor

from physiotorch.dsp.masked import previous
from physiotorch.forecast.rivals import Candidate, NoChoice, choose_pressure
from physiotorch.forecast.series import Series
from physiotorch.forecast.units import MEAN, ROUNDING, aggregate
from physiotorch.records import Record
from physiotorch.records.limits import MINUTE_S

FRESH_MIN = 40.0  # a valid unit must lie in so many last minutes, or be one of the last two
STALE_S = 180.0
OPEN_LINE_MMHG = 10.0  # a line that is open to the air reads less than this, and a patient in arrest more
COLLAPSE_MMHG, COLLAPSE_FALL_MMHG, COLLAPSE_S = 65.0, 10.0, 90.0
STUCK_S, STUCK_VALUES = 900.0, 6
ADULT_MMHG, ADULT_BPM = (50.0, 130.0), 160.0  # the median of a history; and the fastest median pulse
SHOWN_VALUES = 3


class History(NamedTuple):
    units: Tensor  # (lag, AGGREGATES)
    origin_s: float
    age_s: float  # of the last value that is used
    warning: str
    channel: str
    start_time: datetime | None = None
    ending: Record | None = None  # the waveforms that lead up to the origin


class NoForecast(ValueError):
    """The message says why, and names no record."""


def history_at(
    candidates: Mapping[str, Series], origin_s: float, lag: int, unit_min: float, assumed: Collection[str] = ()
) -> History:
    """The last `lag` units of the best of the channels. Only their level speaks for those that are `assumed`."""
    unit_s, least = unit_min * MINUTE_S, math.ceil(lag / 2)
    fresh = min(max(round(FRESH_MIN / unit_min), 2), lag)
    recent = [series.between(origin_s - (lag + ROUNDING) * unit_s, origin_s) for series in candidates.values()]
    all_units = [aggregate(series, origin_s, lag, unit_s) for series in recent]
    valid = [units[:, MEAN].isfinite() for units in all_units]
    counts = [int(own.sum()) * bool(own[-fresh:].any()) for own in valid]
    if max(counts, default=0) < least:
        needed = f"{least * unit_min:g} min of valid pressure in the last {lag * unit_min:g} min"
        got_min = max((int(own.sum()) for own in valid), default=0) * unit_min
        last = next(filter(None, map(_last_values, recent)), "")
        raise NoForecast(
            f"a forecast needs at least {needed}, some of it in the last {fresh * unit_min:g} min; "
            f"got {got_min:g} min, counting whole units of {unit_min:g} min{last and f'; the last values are {last}'}"
            + (f". If {', '.join(assumed)} is not the arterial pressure, name that (--channel)" if assumed else "")
        )

    names = list(candidates)
    eligible = [i for i, count in enumerate(counts) if count >= least]
    rivals = [Candidate(names[i], recent[i], all_units[i][:, MEAN], names[i] in assumed) for i in eligible]
    try:
        chosen, of_choice = choose_pressure(rivals, fresh)
    except NoChoice as error:
        raise NoForecast(error) from None
    best = names.index(chosen.name)
    series, missed = recent[best], lag - 1 - int(previous(valid[best])[-1])
    used = series.between(-math.inf, origin_s - (missed + ROUNDING) * unit_s)
    first_unused = int(previous(used.valid)[-1]) + 1
    used, unused = used.at(used.valid), _present(series.at(slice(first_unused, None)))
    _refuse_a_collapse(used, unused)
    age_s = origin_s - float(used.time_s[-1])
    warning = "; ".join([*_warnings(used, unused, age_s), *of_choice])
    return History(all_units[best], origin_s, age_s, warning, chosen.name)


def collapse_mmhg(usual_mmhg: float) -> float:
    """Below this a pressure is low in itself, and low for the patient."""
    return min(COLLAPSE_MMHG, usual_mmhg - COLLAPSE_FALL_MMHG)


def _present(series: Series) -> Series:
    """Monitors write 0 or less for a missing value."""
    return series.at(series.mmhg > 0)


def _refuse_a_collapse(used: Series, unused: Series) -> None:
    """A forecast from before it would be reassuring, and wrong."""
    ceiling = collapse_mmhg(float(used.mmhg.median()))
    low = (unused.mmhg >= OPEN_LINE_MMHG) & (unused.mmhg < ceiling)
    if unused.duration_s[low].sum() >= COLLAPSE_S and low[-1]:
        raise NoForecast(
            f"the last values are {_last_values(unused)}: too low or too few to forecast from, "
            "and the patient may have collapsed"
        )


def _warnings(used: Series, unused: Series, age_s: float) -> Iterator[str]:
    if unused.duration_s.sum() >= MINUTE_S:
        yield f"the latest data were rejected: {_last_values(unused)}"
    if age_s - used.duration_s[-1] > STALE_S:
        yield f"the last value used is {age_s / MINUTE_S:.0f} min old"
    same = len(used.mmhg) - 1 - int(previous(used.mmhg != used.mmhg[-1])[-1])
    if same >= STUCK_VALUES and (stuck_s := float(used.duration_s[-same:].sum())) >= STUCK_S:
        yield f"the pressure is stuck at {used.mmhg[-1]:.0f} mmHg for {stuck_s / MINUTE_S:.0f} min"
    if not ADULT_MMHG[0] <= (usual := float(used.mmhg.median())) <= ADULT_MMHG[1]:
        yield f"a usual mean of {usual:.0f} mmHg lies outside the adults that the model was trained on"
    if used.duration_s.std(correction=0) > ROUNDING and (bpm := 60 / float(used.duration_s.median())) > ADULT_BPM:
        yield f"a usual rate of {bpm:.0f}/min lies outside the adults that the model was trained on"


def _last_values(series: Series) -> str:
    values = _present(series).mmhg[-SHOWN_VALUES:].tolist()
    return f"{', '.join(f'{mmhg:.0f}' for mmhg in values)} mmHg" if values else ""
