"""A recording's free text may name the patient, and what the readers say goes into `summary.csv`."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import physiotorch as pt
from tests.helpers import run
from tests.records.forms import FS, SECONDS, STAMPS, WAVES, csv, saved

NAME = "Jane Doe"


def with_name(column, row=500):
    column = pd.Series(column).astype(object)
    column[row] = NAME
    return column


def test_no_output_quotes_it(tmp_path, capsys):
    (ward := tmp_path / "ward").mkdir()
    read = {
        "column": csv({"time_s": SECONDS, "who": NAME, "II": WAVES.II}),
        "cell": csv({"time_s": SECONDS, "II": WAVES.II, "RR": with_name(np.full(len(WAVES), 12))}),
        "title": f"Patient: {NAME}\n" + csv({0: WAVES.II}, header=False),
        "titles": f"# Name: {NAME},born 1950\n" + csv({0: WAVES.II, 1: WAVES.PLETH}, header=False),
    }
    refused = {
        "sample": csv({"time_s": SECONDS, "II": with_name(WAVES.II)}),
        "stamp": csv({"time": with_name(STAMPS.astype(str)), "II": WAVES.II}),
        "list": csv({"time_s": range(24), "II": with_name(list(map(str, np.ones((24, FS)).tolist())), 20)}),
    }
    for name, text in (read | refused).items():
        saved(ward, text, f"{name}.csv")
    savemat(ward / "named.mat", {"name": NAME, "data": WAVES.II.to_numpy(), "fs": FS})
    savemat(ward / "two.mat", {"a": {"x": WAVES.II.to_numpy(), "subject": NAME}, "b": {"y": SECONDS, "subject": "B"}})
    saved(ward, f"{NAME} 1950-01-01\n", "header.hea")
    saved(ward, f"{NAME} " * 100, "shifted.edf")
    saved(ward, f"{NAME} " * 100, "text.npy")

    assert run("score", *ward.iterdir(), "--fs", FS, "--out", tmp_path / "out") == 1
    summary = pd.read_csv(tmp_path / "out/summary.csv").set_index("record")
    assert set(summary.index[summary.beats > 25]) == {*read, "named"}
    assert "line 502: expected a number for II" in summary.message["sample"]
    assert not [file for file in (tmp_path / "out").rglob("*.*") if file.is_file() and b"Jane" in file.read_bytes()]
    assert "Jane" not in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("label", "name"),
    [(NAME, "signal 0"), (f"ECG of {NAME}", "ECG"), ("Lead II", "Lead II"), (f"{NAME} (mV)", "signal")],
)
@pytest.mark.parametrize("in_struct", [False, True])
def test_a_files_only_label_keeps_the_words_that_name_a_signal(tmp_path, label, name, in_struct):
    entries = {"data": WAVES.II.to_numpy(), "time": SECONDS, "label": label}
    savemat(path := tmp_path / "bed.mat", {"rec": entries} if in_struct else entries)
    assert [channel.name for channel in pt.read(path).channels] == [name]
