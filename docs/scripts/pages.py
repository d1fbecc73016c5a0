"""Running the code of the tutorial and of the task pages, in the order in which a reader would."""

import io
import re
import shlex
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import pandas as pd

import physiotorch as pt
from physiotorch.cli import main

BLOCK = re.compile(r'```(?P<language>\w+)(?: title="(?P<title>[^"]+)")?\n(?P<text>.*?)```', re.DOTALL)
OUTPUT_TITLE = "Output"
WARD = {
    "A/day1": {"heart_rate": 68},
    "A/day2": {"heart_rate": 74, "mean_pressure": 84},
    "B/day1": {"heart_rate": 105, "mean_pressure": 72, "irregular": True},
    "C/day1": {"heart_rate": 55, "pauses": [(150, 156)]},
}


def run_page(page: str) -> str:
    """Run its blocks in the present folder, and return the page with what they print in its output blocks."""
    _simulate_ward(Path("ward"))
    names: dict[str, Any] = {}
    printed = ""

    def run_block(block: re.Match[str]) -> str:
        nonlocal printed
        if block["title"] == OUTPUT_TITLE:
            return f'```text title="{OUTPUT_TITLE}"\n{printed}```'
        output = io.StringIO()
        with redirect_stdout(output), redirect_stderr(output):
            if block["title"]:
                Path(block["title"]).write_text(block["text"], encoding="utf-8")
            elif block["language"] == "python":
                exec(block["text"], names)
            else:
                _run_command(block["text"])
        printed = output.getvalue()
        return block[0]

    return BLOCK.sub(run_block, page)


def _run_command(line: str) -> None:
    """A page may show a record that fails, but no call that is wrong."""
    _, *words = shlex.split(line)
    if main(words) > 1:
        raise RuntimeError(f"this call is wrong: {line}")


def _simulate_ward(folder: Path) -> None:
    for seed, (name, patient) in enumerate(WARD.items()):
        record = pt.simulate(240, fs=125, seed=seed, **patient).record
        if name == "A/day1":
            record = pt.records.corrupt(record, "II", "low_frequency", 102, 110)
        table = pd.DataFrame({f"{channel.name} ({channel.unit})": channel.samples for channel in record.channels})
        path = folder / f"{name}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        table.set_axis(table.index / 125).to_csv(path, index_label="time_s")
