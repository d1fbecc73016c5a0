"""What a command does before its first result."""

import subprocess
import sys

import numba
import pytest

from physiotorch.archive import progress
from tests.helpers import ROOT


def test_help_imports_neither_numba_nor_torch():
    program = """
import contextlib, sys
from physiotorch.cli import main
with contextlib.suppress(SystemExit):
    main(["score", "--help"])
assert not {"numba", "torch"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True).returncode == 0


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
