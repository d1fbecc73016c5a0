"""A table whose time does not start at 0."""

import json
from datetime import datetime
from typing import get_args

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.cli.reading import ORIGINS
from physiotorch.records import open_record
from physiotorch.records.notes import Origin
from tests.helpers import run

FS = 125


@pytest.fixture
def late(tmp_path):
    """Its heart stands still 100 s after the first row, which the table calls second 160."""
    record = pt.simulate(120, fs=FS, pauses=[(92, 101)]).record
    columns = {channel.name: channel.samples.numpy() for channel in record.channels}
    table = pd.DataFrame({"time_s": 60 + np.arange(120 * FS) / FS, **columns})
    table.to_csv(tmp_path / "bed.csv", index=False, float_format="%.3f")
    return tmp_path / "bed.csv"


@pytest.mark.parametrize("reader", [pt.read, open_record])
def test_the_default_keeps_the_origin(late, reader):
    assert reader(late).start_s == 60


def test_the_origin_decides_the_verdict(late):
    kept = pt.read(late, origin="as_written")
    moved = pt.read(late, origin="first_row")
    assert (moved.start_s, moved.end_s) == (0, 120)
    assert moved["II"].samples.equal(kept["II"].samples)
    assert pt.judge_alarm(moved, "asystole", 100).verdict
    assert not pt.judge_alarm(kept, "asystole", 100).verdict
    log = pd.DataFrame({"record": ["bed"], "type": "asystole", "time_s": 100})
    assert pt.judge_alarm_log(late, log, origin="first_row").verdict[0] == "true"


def test_a_receipt_names_only_a_given_origin(late, tmp_path):
    def judge(*flags):
        assert run("alarms", late, "--out", tmp_path / "out", "--type", "asystole", "--alarm-time", 100, *flags) == 0
        (receipt,) = (tmp_path / "out/.physiotorch/alarms").glob("*.json")
        verdict = pd.read_csv(tmp_path / "out/alarms.csv").verdict[0]
        return verdict, json.loads(receipt.read_text())["settings"].get("origin", "absent")

    assert judge() == (False, "absent")
    assert judge("--origin", "first_row") == (True, "first_row")
    assert judge("--origin", "as_written") == (False, "as_written")


def test_a_stated_start_moves_with_the_origin(tmp_path):
    rows = "".join(f"{0.4 + k / FS:.3f},0.5\n" for k in range(300))
    (tmp_path / "bed.csv").write_text(f"Start: 2024-01-31 10:00:00\ntime_s,II\n{rows}")
    assert pt.read(tmp_path / "bed.csv", origin="first_row").start_time == datetime(2024, 1, 31, 10, 0, 0, 400_000)


def test_an_unknown_origin_is_refused(late):
    assert get_args(Origin) == ORIGINS
    with pytest.raises(ValueError, match="origin must be one of as_written, first_row, got 'zero'"):
        pt.read(late, origin="zero")
