"""Check each kernel, command and experiment on a GPU against the CPU, and time it.

The exit status is 1 if a check failed, disagreed with the CPU or ran out of time.
"""

import argparse
import json
import os
import platform
import re
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from importlib.metadata import distributions
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import torch

import physiotorch as pt
from benchmarks.gpu import analysis, archives, commands, kernels, training
from benchmarks.gpu.agreement import AGREEING
from benchmarks.gpu.team import Team
from physiotorch.devices import choose_device
from physiotorch.files import atomically

Figures = dict[str, Any]
Check = Callable[[float], Figures]  # takes its deadline

SHARING_RANKS = 2  # on one card
DISTINCT_RECORDS = 32
ANALYZED_RECORDS = 256
# What is measured grows with the limit, so that all checks fit into it.
SIGNAL_S_PER_CORE_MINUTE = 3600  # about a second of a core's time in `score`
TRAINING_S_PER_MINUTE = 0.4
LONGEST_SHARE = 0.3  # of the limit, for one check, so that a hang leaves time for the others
RESERVE_S = 15.0  # for the imports before the clock starts, and for cleaning up
PACKAGES = ("torch", "triton", "pytorch-lightning", "numba", "numpy")


class Benchmark:
    def __init__(self, args: argparse.Namespace, folder: Path, stack: ExitStack) -> None:
        self.args = args
        self.folder = folder
        self.cores = 2 if args.short else len(os.sched_getaffinity(0))
        self.alone = Team(1, self.cores, args.device)
        self.all_cores = Team(self.cores, self.cores, "cpu")
        self.one_core = Team(1, 1, "cpu")
        self.sharing = Team(SHARING_RANKS, self.cores, args.device)
        for team in (self.alone, self.all_cores, self.one_core, self.sharing):
            stack.callback(team.close)
        self.calls: dict[str, commands.Call] = {}
        self.archives: dict[str, archives.Archive] = {}
        self.cpu_speeds: dict[str, float] = {}
        signal_s = SIGNAL_S_PER_CORE_MINUTE * self.cores * args.minutes
        self.size = (1, 2) if args.short else (signal_s, DISTINCT_RECORDS)  # seconds of signal, and distinct records

    def checks(self) -> Iterator[tuple[str, Check]]:
        """Those that matter most come first."""
        device = self.args.device
        for name in kernels.KERNELS:
            yield f"kernel {name}", partial(self._alone, partial(kernels.measure, name, device))
        counts = (2, 2) if self.args.short else (ANALYZED_RECORDS, DISTINCT_RECORDS)
        work = partial(analysis.measure, self.args.data, self.folder / "analyze", *counts, device)
        yield "analyze, in memory", partial(self._alone, work)
        for command in commands.COMMANDS:
            yield f"{command}, all cores", partial(self._command, command, self.all_cores)
            yield f"{command}, 1 rank", partial(self._command, command, self.alone)
        for name in archives.ARCHIVES:
            yield f"dataset of {name}, one core", partial(self._archive, name, self.one_core)
            yield f"dataset of {name}, 1 rank", partial(self._archive, name, self.alone)
        seconds = 0 if self.args.short else TRAINING_S_PER_MINUTE * self.args.minutes
        for experiment in training.EXPERIMENTS:
            for precision in training.PRECISIONS:
                work = partial(training.measure, experiment, precision, device, self.folder, seconds, self.args.short)
                yield f"train {experiment}, {precision}", partial(self._alone, work)
        for command in commands.COMMANDS:
            yield f"{command}, {self.sharing.ranks} ranks", partial(self._command, command, self.sharing)
        for name in archives.ARCHIVES:
            yield f"dataset of {name}, {self.sharing.ranks} ranks", partial(self._archive, name, self.sharing)

    def _alone(self, work: Callable[[], Any], deadline: float) -> Any:
        return self.alone.call([work], deadline)[0]

    def _command(self, command: str, team: Team, deadline: float) -> Figures:
        folder = self.folder / command
        if command not in self.calls:
            work = partial(commands.prepare, command, self.args.data, folder, *self.size)
            self.calls[command] = self._alone(work, deadline)
        out = folder / ("cpu" if team is self.all_cores else f"{team.ranks} on the device")
        figures = _timed(self.calls[command], team, out, deadline)
        if team is self.all_cores:
            self.cpu_speeds[command] = figures["times_real_time"]
        elif command in self.cpu_speeds:
            figures["times_all_cores"] = figures["times_real_time"] / self.cpu_speeds[command]
            figures["agreement"] = commands.agreement_of_folders(command, out, folder / "cpu")
        return figures

    def _archive(self, name: str, team: Team, deadline: float) -> Figures:
        folder = self.folder / name
        if name not in self.archives:
            days = 1 / 24 if self.args.short else 1
            work = partial(archives.prepare, name, self.args.data, folder, *self.size, days)
            self.archives[name] = self._alone(work, deadline)
        if team is self.one_core:
            figures = _timed(self.archives[name].sample, team, folder / "cpu", deadline)
            self.cpu_speeds[name] = figures["times_real_time"]
            return figures
        out = folder / f"{team.ranks} on the device"
        figures = _timed(self.archives[name].whole, team, out, deadline)
        if name in self.cpu_speeds:
            figures["times_one_core"] = figures["times_real_time"] / self.cpu_speeds[name]
            figures["agreement"] = archives.agreement_with_sample(out, folder / "cpu")
        return figures


