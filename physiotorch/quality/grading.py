"""From features to the probability of each window, its fault, and the artifacts between and within windows."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.devices import upload
from physiotorch.dsp.masked import pick
from physiotorch.dsp.windows import moving_mean
from physiotorch.models import load_model, on_device
from physiotorch.quality.conditions import CONDITIONS
from physiotorch.quality.features import BETTER_WHEN_HIGH, FEATURES, PULSE_FAULTS, TICKS, Features, summaries
from physiotorch.quality.network import QualityNetwork, Rule

Grader = QualityNetwork | Rule
Choice = Grader | str | Path | None
FAULT_NAMES = ("", "missing", "clipped", *CONDITIONS)
BAD_SHARE = 0.25  # a window with this much artifact is bad
NEARBY_TICKS = 2
WINDOW_SHARE = 0.4  # of a tick's log-odds; the rest is from the pulses around it
ARTIFACT_ODDS = 0.7  # a good window may still hold a short artifact


class Grades(NamedTuple):
    p_good: Tensor  # (..., window)
    fault: Tensor  # (..., window) counted in FAULT_NAMES
    artifact: Tensor  # (..., window, TICKS)


def choose_grader(model: Choice) -> Grader:
    if isinstance(model, Rule):
        return model
    return Rule() if model == "rule" else load_model(QualityNetwork, model)


def grade(grader: Grader, features: Features) -> Grades:
    """A tick is judged as a window would be that held only the pulses around it, and by the windows around it."""
    windows, ticks, _ = features
    if isinstance(grader, QualityNetwork):
        grader = on_device(grader, windows.device, torch.float32)
    nearby = moving_mean(ticks.flatten(-3, -2).mT, NEARBY_TICKS).mT.reshape(ticks.shape)
    local = _better_of_two(windows)
    local[..., upload(_columns(summaries(PULSE_FAULTS)), local.device)] = torch.cat([nearby, ticks], -1)
    own, around = (x.logit(1e-4) for x in (grader.probability(local), grader.probability(windows)))
    odds = torch.lerp(own.flatten(-2), moving_mean(around.repeat_interleave(TICKS, -1), TICKS // 2), WINDOW_SHARE)
    spoilt = features.spoilt | _has_fault(grader, windows, CONDITIONS)[..., None]
    artifact = (odds < ARTIFACT_ODDS).view_as(spoilt) | spoilt
    return Grades(p_good(grader, windows), _faults(windows).byte().argmax(-1), artifact)


def _better_of_two(windows: Tensor) -> Tensor:
    """(..., window, TICKS, FEATURES): the better of the two nearest windows, or an artifact would fill its own."""
    sign = upload([1.0 if name in BETTER_WHEN_HIGH else -1.0 for name in FEATURES], windows.device)
    own = windows * sign
    edged = torch.cat([own[..., :1, :], own, own[..., -1:, :]], -2)
    better = torch.stack([edged[..., :-2, :], edged[..., 2:, :]], -2).maximum(own[..., None, :])
    return (better * sign).repeat_interleave(TICKS // 2, -2)


def p_good(grader: Grader, windows: Tensor) -> Tensor:
    """The grader's answer, or 0 where a window has a fault that the grader knows of."""
    return grader.probability(windows) * ~_has_fault(grader, windows, FAULT_NAMES[1:])


def _has_fault(grader: Grader, windows: Tensor, faults: Sequence[str]) -> Tensor:
    inputs = grader.settings["inputs"] if isinstance(grader, QualityNetwork) else ()
    known = [FAULT_NAMES.index(name) for name in faults if name not in CONDITIONS or name in inputs]
    return pick(_faults(windows), known).any(-1)


def _faults(windows: Tensor) -> Tensor:
    """(..., FAULT_NAMES): the first is never set, and is the one that `argmax` finds if no other is."""
    spoilt = pick(windows, _columns(["live", "sqi4"])) <= 1 - BAD_SHARE
    return torch.cat([torch.zeros_like(spoilt[..., :1]), spoilt, pick(windows, _columns(CONDITIONS)) > 0], -1)


def _columns(names: Sequence[str]) -> list[int]:
    return [FEATURES.index(name) for name in names]
