"""Channels that are not of one heart."""

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.records import open_record
from tests.helpers import run
from tests.records.forms import FS, SECONDS, WAVES, csv, saved, simulated

PATIENTS = [WAVES, simulated(heart_rate=58, seed=1), simulated(heart_rate=96, seed=2, irregular=True)]


@pytest.mark.parametrize(
    ("key", "column", "scale"),
    [("ecg", "II", 1), ("data", "II", 1), ("abp", "ABP", 1), ("abp", "ABP", 0.01), ("pleth", "PLETH", 1)],
)
def test_rows_of_different_patients_are_refused_on_every_way_in(tmp_path, key, column, scale, recwarn):
    np.savez(path := tmp_path / "ward.npz", fs=FS, **{key: [scale * patient[column] for patient in PATIENTS]})
    with pytest.raises(pt.RecordError, match=r"ward: .* do not beat together.*one_recording"):
        pt.read(path)
    with pytest.raises(pt.RecordError, match="do not beat together"):
        pt.segment(open_record(path).crop(0, 20))
    assert len(pt.read(path, layout={"one_recording": True}).channels) == 3


@pytest.mark.parametrize(
    "rows",
    [
        [WAVES.II[:1000], WAVES.II[1050:2050], WAVES.II[1930:2930]],
        [WAVES.II] * 12 + [PATIENTS[1].II] * 12,
        [simulated(heart_rate=60).II, simulated(heart_rate=120).II],
    ],
    ids=["windows of one patient", "two patients with twelve leads", "twice the rate"],
)
def test_a_stated_kind_does_not_make_rows_one_recording(tmp_path, rows):
    np.save(path := tmp_path / "ward.npy", np.stack(rows))
    with pytest.raises(pt.RecordError, match="do not beat together"):
        pt.read(path, fs=FS, kinds={f"signal {i}": "ecg" for i in range(len(rows))})


def test_the_commands_give_no_figures_and_a_layout_picks_one_patient(tmp_path, capsys):
    path = saved(tmp_path, csv({"ECG1": PATIENTS[0].II, "ECG2": PATIENTS[2].II}))
    assert run("info", path, "--fs", FS) == 1
    assert "do not beat together" in capsys.readouterr().out
    assert run("score", path, "--fs", FS, "--out", tmp_path / "out") == 1
    assert "do not beat together" in pd.read_csv(tmp_path / "out/summary.csv").message.item()
    record = pt.read(path, fs=FS, layout={"ignore": "ECG2"})
    assert pt.segment(record).heart_rate == pytest.approx(75, abs=3)


