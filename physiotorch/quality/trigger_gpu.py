"""`trigger.py` for a GPU, with a lane for each row. The rows are the last axis, so that loads are coalesced."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from physiotorch.dtw.triton_backend import launch_lanes
from physiotorch.quality import trigger

TRIGGER = tl.constexpr(trigger.TRIGGER)
ADAPTATION = tl.constexpr(trigger.ADAPTATION)
GREATEST_LEAP = tl.constexpr(trigger.GREATEST_LEAP)
PATIENCE_S = tl.constexpr(trigger.PATIENCE_S)
HALF_LIFE_S = tl.constexpr(trigger.HALF_LIFE_S)


def run(time_s: Tensor, height: Tensor, level: Tensor, floor: Tensor, eye_closing_s: float) -> Tensor:
    rows, peaks = height.shape
    fired = height.new_empty(peaks, rows, dtype=torch.uint8)
    inputs = (tensor.contiguous() for tensor in (time_s.T, height.T, level, floor))
    launch_lanes(fire, rows, *inputs, fired, eye_closing_s, peaks)
    return fired.T.contiguous().bool()


@triton.jit(do_not_specialize=["peaks", "count"])
def fire(times_s, heights, levels, floors, fired, eye_closing_s, peaks, count, LANES: tl.constexpr):
    row = tl.program_id(0) * LANES + tl.arange(0, LANES)
    real = row < count  # the last program may have lanes to spare
    level = tl.load(levels + row, real, 0.0)
    floor = tl.load(floors + row, real, 0.0)
    last_s = tl.full((LANES,), 0, level.dtype) - eye_closing_s
    at = row.to(tl.int64)
    done = 0
    while done < peaks:
        now_s = tl.load(times_s + at, real, 0.0)
        peak = tl.load(heights + at, real, 0.0)
        waited_s = now_s - last_s
        # The level sinks when no pulse has come for a while, and moves toward each peak that fires.
        decay = tl.exp2(tl.minimum(PATIENCE_S - waited_s, 0.0) / HALF_LIFE_S)
        decayed = tl.maximum(level * decay, floor)
        fires = (peak > TRIGGER * decayed) & (waited_s >= eye_closing_s)
        capped_peak = tl.minimum(peak, GREATEST_LEAP * decayed)
        level = tl.where(fires, decayed + ADAPTATION * (capped_peak - decayed), level)
        last_s = tl.where(fires, now_s, last_s)
        tl.store(fired + at, fires.to(tl.uint8), real)
        at += count
        done += 1
