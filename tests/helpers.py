"""What several test modules need."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
import wfdb
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import physiotorch as pt
from physiotorch.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def save_record(folder, name, record, comments=()):
    """Write a record whose channels share a rate as WFDB files."""
    folder.mkdir(parents=True, exist_ok=True)
    signals = np.stack([channel.samples.double() for channel in record.channels], 1)
    names, units = ([getattr(channel, key) or "NU" for channel in record.channels] for key in ("name", "unit"))
    options = {"fmt": ["16"] * len(names), "comments": list(comments), "write_dir": str(folder)}
    wfdb.wrsamp(name, record.channels[0].fs, units, names, signals, **options)
    return folder / name


def run(*words):
    return main([str(word) for word in words])


def run_examples(page):
    """Run its Python in the present folder, beside the files that it names, and return its variables."""
    for seed, name in enumerate(["a103l", "bed2", "bed3", "bed4", "bed5"]):
        save_record(Path("RECORDS"), name, pt.simulate(130 if seed == 0 else 24, seed=seed).record)
    Path("export.csv").write_text("II\n" + "0.1\n0.2\n" * 250)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    return names


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def weights(path):
    return torch.load(path, weights_only=True)["physiotorch"]["state"]


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def start(*words, module="physiotorch", **options):
    """The command in a process of its own, on one thread."""
    call = [sys.executable, "-m", module, *map(str, words)]
    return subprocess.Popen(call, env=os.environ | {"OMP_NUM_THREADS": "1"}, start_new_session=True, **options)


def kill_when(process, condition):
    """SIGKILL a process and its children as soon as `condition()` holds."""
    while process.poll() is None and not condition():
        time.sleep(0.002)
    assert process.poll() is None, "it ended before it could be killed"
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(*words, nodes=1, **options):
    """The command on two ranks, as one machine or as two on loopback. Returns the exit statuses."""
    launch = [
        "--nnodes",
        nodes,
        "--nproc-per-node",
        2 // nodes,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        free_port(),
    ]
    calls = ([*launch, "--node-rank", node, "-m", "physiotorch", *words] for node in range(nodes))
    return [
        process.wait(300) for process in [start(*call, module="torch.distributed.run", **options) for call in calls]
    ]
