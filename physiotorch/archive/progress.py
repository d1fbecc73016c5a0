"""Progress output: a bar on a terminal, and otherwise an occasional line."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cache

from numba.core import event
from rich.console import Console
from rich.progress import Progress

FIRST_LINE_S = 10.0  # a shorter run prints no line
LINE_S = 60.0  # between lines, so that a log stays short
COMPILING_LINE_S = 4.0  # between the lines that count the compiled kernels


@contextmanager
def progress(title: str, records: int, quiet: bool) -> Iterator[Callable[[int, float], None]]:
    """Yield a function to call with the number of finished records and the finished share of the work."""
    console = Console(stderr=True)
    start_s = time.monotonic()
    due_s = start_s + FIRST_LINE_S

    def show(done: int, share: float) -> None:
        nonlocal due_s
        bar.update(line, completed=share)
        if quiet or console.is_terminal:
            return
        now_s = time.monotonic()
        if now_s >= due_s and share > 0:
            due_s = now_s + LINE_S
            left = timedelta(seconds=round((now_s - start_s) * max(1 - share, 0) / share))
            message = f"{title}: {done} of {records} records, {share:.0%} of the work, about {left} left"
            print(message, file=sys.stderr, flush=True)

    with Progress(console=console, disable=quiet or not console.is_terminal) as bar:
        line = bar.add_task(title, total=1)
        yield show


def announce_compiling(even_in_a_log: bool = False) -> None:
    """Say on a terminal why the first run is slow, and how far it is. A kernel from the cache says nothing."""
    _announcer().is_heard = even_in_a_log or sys.stderr.isatty()


@cache  # so that it registers once
def _announcer() -> "Announcer":
    announcer = Announcer()
    event.register("numba:compile", announcer)
    return announcer


@dataclass
class Announcer(event.Listener):
    """Numba compiles one kernel at a time, and within it the functions that it calls."""

    is_heard: bool = True
    depth: int = 0
    kernels: int = 0
    start_s: float = 0.0
    said_s: float = 0.0

    def on_start(self, _: event.Event) -> None:
        if not (self.depth or self.kernels):
            self.start_s = time.monotonic()
            self._say("note: compiling the CPU kernels, which takes up to a minute, once")
        self.depth += 1

    def on_end(self, _: event.Event) -> None:
        self.depth -= 1
        if not self.depth:
            self.kernels += 1
            if time.monotonic() >= self.said_s + COMPILING_LINE_S:
                self._say(f"compiling: {self.kernels} done after {time.monotonic() - self.start_s:.0f} s")

    def _say(self, line: str) -> None:
        self.said_s = time.monotonic()
        if self.is_heard and multiprocessing.parent_process() is None:  # or each worker would say the same
            print(line, file=sys.stderr, flush=True)
