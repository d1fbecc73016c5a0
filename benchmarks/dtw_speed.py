"""`python -m benchmarks.dtw_speed`: the DTW kernel against dtaidistance's C code, on a GPU too if there is one."""

from functools import partial

import torch
from dtaidistance import dtw as peer
from dtaidistance import dtw_ndim as peer_ndim

from benchmarks.measure import best_time, in_fresh_process, peak_mb
from physiotorch import dtw

PAIRS, N, M = 2048, 256, 320


def peer_time(x: torch.Tensor, y: torch.Tensor) -> float:
    """One thread, the classic step, no path."""
    distance = peer.distance_fast if x.shape[1] == 1 else peer_ndim.distance_fast
    pairs = list(zip(*(series.double().mT.squeeze(-1).contiguous().numpy() for series in (x, y)), strict=True))
    return best_time(lambda: [distance(a, b, use_pruning=False) for a, b in pairs], 2, warm_up=False)


def extra_mb(length: int) -> float:
    x = torch.randn(256, 1, length)
    dtw.distance(x[..., :8], x[..., :8])
    before = peak_mb(reset=True)
    dtw.distance(x, x)
    return peak_mb() - before


def main() -> None:
    torch.manual_seed(0)
    cases = [
        ("classic", PAIRS, 1, 1, dtw.distance),
        ("slope", PAIRS, 1, 1, partial(dtw.distance, step="slope")),
        ("classic, two threads", PAIRS, 1, 2, dtw.distance),
        ("three channels", PAIRS, 3, 1, dtw.distance),
        ("align", PAIRS, 1, 1, dtw.align),
        ("a batch of one", 1, 1, 1, dtw.distance),
        ("torch back end", PAIRS // 8, 1, 1, partial(dtw.distance, backend="torch")),
    ]
    for name, pairs, channels, threads, run in cases:
        torch.set_num_threads(threads)
        x, y = torch.randn(pairs, channels, N), torch.randn(pairs, channels, M)
        theirs = peer_time(x, y)
        for device in ["cpu", "cuda"][: 1 + torch.cuda.is_available()]:
            ours = best_time(partial(run, x.to(device), y.to(device)), 5)
            print(f"{name:22}{device:5}{pairs * N * M / ours / 1e9:7.2f} Gcell/s {theirs / ours:7.1f} x dtaidistance")
    for length in (2048, 8192):
        print(f"distance of 256 pairs of {length} samples takes {in_fresh_process(extra_mb, length):.0f} MB more")


if __name__ == "__main__":
    main()
