"""How far a run has come: a bar on a terminal, and elsewhere a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import Progress

FIRST_LINE_S, LINE_S = 10.0, 60.0


@contextmanager
def progress(title: str, records: int, quiet: bool) -> Iterator[Callable[[int, float], None]]:
    """Yield a function of the records that are finished, and of the share of the work that is."""
    console, start_s = Console(stderr=True), time.monotonic()
    due_s = start_s + FIRST_LINE_S

    def show(done: int, share: float) -> None:
        nonlocal due_s
        bar.update(line, completed=share)
        if not (quiet or console.is_terminal) and (now_s := time.monotonic()) >= due_s and share > 0:
            due_s, left = now_s + LINE_S, timedelta(seconds=round((now_s - start_s) * max(1 - share, 0) / share))
            print(
                f"{title}: {done} of {records} records, {share:.0%} of the work, about {left} left",
                file=sys.stderr,
                flush=True,
            )

    with Progress(console=console, disable=quiet or not console.is_terminal) as bar:
        line = bar.add_task(title, total=1)
        yield show
