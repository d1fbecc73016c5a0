"""`viterbi.py` for a GPU, with a lane for each span. The recent totals are a tuple, which stays in registers."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from physiotorch.dtw.gpu.diagonals import INF
from physiotorch.dtw.triton_backend import launch_lanes

START = tl.constexpr(-1)  # the parent of a path's first candidate


def run(gain: Tensor) -> Tensor:
    spans, candidates, ways = gain.shape
    parents = gain.new_empty(candidates, spans, dtype=torch.int32)
    on_path = gain.new_zeros(spans, candidates, dtype=torch.uint8)
    launch_lanes(best_paths, spans, gain.permute(1, 2, 0).contiguous(), parents, on_path, candidates, WAYS=ways)
    return on_path.bool()


@triton.jit(do_not_specialize=["candidates", "count"])
def best_paths(gains, parents, on_path, candidates, WAYS: tl.constexpr, count, LANES: tl.constexpr):
    span = tl.program_id(0) * LANES + tl.arange(0, LANES)
    real = span < count
    span = span.to(tl.int64)
    pause_total = tl.full((LANES,), 0, gains.dtype.element_ty)
    before_a_pause = tl.full((LANES,), START, tl.int32)
    leader_total = pause_total
    leader = before_a_pause
    recent = ()
    for _ in tl.static_range(WAYS - 1):
        recent = recent + (pause_total - INF,)

    at = span
    n = 0
    while n < candidates:
        total = pause_total + tl.load(gains + at, real, 0.0)
        parent = before_a_pause
        for way in tl.static_range(1, WAYS):
            at += count
            by_step = recent[way - 1] + tl.load(gains + at, real, 0.0)
            parent = tl.where(by_step > total, n - WAYS + way, parent)
            total = tl.maximum(total, by_step)
        tl.store(parents + span + n * count, parent, real)
        leader = tl.where(total >= leader_total, n, leader)
        leader_total = tl.maximum(leader_total, total)
        before_a_pause = tl.where(recent[0] >= pause_total, n - WAYS + 1, before_a_pause)
        pause_total = tl.maximum(pause_total, recent[0])
        recent = recent[1:] + (total,)
        at += count
        n += 1

    while n > 0:
        n -= 1
        is_here = real & (leader == n)
        tl.store(on_path + span * candidates + n, is_here.to(tl.uint8), is_here)
        leader = tl.where(is_here, tl.load(parents + span + n * count, is_here, START), leader)
