"""The onset detector's adaptive threshold: the one part of it that must go from peak to peak."""

import torch
from torch import Tensor

from physiotorch.dtw.steps import define_step

TRIGGER = 1 / 3  # of the running peak level
ADAPTATION = 0.1
GREATEST_LEAP = 3.0  # a pulse counts towards the level as this many levels at most, so an artifact blinds only briefly
PATIENCE_S = 2.5  # after this long without a pulse the level starts to sink
HALF_LIFE_S = 0.5


def trigger(
    time_s: Tensor, height: Tensor, level: Tensor, floor: Tensor, eye_closing_s: float, backend: str = "auto"
) -> Tensor:
    """Which of the slope sum's peaks (row, peak) are pulses, given each row's first `level` and its `floor`."""
    return _operator(time_s, height, level, floor, eye_closing_s, backend)


def _reference(time_s: Tensor, height: Tensor, level: Tensor, floor: Tensor, eye_closing_s: float) -> Tensor:
    last_s = torch.full_like(level, -eye_closing_s)
    fired = []
    for now_s, peak in zip(time_s.T.contiguous(), height.T.contiguous(), strict=True):
        waited_s = now_s - last_s
        sunk = torch.maximum(level * torch.exp2((PATIENCE_S - waited_s).clamp_max(0) / HALF_LIFE_S), floor)
        fires = (peak > TRIGGER * sunk) & (waited_s >= eye_closing_s)
        level = torch.where(fires, sunk.lerp(torch.minimum(peak, GREATEST_LEAP * sunk), ADAPTATION), level)
        last_s = torch.where(fires, now_s, last_s)
        fired.append(fires)
    return torch.stack(fired, -1)


_operator = define_step(
    "trigger",
    "Tensor time_s, Tensor height, Tensor level, Tensor floor, float eye_closing_s",
    "Tensor",
    _reference,
    lambda time_s, *_: time_s.new_empty(time_s.shape, dtype=torch.bool),
)
