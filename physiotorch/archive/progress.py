"""Progress output: a bar on a terminal, and otherwise an occasional line."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache

from numba.core import event
from rich.console import Console
from rich.progress import Progress

FIRST_LINE_S = 10.0  # a shorter run prints no line
LINE_S = 60.0  # between lines, so that a log stays short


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


@cache  # so that it registers once
def announce_compiling() -> None:
    """Say on a terminal why the first run is slow. A kernel that comes from the cache says nothing."""
    event.register("numba:compile", _Announcer())


class _Announcer(event.Listener):
    has_spoken = False

    def on_start(self, _: event.Event) -> None:
        if not self.has_spoken and sys.stderr.isatty():
            print("note: compiling the CPU kernels, which takes about half a minute, once", file=sys.stderr)
        self.has_spoken = True

    def on_end(self, _: event.Event) -> None:
        pass
