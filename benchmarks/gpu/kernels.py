"""Each kernel on a large batch, of which the first items are compared with the CPU's."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.dtw_speed import with_gradient
from benchmarks.gpu.agreement import close
from benchmarks.measure import best_time
from physiotorch import dtw
from physiotorch.beats.viterbi import LOOKBACK, best_path
from physiotorch.dsp.windows import unit_shape
from physiotorch.dtw.backends import choose_backend
from physiotorch.quality.segments import warp_onto
from physiotorch.quality.trigger import trigger

COMPARED = 64  # items
TOLERANCE = 1e-3  # sums of float32 differ in their last digits
CPU_FRACTION = 128  # a CPU gets a batch that is so many times smaller
MANY = 2**18  # about the threads that an H100 holds at once: 132 multiprocessors with 2,048 each
FEW = 2**12  # for the kernels that give each pair a whole program


class Kernel(NamedTuple):
    run: Callable[..., Tensor]
    shapes: list[tuple[int, ...]]  # of an item's random draws, which are uniform from 0 to 1
    items: int
    cells: int = 0  # of the cost matrix, for each item
    shaped: Callable[..., list[Tensor]] = lambda *draws: list(draws)  # makes the inputs of those draws


def _pairs(run: Callable[..., Tensor], channels: int, length: int, items: int, band: int | None = None) -> Kernel:
    cells = length**2 if band is None else length * (2 * band + 1) - band * (band + 1)
    return Kernel(partial(run, metric="sqeuclidean", band=band), [(channels, length)] * 2, items, cells)


def _path(x: Tensor, y: Tensor, **options: Any) -> Tensor:
    return dtw.align(x, y, **options).path


def _gradient(function: Callable[..., Tensor], x: Tensor, y: Tensor, **options: Any) -> Tensor:
    return with_gradient(partial(function, **options), x, y)


def _candidates(gain: Tensor, *costs: Tensor) -> list[Tensor]:
    return [4 * gain - 2, *costs]


def _peaks(gaps_s: Tensor, heights: Tensor, usual: Tensor, least: Tensor) -> list[Tensor]:
    return [gaps_s.cumsum(-1), heights**6, usual, least / 50]


def _pulses(*draws: Tensor) -> list[Tensor]:
    return [unit_shape((steps - 0.5).cumsum(-1).cumsum(-1)) for steps in draws]


KERNELS = {
    "distance": _pairs(dtw.distance, 1, 256, MANY),
    "align": _pairs(_path, 1, 256, MANY // 4),
    "gradient": _pairs(partial(_gradient, dtw.distance), 1, 256, MANY // 4),
    "distance, long pairs": _pairs(dtw.distance, 1, 2048, FEW),
    "distance, slope step": _pairs(partial(dtw.distance, step="slope"), 1, 256, FEW),
    "distance, 4 channels in a band": _pairs(dtw.distance, 4, 32, MANY, band=2),
    "distance, 12 channels in a band": _pairs(dtw.distance, 12, 32, MANY, band=2),
    "soft_distance's gradient": _pairs(partial(_gradient, dtw.soft_distance), 1, 256, FEW),
    "search": Kernel(lambda x, y: dtw.search(x, y, k=3).distance, [(1, 128), (1, 4096)], FEW, 128 * 4096),
    "best_path": Kernel(best_path, [(500,), (500, LOOKBACK), (500,)], FEW, shaped=_candidates),
    "trigger": Kernel(lambda *peaks: trigger(*peaks, 0.25), [(500,), (500,), (), ()], FEW, shaped=_peaks),
    "warp_onto": Kernel(warp_onto, [(40,), (40,)], MANY, shaped=_pulses),
}


def measure(name: str, device: str) -> dict[str, Any]:
    run, shapes, items, cells, shaped = KERNELS[name]
    items //= CPU_FRACTION if device == "cpu" else 1
    torch.manual_seed(0)
    inputs = shaped(*(torch.rand(items, *shape, device=device) for shape in shapes))
    found = run(*inputs)[:COMPARED].cpu()  # also the warm-up
    expected = run(*(tensor[:COMPARED].cpu() for tensor in inputs))
    seconds = best_time(partial(run, *inputs), warm_up=False)
    speed = {"billion_cells_per_s": items * cells / seconds / 1e9} if cells else {"items_per_s": items / seconds}
    agreement = float(close(found.double().numpy(), expected.double().numpy(), TOLERANCE).mean())
    return {"agreement": agreement, **speed, "items": items, "backend": choose_backend("auto", inputs[0].device)}
