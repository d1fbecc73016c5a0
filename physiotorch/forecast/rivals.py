"""Choosing among several channels that could be the arterial pressure. A doubtful choice warns or raises."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from physiotorch.forecast.series import Series
from physiotorch.records.guessing import ARTERIAL_MEAN_MMHG
from physiotorch.records.limits import MINUTE_S

DISAGREEMENT_MMHG = 10.0  # the means of a radial and a femoral line are usually closer
INTERMITTENT_S = 240.0  # a cuff is seldom inflated more often than every five minutes
FINER = 2.0  # a channel is the more continuous one if it changes this many times as often as another
LEAST_REPEATS = 3  # a reading counts as held, like a cuff's, if each value repeats this often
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
        """The average time between changes of value."""
        return float(self.series.duration_s[self.series.valid].sum()) / (self.changes + 1)

    @property
    def rank(self) -> tuple[bool, bool]:
        return self.step_s < INTERMITTENT_S, not self.is_assumed


class NoChoice(ValueError):
    pass


def choose_pressure(candidates: Sequence[Candidate], fresh: int) -> tuple[Candidate, list[str]]:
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
        raise NoChoice(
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
                raise NoChoice(f"{disagreement}, and neither is the more continuous; {REMEDY}")
    return best, list(_warnings(best, plausible, fresh))


def _disagreement(first: Candidate, second: Candidate, fresh: int) -> str:
    """Describe how the two differ in the latest unit that both have, or return "" if they agree or share none."""
    in_both = (first.means + second.means)[-fresh:].isfinite()
    if not in_both.any():
        return ""
    first_mmhg, second_mmhg = (float(candidate.means[-fresh:][in_both][-1]) for candidate in (first, second))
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
