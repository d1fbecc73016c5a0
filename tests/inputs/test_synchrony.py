"""Channels that are not of one heart."""

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from tests.helpers import run
from tests.records.forms import FS, WAVES, csv, saved, simulated

PATIENTS = [WAVES, simulated(heart_rate=58, seed=1), simulated(heart_rate=96, seed=2, irregular=True)]


@pytest.mark.parametrize("name", ["II", "ABP", "PLETH"])
def test_rows_of_different_patients_give_a_warning(tmp_path, name):
    np.save(path := tmp_path / "windows.npy", np.stack([patient[name] for patient in PATIENTS]))
    with pytest.warns(UserWarning, match="windows.npy: signal 0 and signal 1 do not beat together"):
        pt.read(path, fs=FS)


@pytest.mark.filterwarnings("error")
def test_the_commands_show_the_warning_and_a_layout_picks_one_patient(tmp_path, capsys):
    path = saved(tmp_path, csv({"ECG mother": PATIENTS[0].II, "ECG child": PATIENTS[2].II}))
    assert run("info", path, "--fs", FS) == 0
    assert "ECG mother and ECG child do not beat together" in capsys.readouterr().out
    assert run("score", path, "--fs", FS, "--out", tmp_path / "out") == 0
    assert "do not beat together" in pd.read_csv(tmp_path / "out/summary.csv").message.item()
    record = pt.read(path, fs=FS, layout={"ignore": "ECG child"})
    assert pt.segment(record).heart_rate == pytest.approx(75, abs=3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "illness",
    [{"irregular": True}, {"bigeminy": True}, {"paced": True}, {"pauses": [(5, 11)]}, {"fibrillation": [(8, 24)]}],
    ids=lambda illness: next(iter(illness)),
)
def test_the_channels_of_one_sick_patient_give_none(tmp_path, illness):
    waves = simulated(second_lead=True, **illness)
    waves["toe"] = waves.PLETH.shift(FS // 3)  # a second pulse wave, which comes later and is missing at first
    np.save(path := tmp_path / "bed.npy", waves.to_numpy())
    assert len(pt.read(path, fs=FS).channels) == 5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seconds", [0.1, 3, 5, 24])
def test_a_lead_that_ends_early_gives_none(tmp_path, seconds):
    np.savez(path := tmp_path / "bed.npz", ecg_left=WAVES.II, ecg_right=WAVES.II[: 16 + int(seconds * FS)])
    layout = {"channels": {"ecg_right": {"fs": FS}}}
    assert len(pt.read(path, fs=FS, layout=layout).only("ecg").channels) == 2


def test_rows_with_patient_ids_are_refused(tmp_path):
    windows = pd.DataFrame([patient.II.to_numpy() for patient in PATIENTS], index=["a", "b", "c"])
    with pytest.raises(pt.RecordError, match="holds several patients"):
        pt.read(saved(tmp_path, windows.to_csv(index_label="patient_id")), fs=FS)
