"""The choice among several channels that may each be the arterial pressure. It is never made in silence."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from physiotorch.forecast.series import Series
from physiotorch.records.guessing import ARTERIAL_MEAN_MMHG
from physiotorch.records.limits import MINUTE_S

DISAGREEMENT_MMHG = 10.0  # the means of a radial and a femoral line are usually closer
INTERMITTENT_S = 240.0  # a cuff is seldom inflated more often than every five minutes
FINER = 2.0  # a channel that changes so many times as often as another is the more continuous one
LEAST_REPEATS = 3  # of each value, for a reading that is held until the next
REMEDY = "name the arterial pressure (--channel, or channel=), or ignore the other in a layout"


class Candidate(NamedTuple):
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
        """How long a value stands, on average."""
        return float(self.series.duration_s[self.series.valid].sum()) / (self.changes + 1)

    @property
    def rank(self) -> tuple[bool, bool]:
        return self.step_s < INTERMITTENT_S, not self.is_assumed


class NoChoice(ValueError):
    pass


def choose_pressure(candidates: Sequence[Candidate], fresh: int) -> tuple[Candidate, list[str]]:
    """The one to forecast from, and warnings about the choice. Each candidate is valid in its last `fresh` units.

    A continuous channel beats a cuff, and one that is named beats one that is assumed. Among equals that agree, the
    one with the most valid units counts.
    """
    plausible = [one for one in candidates if not one.is_assumed or one.means.nanmedian() >= ARTERIAL_MEAN_MMHG[0]]
    if not plausible:
        raise NoChoice(
            f"nothing says that {candidates[0].name} is arterial, and it is too low to be taken so; {REMEDY}"
        )
    top_rank = max(one.rank for one in plausible)
    equals = [one for one in plausible if one.rank == top_rank]
    best = max(equals, key=lambda one: one.valid_units)
    if any(_disagreement(best, other, fresh) for other in equals):
        best = min(equals, key=lambda one: one.step_s)
        for other in equals:
            if (disagreement := _disagreement(best, other, fresh)) and other.step_s < FINER * best.step_s:
                raise NoChoice(f"{disagreement}, and neither is the more continuous; {REMEDY}")
    return best, list(_warnings(best, plausible, fresh))


def _disagreement(first: Candidate, second: Candidate, fresh: int) -> str:
    """In the latest unit that both have; "" if there is none."""
    in_both = (first.means + second.means)[-fresh:].isfinite()
    if not in_both.any():
        return ""
    first_mmhg, second_mmhg = (float(one.means[-fresh:][in_both][-1]) for one in (first, second))
    if abs(first_mmhg - second_mmhg) <= DISAGREEMENT_MMHG:
        return ""
    return f"{first.name} reads {first_mmhg:.0f} mmHg where {second.name} reads {second_mmhg:.0f}"


def _warnings(best: Candidate, candidates: Sequence[Candidate], fresh: int) -> Iterator[str]:
    for other in candidates:
        if disagreement := _disagreement(best, other, fresh):
            yield f"{disagreement}, and {best.name} is used"
    if best.is_assumed:
        yield f"{best.name} is taken for the arterial pressure by its level alone"
    is_held = int(best.series.valid.sum()) >= LEAST_REPEATS * (best.changes + 1)
    if best.step_s >= INTERMITTENT_S and is_held and best.changes >= LEAST_REPEATS:
        yield f"{best.name} changes only every {best.step_s / MINUTE_S:.0f} min, as a cuff's reading does"
