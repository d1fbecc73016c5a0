"""`python -m benchmarks.gpu [DATA]`: check each kernel and job on a GPU against the CPU, and print what it takes.

DATA is a folder of records of five minutes; by default they are simulated. The exit status is 1 if a job disagrees.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import physiotorch as pt
from benchmarks.launches import Launches
from benchmarks.measure import best_time
from physiotorch.beats.viterbi import LOOKBACK, best_path
from physiotorch.dsp.windows import unit_shape
from physiotorch.quality.segments import warp_onto
from physiotorch.quality.trigger import trigger
from physiotorch.records import find_records, simulate_trend

RECORDS = 128  # a batch for the whole jobs
PAIRS = 8192  # a batch for the DTW kernels
AGREEING = 0.99  # of the values; a doubtful beat or pulse may fall either way

Job = Callable[[str], list[Tensor]]


def jobs(records: list[pt.Record]) -> dict[str, tuple[Job, float]]:
    """Each with the tolerance of its values."""
    trends = [simulate_trend(seed=seed) for seed in range(len(records))]
    x, y = torch.randn(2, PAIRS, 2, 64)
    draw = partial(torch.rand, generator=torch.Generator().manual_seed(0))
    path = 4 * draw(64, 500) - 2, draw(64, 500, LOOKBACK), draw(64, 500)
    peaks = draw(64, 500).cumsum(-1), draw(64, 500).pow(6), draw(64), draw(64) / 50
    pulses = unit_shape((draw(2, PAIRS, 40) - 0.5).cumsum(-1).cumsum(-1))
    return {
        "best_path": (lambda on: [best_path(*(part.to(on) for part in path)).float().cpu()], 0),
        "trigger": (lambda on: [trigger(*(part.to(on) for part in peaks), 0.25).float().cpu()], 0),
        "warp_onto": (lambda on: [warp_onto(*pulses.to(on)).cpu()], 1e-3),
        "distance": (lambda on: [pt.dtw.distance(x.to(on), y.to(on), band=4).cpu()], 1e-2),
        "align": (lambda on: [pt.dtw.align(x[:64].to(on), y[:64].to(on), step="slope").distance.cpu()], 1e-2),
        "soft_distance": (lambda on: [pt.dtw.soft_distance(x.to(on), y.to(on)).cpu()], 1e-2),
        "segment": (lambda on: [beats.time_s for beats in pt.segment(records, device=on)], 0.008),
        "assess": (lambda on: [quality.p_good.flatten() for quality in pt.assess(records, device=on)], 0.05),
        "judge_alarm": (lambda on: [torch.tensor([a.p_true for a in pt.judge_alarm(records, "vt", device=on)])], 0.05),
        "predict_pressure": (
            lambda on: [forecast.map_mmhg for forecast in pt.predict_pressure(trends, device=on)],
            0.2,
        ),
    }


def agreement(ours: list[Tensor], theirs: list[Tensor], tolerance: float) -> float:
    """The share of values that agree. Series of unequal length are beat times, and go by the nearest."""
    errors = [
        (a - b).abs().flatten() if a.shape == b.shape else (a[:, None] - torch.cat([b, a[:1] + 1])).abs().amin(-1)
        for a, b in zip(ours, theirs, strict=True)
        if len(a)
    ]
    return float((torch.cat(errors) <= tolerance).float().mean())


def demands(job: Job, device: str) -> str:
    if device == "cpu":
        return ""
    torch.cuda.reset_peak_memory_stats(device)
    with Launches() as launches:
        job(device)
    return f", {launches.by_operation.total():,} launches, {torch.cuda.max_memory_allocated(device) / 1e6:,.0f} MB"


def main(folder: Path | None = None, device: str = "cuda") -> int:
    if device == "cuda" and not torch.cuda.is_available():
        sys.exit("torch finds no GPU")
    records = [pt.read(found.path) for found in find_records(folder)[:RECORDS]] if folder else []
    records = records or [pt.simulate(300, seed=seed, ectopic_share=0.05).record for seed in range(RECORDS)]
    failed = False
    for name, (job, tolerance) in jobs(records).items():
        share = agreement(job("cpu"), job(device), tolerance)
        cpu_s, gpu_s = (best_time(partial(job, on), 2, warm_up=False) for on in ("cpu", device))
        speeds = f"CPU {cpu_s:7.3f} s, {device} {gpu_s:7.3f} s, {cpu_s / gpu_s:5.1f} times as fast"
        print(
            f"{name:17}{'agrees' if share >= AGREEING else 'DIFFERS':8}({share:6.1%})  {speeds}{demands(job, device)}"
        )
        failed |= share < AGREEING
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:2])))
