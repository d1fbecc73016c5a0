"""An output folder of release 0.1.0 is resumed."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.records import read_beat_times
from tests.compatibility.common import BEAT_TOLERANCE_S, PLACEHOLDER, ROUNDING, STORED, kept, stored
from tests.compatibility.surface import run

INPUTS, OLD = stored("outputs"), STORED / "out"
TABLES = {
    "score": [f"{name}.{kind}.csv" for name in ("bed", "bed_2") for kind in ("beats", "pulses", "windows")],
    "forecast": ["forecast.csv"],
    "alarms": ["alarms.csv"],
}
# What other shipped weights may change.
FREE = ("confidence", "weight_", "usable_share", "p_true", "reason", "version")
TOLERANCES = {"time_s": BEAT_TOLERANCE_S, "interval_s": 2 * BEAT_TOLERANCE_S, "heart_rate": 0.5, "p_good": 0.02}


@pytest.fixture
def out(folder):
    shutil.copytree(OLD, folder / "out")
    for receipt in (folder / "out").rglob("*.json"):
        receipt.write_text(receipt.read_text().replace(PLACEHOLDER, json.dumps(str(folder))[1:-1]))
    return folder / "out"


def old_summary(command):
    """That of the last call has no command in its name."""
    return OLD / ("summary.csv" if command == list(INPUTS)[-1] else f"summary.{command}.csv")


def assert_table(path, old_path):
    new, old = pd.read_csv(path), pd.read_csv(old_path)
    assert kept(list(old), new), f"{path.name} has the columns {list(new)}, but had {list(old)}"
    assert len(new) == len(old), path.name
    for column in (column for column in old if not column.startswith(FREE)):
        if pd.api.types.is_float_dtype(old[column]):
            tolerance = {"rtol": 0, "atol": TOLERANCES[column]} if column in TOLERANCES else ROUNDING
            np.testing.assert_allclose(new[column], old[column], **tolerance, err_msg=f"{path.name}: {column}")
        else:
            pd.testing.assert_series_equal(new[column], old[column], obj=f"{path.name}: {column}")


@pytest.mark.parametrize("command", INPUTS)
def test_records_are_computed_again_into_the_same_tables(command, out, capsys):
    call = command, *INPUTS[command], "--out", "out"
    assert run(*call) == 0
    assert "already" not in capsys.readouterr().out
    receipts = [json.loads(path.read_text()) for path in (out / ".physiotorch" / command).glob("*.json")]
    assert [receipt["version"] for receipt in receipts] == [pt.__version__] * 2
    assert_table(out / "summary.csv", old_summary(command))
    for table in TABLES[command]:
        assert_table(out / table, OLD / table)
    if command == "score":
        new, old = (read_beat_times(own / "bed_2", "wtw") for own in (out, OLD))
        sample_s = 1 / pt.read(INPUTS[command][1]).channels[0].fs
        np.testing.assert_allclose(new, old, rtol=0, atol=BEAT_TOLERANCE_S + sample_s)

    assert run(*call) == 0
    assert "2 already" in capsys.readouterr().out


@pytest.mark.parametrize("command", INPUTS)
def test_a_record_keeps_the_name_in_its_receipt(command, out):
    """Alone in a new folder, the second record would get the name of the first."""
    first, second = pd.read_csv(old_summary(command)).record
    files = {path: path.read_bytes() for path in out.glob(f"{first}.*")}
    assert run(command, INPUTS[command][1], "--out", "out") == 0
    assert pd.read_csv(out / "summary.csv").record.tolist() == [second] == [f"{first}_2"]
    assert {path: path.read_bytes() for path in out.glob(f"{first}.*")} == files


def test_the_summary_of_another_command_is_kept(out):
    assert run("alarms", *INPUTS["alarms"], "--out", "out") == 0
    assert (out / "summary.forecast.csv").read_bytes() == old_summary("forecast").read_bytes()
