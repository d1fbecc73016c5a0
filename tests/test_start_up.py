"""What a command does before its first result."""

import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest

import physiotorch as pt
from physiotorch.archive import progress
from physiotorch.cli import repeating
from physiotorch.quality import QualityNetwork
from tests.helpers import ROOT, save_record


def test_help_imports_neither_numba_nor_torch():
    program = """
import contextlib, sys
from physiotorch.cli import main
with contextlib.suppress(SystemExit):
    main(["score", "--help"])
assert not {"numba", "torch"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True).returncode == 0


# The status is 99 as soon as the command imports torch, so that no case has to wait for that.
WITHOUT_TORCH = """
import os, sys
sys.addaudithook(lambda event, arguments: event == "import" and arguments[0] == "torch" and os._exit(99))
"""
NEEDS_TORCH = 99


def call(folder, *words, before=WITHOUT_TORCH):
    program = f"{before}\nimport sys; from physiotorch.cli import main; sys.exit(main())"
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        [sys.executable, "-c", program, *words], cwd=folder, env=variables, capture_output=True, text=True
    )


@pytest.mark.parametrize(
    "words",
    [
        *(f"{command} typo --out results" for command in ("score", "forecast", "alarms", "predict", "report")),
        *(f"alarms . --out results --{option} typo" for option in ("model", "layout", "log")),
        "info typo",
        "evaluate beats typo",
    ],
)
def test_a_wrong_path_is_reported_without_torch(words, tmp_path):
    result = call(tmp_path, *words.split())
    assert result.returncode == 2
    assert "typo" in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_finished_call_needs_no_torch_until_anything_changes(tmp_path):
    ward = tmp_path / "ward"
    for folder in (ward / "north", tmp_path / "south"):
        save_record(folder, "bed", pt.simulate(10).record)
    QualityNetwork().save(tmp_path / "quality.pt")
    words = "score", "ward", "south/bed", "--out", "ward/results", "quality.model=quality.pt"
    assert call(tmp_path, *words, before="").returncode == 0
    again = call(tmp_path, *words)
    assert (again.returncode, again.stdout) == (0, "Done 2 of 2 records (2 already were): ward/results/summary.csv\n")

    assert call(tmp_path, *words, "beats.method=published").returncode == NEEDS_TORCH
    assert call(tmp_path, *words, "--fs", "100").returncode == NEEDS_TORCH
    newer = f"{WITHOUT_TORCH}import physiotorch._version as release; release.__version__ += '.1'"
    assert call(tmp_path, *words, before=newer).returncode == NEEDS_TORCH
    for new in (ward / "north/new.edf", ward / "results/new.edf", tmp_path / "south/bed.atr"):
        new.touch()
        assert call(tmp_path, *words).returncode == NEEDS_TORCH
        new.unlink()

    # A folder's files keep their state while it is moved away and back.
    (ward / "results/north").rename(tmp_path / "away")
    assert call(tmp_path, *words).returncode == NEEDS_TORCH
    (tmp_path / "away").rename(ward / "results/north")
    assert call(tmp_path, *words).returncode == 0


@pytest.mark.parametrize("changed", ["ward/bed.dat", "south/bed.dat", "quality.pt", "results/bed.beats.csv"])
def test_a_file_that_changed_but_kept_its_size_and_time_is_noticed(changed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(repeating, "sys", SimpleNamespace(modules={}))  # as before torch is imported
    for name in ("ward/bed.dat", "south/bed.dat", "south/bed.hea", "quality.pt", "results/bed.beats.csv"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("old")
    args = Namespace(command="score", inputs=["ward", "south/bed"], out=Path("results"), model="quality.pt")
    repeating.Call.of(args).note_if_finished(lambda: (1, 2))
    assert not repeating.Call.of(args).finished_records()
    repeating.Call.of(args).note_if_finished(lambda: (2, 2))
    assert repeating.Call.of(args).finished_records() == 2

    before = Path(changed).stat()
    while Path(changed).stat().st_ctime_ns == before.st_ctime_ns:  # the clock of a file system is coarse
        Path(changed).write_text("new")
        os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert not repeating.Call.of(args).finished_records()


@pytest.mark.parametrize("is_heard", [True, False])
def test_compiling_is_announced_once_and_its_kernels_are_counted(is_heard, monkeypatch, capsys):
    monkeypatch.setattr(progress._announcer(), "is_heard", False)  # that of any command that this process has run
    monkeypatch.setattr(progress, "COMPILING_LINE_S", 0)
    inner = numba.njit(lambda: 1)
    with numba.core.event.install_listener("numba:compile", progress.Announcer(is_heard)):
        assert [numba.njit(lambda: inner())() for _ in range(2)] == [1, 1]
    lines = [line.partition(" after ")[0] for line in capsys.readouterr().err.splitlines()]
    expected = [
        "note: compiling the CPU kernels, which takes up to a minute, once",
        "compiling: 1 done",
        "compiling: 2 done",
    ]
    assert lines == expected * is_heard