def test_twelve_leads_are_read_although_one_shows_other_beats_and_one_only_noise(tmp_path):
    leads = [gain * WAVES.II for gain in np.linspace(-1.1, 1.6, 10)]
    noise = np.random.default_rng(0).normal(size=len(WAVES))
    np.savez(path := tmp_path / "bed.npz", fs=FS, ecg=[*leads, np.roll(WAVES.II + noise / 20, FS // 4), noise])
    assert pt.segment(pt.read(path)).heart_rate == pytest.approx(75, abs=3)


def test_a_pulse_need_not_follow_the_ecg(tmp_path):
    np.save(path := tmp_path / "bed.npy", np.stack([WAVES.II, PATIENTS[2].PLETH]))
    assert [channel.kind for channel in pt.read(path, fs=FS).channels] == ["ecg", "ppg"]


def test_an_ecg_that_has_beats_without_a_pulse_and_then_goes_flat_is_read(tmp_path):
    ecg = simulated(heart_rate=150).II.where(SECONDS < 18, 0)
    assert len(pt.read(saved(tmp_path, csv({"time_s": SECONDS, "II": ecg, "PLETH": WAVES.PLETH}))).channels) == 2


@pytest.mark.parametrize("padding", [np.nan, 0])
def test_a_slower_column_that_is_packed_beside_times_is_refused_and_one_that_ends_is_not(tmp_path, padding):
    def table(pleth):
        column = np.pad(pleth, (0, len(WAVES) - len(pleth)), constant_values=padding)
        return saved(tmp_path, csv({"time_s": SECONDS, "II": WAVES.II, "PLETH": column}))

    with pytest.raises(pt.RecordError, match="PLETH ends early and does not beat with II"):
        pt.read(table(WAVES.PLETH[::2]))
    assert pt.read(table(WAVES.PLETH[: 12 * FS]))["PLETH"].kind == "ppg"


@pytest.mark.parametrize(
    "illness",
    [{"irregular": True}, {"bigeminy": True}, {"paced": True}, {"pauses": [(5, 11)]}, {"fibrillation": [(8, 24)]}],
    ids=lambda illness: next(iter(illness)),
)
def test_the_channels_of_one_sick_patient_are_read(tmp_path, illness):
    waves = simulated(second_lead=True, **illness)
    waves["toe"] = waves.PLETH.shift(FS // 3)  # a second pulse wave, which comes later and is missing at first
    np.save(path := tmp_path / "bed.npy", waves.to_numpy())
    assert len(pt.read(path, fs=FS).channels) == 5


@pytest.mark.parametrize("seconds", [0.1, 3, 5, 24])
def test_a_lead_that_ends_early_is_read(tmp_path, seconds):
    np.savez(path := tmp_path / "bed.npz", ecg_left=WAVES.II, ecg_right=WAVES.II[: 16 + int(seconds * FS)])
    layout = {"channels": {"ecg_right": {"fs": FS}}}
    assert len(pt.read(path, fs=FS, layout=layout).only("ecg").channels) == 2


def test_rows_with_patient_ids_are_refused(tmp_path):
    windows = pd.DataFrame([patient.II.to_numpy() for patient in PATIENTS], index=["a", "b", "c"])
    with pytest.raises(pt.RecordError, match="holds several patients"):
        pt.read(saved(tmp_path, windows.to_csv(index_label="patient_id")), fs=FS)


@pytest.mark.parametrize(("rows", "samples"), [(100, 640), (100, 1250), (700, 300)])
@pytest.mark.parametrize("header", [True, False])
def test_a_table_with_a_window_in_each_row_is_refused(tmp_path, rows, samples, header):
    windows = np.resize(WAVES.II, (rows, samples))
    with pytest.raises(pt.RecordError, match=f"{samples} numbered columns, so each row seems to be a window"):
        pt.read(saved(tmp_path, csv(windows, header=header)), fs=FS)


def test_many_electrodes_are_read_on_the_users_word(tmp_path):
    path = saved(tmp_path, csv({f"EEG {i}": WAVES.II[:200] for i in range(70)}))
    assert len(pt.read(path, fs=FS, layout={"one_recording": True}).channels) == 70


def test_lists_without_times_are_joined_only_if_they_are_packets(tmp_path):
    def table(count):
        return saved(tmp_path, csv({"n": range(count), "II": WAVES.II.to_numpy().reshape(count, -1).tolist()}))

    with pytest.raises(pt.RecordError, match="lists of II have no times, and seem to be separate windows"):
        pt.read(table(4), fs=FS)
    assert pt.read(table(4), fs=FS, layout={"one_recording": True}).duration_s == 24
    assert pt.read(table(24), fs=FS).duration_s == 24


@pytest.mark.parametrize("fault", ["marks another wave", "misses beats"])
def test_two_leads_are_read_although_one_is_poor(tmp_path, fault):
    beats = (pt.simulate(24, fs=FS).beat_time_s[::3] * FS).round().long()
    missed = WAVES.II.mask(np.abs(np.subtract.outer(WAVES.index.to_numpy(), beats.numpy())).min(1) < FS // 3)
    poor = np.roll(WAVES.II, FS // 4) if fault == "marks another wave" else missed.interpolate().bfill()
    np.savez(path := tmp_path / "bed.npz", fs=FS, ecg=[WAVES.II, poor])
    assert len(pt.read(path).only("ecg").channels) == 2


def test_the_default_names_of_r_are_not_taken_for_chest_leads(tmp_path):
    with pytest.raises(pt.RecordError, match="do not beat together"):
        pt.read(saved(tmp_path, csv({f"V{i}": patient.II for i, patient in enumerate(PATIENTS, 1)})), fs=FS)
    assert len(pt.read(saved(tmp_path, csv({f"V{i}": i * WAVES.II for i in (1, 2, 3)})), fs=FS).channels) == 3


@pytest.mark.parametrize(("other", "size"), [("Resp", 1), ("II", 1), ("II", 0)])
def test_a_pulse_that_cannot_be_compared_is_refused_only_if_it_fills_a_simple_share(tmp_path, other, size):
    def table(pleth):
        noise = size * np.random.default_rng(0).normal(size=len(WAVES))
        return saved(tmp_path, csv({"time_s": pd.Series(SECONDS), other: pd.Series(noise), "PLETH": pd.Series(pleth)}))

    with pytest.raises(pt.RecordError, match=r"PLETH ends early and fills just 0\.5 of the rows"):
        pt.read(table(WAVES.PLETH.to_numpy()[::2]))
    assert pt.read(table(WAVES.PLETH[: 13 * FS]))["PLETH"].kind == "ppg"


@pytest.mark.parametrize(("patient", "seconds"), [(2, 22), (1, 15)], ids=["little is missing", "it has fewer beats"])
def test_a_pulse_that_ends_early_need_not_follow_the_ecg(tmp_path, patient, seconds):
    pleth = PATIENTS[patient].PLETH.where(seconds > SECONDS)
    assert pt.read(saved(tmp_path, csv({"time_s": SECONDS, "II": WAVES.II, "PLETH": pleth})))["PLETH"].kind == "ppg"