def _timed(call: commands.Call, team: Team, out: Path, deadline: float) -> Figures:
    team.call([partial(commands.warm_up, call, team.device, out.with_name("warm-up"))] * team.ranks, deadline)
    works = [partial(commands.seconds_of, call, team.device, out, names) for names in _rank_variables(team.ranks)]
    seconds = max(team.call(works, deadline))
    summary = pd.read_csv(out / "summary.csv")
    done = summary.query("status == 'ok'")
    if done.empty:
        raise RuntimeError(f"every record failed: {summary['message'][0]}")
    speed = done["duration_s"].sum() / seconds
    return {"times_real_time": speed, "records": len(done), "refused": len(summary) - len(done)}


def _rank_variables(ranks: int) -> list[dict[str, str]]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    common = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": ranks, "LOCAL_WORLD_SIZE": ranks}
    return [{name: str(value) for name, value in (common | {"RANK": rank}).items()} for rank in range(ranks)]


def machine(device: str) -> Figures:
    installed = {package.name.replace("_", "-"): package.version for package in distributions()}
    return {
        "card": None if device == "cpu" else torch.cuda.get_device_name(device),
        "cuda": torch.version.cuda or torch.version.hip,
        "cores": len(os.sched_getaffinity(0)),
        "python": platform.python_version(),
        "physiotorch": pt.__version__,
        **{name: installed.get(name) for name in PACKAGES},
    }


def outcome(check: Check, deadline: float) -> Figures:
    if time.monotonic() >= deadline:
        return {"status": "not run", "cause": "no time is left"}
    try:
        figures = check(deadline)
    except Exception as error:
        traceback.print_exception(error.__cause__ or error)
        return {"status": "failed", "cause": f"{type(error).__name__}: {error}"}
    return {"status": "ok" if figures.get("agreement", 1) >= AGREEING else "differs", **figures}


def _line(figures: Figures) -> str:
    def cell(value: object) -> str:
        return f"{value:,.{0 if value >= 1000 else 3}f}" if isinstance(value, float) else str(value)

    return ", ".join(f"{name} {cell(value)}" for name, value in figures.items())


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, metavar="DATA", help="a folder of records; else simulated ones")
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, or cpu for a rehearsal")
    parser.add_argument("--minutes", type=float, default=9.0, help="the time limit (9)")
    parser.add_argument("--out", type=Path, metavar="FILE.json", help="is written again after each check")
    parser.add_argument("--only", default="", metavar="PATTERN", help="run the checks whose names match")
    parser.add_argument("--short", action="store_true", help="the least that shows whether each check works")
    args = parser.parse_args(argv)
    if args.data and not args.data.is_dir():
        parser.error(f"{args.data} is no folder")
    try:
        choose_device(args.device)
    except ValueError as error:
        parser.error(f"{error}; rehearse with --device cpu")
    return args


def main(argv: list[str] | None = None) -> int:
    args = parse(argv)
    limit_s = 60 * args.minutes
    end = time.monotonic() + limit_s - RESERVE_S
    report = {"machine": machine(args.device), "data": str(args.data or "simulated"), "checks": {}}
    print(_line(report["machine"]), flush=True)
    with TemporaryDirectory() as folder, ExitStack() as stack:
        for name, check in Benchmark(args, Path(folder), stack).checks():
            if not re.search(args.only, name):
                continue
            start = time.monotonic()
            report["checks"][name] = figures = outcome(check, min(end, start + LONGEST_SHARE * limit_s))
            print(f"{name:40}{time.monotonic() - start:4.0f} s  {_line(figures)}", flush=True)
            if args.out:
                with atomically(args.out) as partial_file:
                    partial_file.write_text(json.dumps(report, indent=1))
    return int(any(figures["status"] != "ok" for figures in report["checks"].values()))


if __name__ == "__main__":
    # The teams lead process groups of their own, and would outlive a benchmark that `timeout` or a scheduler ends.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.exit(main())
