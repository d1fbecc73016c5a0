"""Timing and memory, measured the same way in every benchmark."""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.autograd import DeviceType
from torch.profiler import profile

import physiotorch as pt
from physiotorch.records.wfdb.source import write_record


def best_time(work: Callable[[], object], repeats: int = 3, warm_up: bool = True) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times[warm_up:])


def busy_seconds(profiler: profile) -> float:
    """The time in which the GPU computed or copied. It is 0 if the profiler lacks CUPTI."""
    events = (event for event in profiler.events() if event.device_type == DeviceType.CUDA)
    return sum(event.time_range.elapsed_us() for event in events if not event.is_user_annotation) / 1e6


def peak_mb(reset: bool = False) -> float:
    """This process's peak resident memory (Linux). With `reset`, the peak starts again from what it holds now."""
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def children_time() -> float:
    """The processor time of the child processes that have ended, in seconds."""
    times = os.times()
    return times.children_user + times.children_system


class Usage(NamedTuple):
    wall_s: float
    processor_s: float
    peak_mb: float


def command(*words: object, cwd: str | None = None) -> Usage:
    """Of `physiotorch` from its start to its end. With `cwd`, it is the package in that folder that runs."""
    start = time.perf_counter()
    call = [sys.executable, "-m", "physiotorch", *map(str, words)]
    _, status, usage = os.wait4(subprocess.Popen(call, stdout=subprocess.DEVNULL, cwd=cwd).pid, 0)
    if status:
        raise RuntimeError(f"{call[:5]} failed")
    return Usage(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def save_long_record(folder: Path, days: float) -> Path:
    """A simulated hour of an ECG and a pressure at 125 Hz, again and again."""
    channels = pt.simulate(3600, fs=125).record.only("ecg", "abp").channels
    hour = (100 * torch.stack([channel.samples for channel in channels], 1)).round().short().numpy().tobytes()
    with (folder / "long.dat").open("wb") as file:
        file.writelines([hour] * round(24 * days))
    lines = [f"long.dat 16 100/{channel.unit} 16 0 0 0 0 {channel.name}\n" for channel in channels]
    (folder / "long.hea").write_text("".join(["long 2 125\n", *lines]))
    return folder / "long.hea"


def save_uncompressed(path: Path, header: Path) -> None:
    """A copy in WFDB's format 16, whose writer cannot take a channel without any sample."""
    record = pt.read(path)
    write_record(header, record.select(channel.name for channel in record.channels if channel.samples.isfinite().any()))


def in_fresh_process(work: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
