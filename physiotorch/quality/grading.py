"""From features to each window's probability of being good, its fault, and the ticks that are artifacts."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.devices import constant
from physiotorch.dsp.masked import pick
from physiotorch.dsp.windows import moving_mean
from physiotorch.models import load_model, placed_on
from physiotorch.quality.conditions import CONDITIONS
from physiotorch.quality.faults import RHYTHM_FAULTS, SHAPE_FAULTS
from physiotorch.quality.features import BETTER_WHEN_HIGH, FEATURES, PULSE_FAULTS, TICKS, Features, summaries
from physiotorch.quality.network import QualityNetwork, Rule

Grader = QualityNetwork | Rule
Choice = Grader | str | Path | None
FAULT_NAMES = ("", "missing", "clipped", *CONDITIONS)
BAD_SHARE = 0.25  # a window is bad if at least this share of it is artifact
NEARBY_TICKS = 2  # a tick's faults are averaged over this many ticks to each side, about one pulse in all
WINDOW_SHARE = 0.4  # the window's weight in a tick's log-odds; the nearby pulses have the rest
ARTIFACT_LOG_ODDS = 0.7  # a tick below this is an artifact; above 0, as a good window may hold a short artifact
LOGIT_EPS = 1e-4  # keeps the log-odds finite for a `Rule`, which answers exactly 0 or 1


class Grades(NamedTuple):
    p_good: Tensor  # (..., window)
    fault: Tensor  # (..., window) an index into FAULT_NAMES
    artifact: Tensor  # (..., window, TICKS)


def choose_grader(model: Choice) -> Grader:
    if isinstance(model, Rule):
        return model
    return Rule() if model == "rule" else load_model(QualityNetwork, model)


def grade(grader: Grader, features: Features) -> Grades:
    """Grade each window, and each tick within it.

    A tick is scored as if it were a window with only the nearby pulses. That is blended with the windows' scores.
    """
    windows, ticks, _ = features
    if isinstance(grader, QualityNetwork):
        grader = placed_on(grader, windows.device, torch.float32)
    nearby = moving_mean(ticks.flatten(-3, -2).mT, NEARBY_TICKS).mT.reshape(ticks.shape)
    local = _better_of_two(windows)
    for names in SHAPE_FAULTS, RHYTHM_FAULTS:  # in place of their mean and their worst
        own = _among(PULSE_FAULTS, names)
        local[..., _among(FEATURES, summaries(names))] = torch.cat([nearby[..., own], ticks[..., own]], -1)

    tick_log_odds = grader.probability(local).logit(LOGIT_EPS)
    probability = grader.probability(windows)
    window_log_odds = probability.logit(LOGIT_EPS)
    smoothed_log_odds = moving_mean(window_log_odds.repeat_interleave(TICKS, -1), TICKS // 2)
    log_odds = torch.lerp(tick_log_odds.flatten(-2), smoothed_log_odds, WINDOW_SHARE)

    faults = _faults(windows)
    unusable = features.spoilt | _has_fault(grader, faults, CONDITIONS)[..., None]
    artifact = (log_odds < ARTIFACT_LOG_ODDS).view_as(unusable) | unusable
    first_fault = faults.byte().argmax(-1)
    return Grades(_unless_faulty(grader, probability, faults), first_fault, artifact)


def _better_of_two(windows: Tensor) -> Tensor:
    """(..., window, TICKS, FEATURES): for each tick, each feature's better value in the two nearest windows.

    With the features of the tick's window alone, a short artifact would mark that whole window.
    """
    sign = constant([1.0 if name in BETTER_WHEN_HIGH else -1.0 for name in FEATURES], windows.device)
    goodness = windows * sign
    padded = torch.cat([goodness[..., :1, :], goodness, goodness[..., -1:, :]], -2)
    earlier = padded[..., :-2, :]
    later = padded[..., 2:, :]
    better = torch.stack([earlier, later], -2).maximum(goodness[..., None, :])
    return (better * sign).repeat_interleave(TICKS // 2, -2)


def p_good(grader: Grader, windows: Tensor) -> Tensor:
    """The grader's probability, or 0 where a window has a fault that applies to this grader."""
    return _unless_faulty(grader, grader.probability(windows), _faults(windows))


def _unless_faulty(grader: Grader, probability: Tensor, faults: Tensor) -> Tensor:
    return probability * ~_has_fault(grader, faults, FAULT_NAMES[1:])


def _has_fault(grader: Grader, faults: Tensor, names: Sequence[str]) -> Tensor:
    """Whether any of these `_faults` is set. One of CONDITIONS counts only if the grader has it as an input."""
    inputs = grader.settings["inputs"] if isinstance(grader, QualityNetwork) else ()
    known = [FAULT_NAMES.index(name) for name in names if name not in CONDITIONS or name in inputs]
    return pick(faults, known).any(-1)


def _faults(windows: Tensor) -> Tensor:
    """(..., FAULT_NAMES) flags. The first is never set, so `argmax` returns it when there is no fault."""
    missing_or_clipped = pick(windows, _columns(["live", "sqi4"])) <= 1 - BAD_SHARE
    no_fault = torch.zeros_like(missing_or_clipped[..., :1])
    conditions = pick(windows, _columns(CONDITIONS)) > 0
    return torch.cat([no_fault, missing_or_clipped, conditions], -1)


def _among(columns: Sequence[str], adjacent: Sequence[str]) -> slice:
    return slice(columns.index(adjacent[0]), columns.index(adjacent[-1]) + 1)


def _columns(names: Sequence[str]) -> list[int]:
    return [FEATURES.index(name) for name in names]
