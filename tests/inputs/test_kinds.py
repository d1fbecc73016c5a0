import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import physiotorch as pt
from physiotorch.beats import BeatNetwork
from physiotorch.records import open_record
from tests.helpers import run
from tests.records.forms import FS, MEAN, MINUTES, SECONDS, WAVES, csv, saved, simulated

BEAT_S = pt.simulate(24).beat_time_s.numpy()
NOISE = np.random.default_rng(0).normal(size=len(WAVES))
PHASE = np.interp(SECONDS, BEAT_S, np.arange(len(BEAT_S)))


def kind_in_a_table(tmp_path, heading, samples):
    (channel,) = pt.read(saved(tmp_path, csv({heading: np.round(samples, 3)})), fs=FS).channels
    return channel.kind


@pytest.mark.parametrize(
    ("heading", "samples", "kind"),
    [
        ("ECG_R_Peaks", np.diff(PHASE // 1, prepend=0), "other"),
        ("ECG_Rate", np.interp(SECONDS, BEAT_S[1:], 60 / np.diff(BEAT_S)), "other"),
        ("ECG_Quality", np.full(len(WAVES), 0.86), "other"),
        ("ECG_Phase_Completion", PHASE % 1, "other"),
        ("ECG_Clean", WAVES.II, "ecg"),
        ("ECG chest strap", NOISE, "ecg"),
        ("Status", 65_280 + 4 * (PHASE % 1 < 0.3), "other"),
        ("I1", NOISE.cumsum(), "other"),
        ("Resp II", np.sin(SECONDS), "other"),
        ("ECG/EMG amplifier", WAVES.II, "ecg"),
        ("BP - NIBP100D", WAVES.ABP, "abp"),
        ("NIBP", np.full(len(WAVES), 90), "numeric"),
        ("Cuff (mmHg)", 160 - 4 * SECONDS + WAVES.PLETH, "pressure"),
        ("fv[cm/s]", WAVES.ABP * 0.7, "other"),
        ("NOM_PRESS_BLD_ART_PULM", WAVES.ABP * 0.55, "pressure"),
        ("MABP [mmHg]", 75 + 3 * np.sin(SECONDS), "numeric"),
        ("Pleth", WAVES.II, "ecg"),
        ("V2", WAVES.PLETH, "ppg"),
        ("x", 2000 * gaussian_filter1d(WAVES.PLETH, 0.1 * FS), "ppg"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_word_of_a_name_does_not_overrule_the_samples(tmp_path, heading, samples, kind):
    assert kind_in_a_table(tmp_path, heading, samples) == kind


@pytest.mark.parametrize(
    ("heading", "column", "options"),
    [
        ("II", "II", {"fibrillation": [(0, 24)]}),
        ("ECG patch", "II", {"fibrillation": [(0, 24)]}),
        ("II", "II", {"pauses": [(0, 24)]}),
        ("II", "II", {"ectopic_share": 0.5, "heart_rate": 170}),
        ("ART", "ABP", {"pauses": [(0, 24)]}),
        ("Radial art", "ABP", {"mean_pressure": 35}),
        ("PPG green", "PLETH", {"heart_rate": 32}),
        ("Pleth", "PLETH", {"heart_rate": 190}),
    ],
    ids=str,
)
def test_a_sick_patients_channel_keeps_the_kind_that_its_name_says(tmp_path, heading, column, options):
    expected = {"II": "ecg", "ABP": "abp", "PLETH": "ppg"}[column]
    assert kind_in_a_table(tmp_path, heading, simulated(**options)[column]) == expected


@pytest.mark.parametrize("seed", range(6))
def test_an_unnamed_bigeminy_is_an_ecg_on_every_way_in(tmp_path, seed):
    record, beat_s, _ = pt.simulate(40, fs=FS, bigeminy=True, seed=seed)
    path = saved(tmp_path, csv({"Pads": record["II"].samples}))
    assert pt.read(path, fs=FS)["Pads"].kind == "ecg"
    assert len(pt.segment(pt.Record.from_arrays({"Pads": record["II"].samples}, FS))) == len(beat_s)
    assert not pt.judge_alarm(open_record(path, fs=FS), "asystole").verdict
    assert pt.read(path, fs=FS, kinds={"Pads": "other"})["Pads"].kind == "other"


def forecast(tmp_path, columns, **options):
    return pt.predict_pressure(pt.read(saved(tmp_path, csv({"time": MINUTES, **columns}))), **options)


CUFF = np.repeat(88 + np.arange(10) % 3, 15)


@pytest.mark.parametrize("line", ["P1 Mean", "ABPMean", "NOM_PRESS_BLD_ART_ABP_MEAN", "Art-M(mmHg)"])
def test_the_continuous_pressure_is_preferred_to_a_cuff_and_it_is_said(tmp_path, line):
    found = forecast(tmp_path, {"Mean BP(mmHg)": CUFF, line: MEAN, "P2 Mean": MEAN / 9})
    assert found.map_mmhg.equal(forecast(tmp_path, {"MAP": MEAN}).map_mmhg)
    assert f"where Mean BP reads 88, and {found.channel} is used" in found.warning
    assert ("by its level alone" in found.warning) == (line == "P1 Mean")


def test_a_cuff_alone_is_said_to_be_one(tmp_path):
    assert "changes only every 15 min" in forecast(tmp_path, {"MAP": CUFF}).warning


def test_two_lines_that_disagree_are_refused_and_two_that_agree_are_not(tmp_path):
    assert forecast(tmp_path, {"ABPMean": MEAN, "ARTMean": MEAN + 4}).warning == ""
    with pytest.raises(pt.RecordError, match=r"ABPMean reads \d+ mmHg where ARTMean reads.*--channel"):
        forecast(tmp_path, {"ABPMean": MEAN, "ARTMean": MEAN + 25})
    assert forecast(tmp_path, {"ABPMean": MEAN, "ARTMean": MEAN + 25}, channel="ARTMean").warning == ""


@pytest.mark.parametrize("name", ["P2 Mean", "NOM_PRESS_BLD_ART_PULM_MEAN", "Non Invasive Arterial mean"])
def test_other_means_are_not_forecast(tmp_path, name):
    with pytest.raises(pt.RecordError, match="--channel"):
        forecast(tmp_path, {name: MEAN / (3 if name == "P2 Mean" else 1)})


def test_a_pulse_wave_without_name_or_unit_is_no_rival_of_the_named_pressure():
    pressure = pt.simulate(330, fs=50).record["ABP"].samples
    record = pt.Record.from_arrays({"fv": 0.7 * pressure, "abp": pressure}, 50)
    found = pt.predict_pressure(record, lag=5, lead=0, window=5)
    assert (found.channel, found.warning) == ("abp", "")


def test_a_mean_at_ten_hertz_has_no_beats_and_a_forecast(tmp_path):
    time_s = np.arange(4000) / 10
    path = saved(tmp_path, csv({"Time": time_s, "MABP [mmHg]": (75 + 3 * np.sin(time_s / 2)).round(2)}))
    assert run("score", path, "--out", tmp_path / "out") == 0
    assert pd.read_csv(tmp_path / "out/summary.csv").beats[0] == 0
    assert pt.predict_pressure(pt.read(path), lag=5, lead=0, window=5).map_mmhg.item() == pytest.approx(75, abs=3)


def test_one_pass_of_the_network_settles_all_kinds_and_compares_the_hearts(tmp_path, monkeypatch):
    record = pt.simulate(60).record
    lead, pulse = record["II"].samples, record["PLETH"].samples
    np.savez(tmp_path / "bed.npz", a=lead, b=-lead, c=pulse, d=2 * pulse)
    passes = []
    forward = BeatNetwork.forward
    monkeypatch.setattr(BeatNetwork, "forward", lambda *arguments: passes.append(1) or forward(*arguments))
    settled = pt.read(tmp_path / "bed.npz", fs=250)
    assert [channel.kind for channel in settled.channels] == ["ecg", "ecg", "ppg", "ppg"]
    assert len(passes) == 1
    pt.segment(settled)
    assert len(passes) == 2
