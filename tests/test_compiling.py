"""Permissions do not bind root, so a folder is made unwritable here by a file in its place."""

import os
import runpy
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import pytest

import physiotorch
from physiotorch import compiling

KERNEL = """
from physiotorch.compiling import njit

@njit(nogil=True, cache=True)
def double(x):
    return 2 * x
"""


@pytest.fixture
def private(tmp_path, monkeypatch):
    """Make all of Numba's own folders unwritable, and return where the temporary cache belongs."""
    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    (tmp_path / "tmp").chmod(0o1777)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    numba.config.reload_config()
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    compiling._temporary_cache.cache_clear()
    yield tmp_path / f"tmp/physiotorch-kernels-{os.geteuid()}"
    compiling._temporary_cache.cache_clear()


def load_kernel(folder):
    return runpy.run_path(str(folder / "kernel.py"))["double"]


def python(program, folder):
    done = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_every_kernel_imports_from_a_read_only_install(private, tmp_path):
    package = tmp_path / "physiotorch"
    shutil.copytree(Path(physiotorch.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__", "*.pt"))
    for folder in {file.parent for file in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    with_kernels = [file for file in package.rglob("*.py") if "cache=True" in file.read_text()]
    modules = [".".join(file.relative_to(tmp_path).with_suffix("").parts) for file in with_kernels]
    program = f"import {', '.join(modules)}; print(physiotorch.quality.trigger.__file__)"
    assert Path(python(program, tmp_path)).is_relative_to(package)
    assert any(private.iterdir())


def test_the_temporary_cache_is_private_and_serves_the_next_process(private, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(physiotorch.__file__).parents[1]))
    program = "from kernel import double; print(double(2), len(double.stats.cache_hits))"
    assert python(program, tmp_path) == "4 0"
    assert python(program, tmp_path) == "4 1"
    assert stat.S_IMODE(private.stat().st_mode) == 0o700


@pytest.mark.parametrize("works", [True, False])
def test_the_users_cache_folder_is_used_if_it_works_and_stays_set(private, tmp_path, monkeypatch, works):
    chosen = tmp_path / ("chosen" if works else "home/chosen")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(chosen))
    assert Path(load_kernel(tmp_path).stats.cache_path).is_relative_to(chosen if works else private)
    assert private.exists() != works
    assert str(chosen) == numba.config.CACHE_DIR


@pytest.mark.parametrize("fault", ["open", "link", "file", "another user's", "parent not sticky", "no parent"])
def test_a_folder_that_others_could_change_is_not_used(private, tmp_path, fault):
    if fault == "open":
        private.mkdir()
        private.chmod(0o777)
    elif fault == "link":
        (tmp_path / "elsewhere").mkdir(mode=0o700)
        private.symlink_to(tmp_path / "elsewhere")
    elif fault == "file":
        private.touch()
    elif fault == "another user's":
        if os.geteuid():
            pytest.skip("only root can give a folder away")
        private.mkdir(mode=0o700)
        os.chown(private, 12345, -1)
    elif fault == "parent not sticky":
        private.parent.chmod(0o777)
    else:
        private.parent.rmdir()
    with pytest.warns(UserWarning, match="Set NUMBA_CACHE_DIR") as caught:
        kernels = [load_kernel(tmp_path) for _ in range(2)]
    assert len(caught) == 1
    assert kernels[0].stats.cache_path is None
    assert kernels[0](2) == 4


def test_help_imports_neither_numba_nor_torch():
    program = """
import contextlib, sys
from physiotorch.cli import main
with contextlib.suppress(SystemExit):
    main(["score", "--help"])
assert not {"numba", "torch"} & set(sys.modules)
"""
    python(program, Path(physiotorch.__file__).parents[1])


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_once_why_the_first_run_is_slow(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(compiling._Announcer, "has_spoken", True)  # that of any command that this process has run
    announcer = compiling._Announcer()
    announcer.has_spoken = False
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with numba.core.event.install_listener("numba:compile", announcer):
        assert [compiling.njit()(lambda: 1)() for _ in range(2)] == [1, 1]
    assert capsys.readouterr().err.count("compiling the CPU kernels") == is_terminal
