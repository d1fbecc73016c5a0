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


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_once_why_the_first_run_is_slow(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress._Announcer, "has_spoken", True)  # that of any command that this process has run
    announcer = progress._Announcer()
    announcer.has_spoken = False
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with numba.core.event.install_listener("numba:compile", announcer):
        assert [numba.njit(lambda: 1)() for _ in range(2)] == [1, 1]
    assert capsys.readouterr().err.count("compiling the CPU kernels") == is_terminal
