"""The onset detector's adaptive threshold: its only part that must run sequentially, peak by peak."""

import torch
from torch import Tensor

from physiotorch.dtw.steps import define_step

TRIGGER = 1 / 3  # a peak is a pulse if it exceeds this share of the running level
ADAPTATION = 0.1  # each pulse moves the level this share of the way to its height
GREATEST_LEAP = 3.0  # that height is capped at this many levels, so that an artifact blinds the detector only briefly
PATIENCE_S = 2.5  # after this long without a pulse the level starts to decay
HALF_LIFE_S = 0.5  # it then halves this often, so that detection soon resumes after the amplitude drops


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
        decay = torch.exp2((PATIENCE_S - waited_s).clamp_max(0) / HALF_LIFE_S)
        decayed = torch.maximum(level * decay, floor)
        fires = (peak > TRIGGER * decayed) & (waited_s >= eye_closing_s)
        level = torch.where(fires, decayed.lerp(torch.minimum(peak, GREATEST_LEAP * decayed), ADAPTATION), level)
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
