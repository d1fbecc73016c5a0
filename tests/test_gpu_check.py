"""`python -m benchmarks.gpu` and `pytest -m cuda` must work at the first try on a machine that has only a GPU."""

import json
import os
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks.gpu import __main__ as gpu
from benchmarks.gpu.agreement import close, coinciding
from benchmarks.gpu.team import Team
from tests.conftest import PEERS
from tests.helpers import ROOT

EXTRAS = {*PEERS, "bioread", "dtw", "lightning", "mkdocs", "mne", "sleepecg", "tslearn", "xdist"}


def python(code, *absent):
    """Its output, where the modules `absent` cannot be imported."""
    hiding = f"import sys; sys.modules.update(dict.fromkeys({absent!r}))\n"
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return subprocess.check_output([sys.executable, "-c", hiding + code], cwd=ROOT, env=environment, text=True)


def test_every_test_of_a_gpu_is_collected_without_the_peers():
    code = "import benchmarks.gpu.__main__, pytest; exit(pytest.main(['--collect-only', '-q', '-m', 'cuda']))"
    with_peers, without = ([line for line in python(code, *gone).splitlines() if "::" in line] for gone in ((), EXTRAS))
    assert without == with_peers
    assert sum("triton" in line for line in without) >= 68


@pytest.mark.cuda(or_cpu=True)
def test_the_short_form_runs_every_check(data, tmp_path, capsys):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    options = ["--device", device, "--short", "--minutes", "30", "--out", str(tmp_path / "figures.json")]
    status = gpu.main([str(data / "challenge2015"), *options])
    report = json.loads((tmp_path / "figures.json").read_text())
    checks = report["checks"]
    assert {name: figures for name, figures in checks.items() if figures["status"] != "ok"} == {}
    assert (status, len(checks), len(capsys.readouterr().out.splitlines())) == (0, 43, 44)
    assert sum("agreement" in figures for figures in checks.values()) == 24
    assert report["machine"]["torch"] == torch.__version__


def test_a_check_that_fails_differs_or_comes_too_late_does_not_stop_the_others(tmp_path, monkeypatch):
    checks = {"fails": lambda _: 1 / 0, "differs": lambda _: {"agreement": 0.9}, "agrees": lambda _: {"agreement": 1}}
    monkeypatch.setattr(gpu.Benchmark, "checks", lambda _: checks.items())

    def statuses(minutes):
        assert gpu.main(["--device", "cpu", "--minutes", minutes, "--out", str(tmp_path / "figures.json")]) == 1
        return [figures["status"] for figures in json.loads((tmp_path / "figures.json").read_text())["checks"].values()]

    assert statuses("8") == ["failed", "differs", "ok"]
    assert statuses("0") == ["not run"] * 3


def test_a_process_that_hangs_is_replaced():
    team = Team(1, 1, "cpu")
    with pytest.raises(TimeoutError):
        team.call([partial(time.sleep, 1000)], time.monotonic())
    assert team.call([partial(abs, -2)], time.monotonic() + 1000) == [2]
    team.close()


def test_a_missing_beat_and_a_missing_value_count_against_the_agreement():
    assert coinciding([1, 2, 3, 4], [1.005, 2, 4], 0.008).tolist() == [True, True, False, True, True, True, True]
    assert close([1, np.nan, np.nan], [1.1, np.nan, 2], 0.2).tolist() == [True, True, False]
    assert not close([1, 2], [1], 1).any()
