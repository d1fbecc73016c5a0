"""`python -m benchmarks.dtw_speed`: the DTW kernel on one thread, beside the fastest peers.

Those that are not installed are passed over: `pip install --no-deps aeon Deprecated tsdistances typeguard ddtw pysdtw`.
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from benchmarks.measure import best_time, in_fresh_process, peak_mb
from benchmarks.release import distance_against_release
from physiotorch import dtw

PAIRS = 2048  # enough that the call's overhead does not count
N = 256  # the length of the first series of a pair
M = 320  # and of the second
PEER_PAIRS = 64  # the peers are timed on fewer pairs, and their times are scaled up
ROUNDS = 7  # the fastest one counts
LONG = 45  # one pair so many times as long has about as many cells

distance = partial(dtw.distance, metric="sqeuclidean")


def with_gradient(function: Callable[..., Tensor], x: Tensor, y: Tensor) -> Tensor:
    leaf = x.clone().requires_grad_()
    return torch.autograd.grad(function(leaf, y).sum(), leaf)[0]


def ours(x: Tensor, y: Tensor) -> dict[str, Callable[[], object]]:
    three = torch.randn(PAIRS, 3, N), torch.randn(PAIRS, 3, M)
    long = torch.randn(1, 1, LONG * N), torch.randn(1, 1, PAIRS * M // LONG)
    return {
        "distance": partial(distance, x, y),
        "slope step": partial(distance, x, y, step="slope"),
        "three channels": partial(distance, *three),
        "one long pair": partial(distance, *long),
        "with its gradient": partial(with_gradient, distance, x, y),
        "soft_distance with its gradient": partial(
            with_gradient, partial(dtw.soft_distance, metric="sqeuclidean"), x, y
        ),
    }


def peers(x: Tensor, y: Tensor) -> dict[str, tuple[str, Callable[[Any], object]]]:
    """By module: the case that it stands beside, and the call."""
    pairs = list(zip(x[:, 0].double().numpy(), y[:, 0].double().numpy(), strict=True))
    soft = "soft_distance with its gradient"
    by_time = (x.mT.contiguous(), y.mT.contiguous())
    return {
        "dtaidistance.dtw": ("distance", lambda peer: [peer.distance_fast(*pair, use_pruning=False) for pair in pairs]),
        "aeon.distances": ("distance", lambda peer: [peer.dtw_distance(*pair) for pair in pairs]),
        "tsdistances": ("distance", lambda peer: [peer.dtw_distance(*pair, par=False) for pair in pairs]),
        "ddtw": ("with its gradient", lambda peer: with_gradient(peer.DTW(backend="cpu_numba"), *by_time)),
        "pysdtw": (soft, lambda peer: with_gradient(peer.SoftDTW(1.0, use_cuda=False), *by_time)),
    }


def extra_mb() -> float:
    x = torch.randn(1, 1, 200_000)
    dtw.align(x[..., :300], x[..., :300], band=100)
    before = peak_mb(reset=True)
    dtw.align(x, x.flip(-1), band=100)
    return peak_mb() - before


def main() -> None:
    torch.set_num_threads(1)
    import_module("numba").set_num_threads(1)
    x = torch.randn(PAIRS, 1, N)
    y = torch.randn(PAIRS, 1, M)
    cases = ours(x, y)
    rounds = [{name: best_time(case, 1, warm_up=not k) for name, case in cases.items()} for k in range(ROUNDS)]
    seconds = {name: min(times[name] for times in rounds) for name in cases}
    for name, taken in seconds.items():
        print(f"{name:32}{PAIRS * N * M / taken / 1e9:6.2f} Gcell/s {taken / seconds['distance']:6.2f} x distance")
    for module, (case, call) in peers(x[:PEER_PAIRS], y[:PEER_PAIRS]).items():
        if find_spec(module.partition(".")[0]):
            taken = best_time(partial(call, import_module(module))) * PAIRS / PEER_PAIRS
            print(f"{module:17} takes {taken / seconds[case]:6.1f} times as long as ours: {case}")
    print(f"distance takes {distance_against_release(PAIRS, N, M):.2f} of the time of the release's")
    print(f"a path for 200,000 samples with band=100 takes {in_fresh_process(extra_mb):.0f} MB more")


if __name__ == "__main__":
    main()
