"""Every function, module and command is a view of one analysis, by the models that the user chose."""

import numpy as np
import pandas as pd
import pytest
import torch

import physiotorch as pt
from physiotorch.beats import BeatNetwork
from physiotorch.models import load_model
from physiotorch.quality import QualityNetwork
from physiotorch.quality.grading import grade
from physiotorch.records import corrupt
from tests.helpers import run, save_record
from tests.patients import sick_patient


@pytest.fixture
def calls(monkeypatch):
    """How often each network has read a batch."""
    counts = {"beats": 0, "quality": 0}

    def counted(name, function):
        def call(*arguments):
            counts[name] += 1
            return function(*arguments)

        return call

    monkeypatch.setattr(BeatNetwork, "forward", counted("beats", BeatNetwork.forward))
    monkeypatch.setattr("physiotorch.analysis.batch.grade", counted("quality", grade))
    return counts


def changed(kind, path, change):
    model = load_model(kind, None)
    model = kind(**model.settings).requires_grad_(False)
    model.load_state_dict(load_model(kind, None).state_dict())
    change(model)
    model.save(path)
    return path


@pytest.fixture
def blind_to_beats(tmp_path):
    def change(network):
        network.fusion.head.bias[:2] -= 100
        network.lead.head.bias -= 100

    return changed(BeatNetwork, tmp_path / "beats.pt", change)


@pytest.fixture
def rejects_all_quality(tmp_path):
    return changed(QualityNetwork, tmp_path / "quality.pt", lambda network: network.output.bias.sub_(100))


@pytest.mark.parametrize("seed", range(8))
def test_the_functions_give_the_parts_of_the_analysis(seed, monkeypatch):
    monkeypatch.setattr("physiotorch.signals.spans.SPAN_S", 50.0)
    record = sick_patient(seed, 130)
    analysis = pt.analyze(record)
    beats = pt.segment(record)
    quality = pt.assess(record)
    pd.testing.assert_frame_equal(analysis.beats.to_pandas(), beats.to_pandas())
    pd.testing.assert_frame_equal(analysis.beats.stretches(), beats.stretches())
    pd.testing.assert_frame_equal(analysis.quality.to_pandas(), quality.to_pandas())
    pd.testing.assert_frame_equal(analysis.quality.pulses, quality.pulses)
    pd.testing.assert_frame_equal(analysis.trends, pt.minute_trends(record, beats, quality))


def test_score_writes_the_analysis(tmp_path):
    path = save_record(tmp_path, "bed", corrupt(pt.simulate(130).record.only("abp"), "ABP", "overshoot", 40, 70))
    assert run("score", path, "--out", tmp_path / "out") == 0
    analysis = pt.analyze(pt.read(path))
    for kind, table in {"trends": analysis.trends, "stretches": analysis.beats.stretches()}.items():
        written = pd.read_csv(tmp_path / f"out/bed.{kind}.csv")
        pd.testing.assert_frame_equal(written, table, check_dtype=False, atol=1e-4)
    assert "unusable" in analysis.beats.stretches().kind.tolist()
    summary = pd.read_csv(tmp_path / "out/summary.csv").iloc[0]
    assert summary.usable_share == pytest.approx(analysis.beats.usable_share, abs=1e-4)
    assert summary.heart_rate == pytest.approx(analysis.beats.heart_rate, abs=1e-4)


@pytest.mark.parametrize(
    ("job", "kinds", "expected"),
    [
        (pt.analyze, ["ecg", "ppg"], {"beats": 1, "quality": 1}),
        (pt.minute_trends, ["ecg", "ppg"], {"beats": 1, "quality": 1}),
        (pt.segment, ["ecg", "ppg"], {"beats": 1, "quality": 0}),
        (pt.assess, ["ppg"], {"beats": 0, "quality": 1}),
        (pt.assess, ["ecg"], {"beats": 0, "quality": 0}),
    ],
)
def test_a_job_runs_each_network_that_it_needs_once(job, kinds, expected, calls):
    job(pt.simulate(30).record.only(*kinds))
    assert calls == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"channels": ["ppg"], "min_quality": 0.5}, {"beats": 0, "quality": 1}),
        ({"channels": ["ecg"], "min_quality": 0.5}, {"beats": 1, "quality": 0}),
        ({"channels": ["ppg"], "beats": "detected"}, {"beats": 1, "quality": 0}),
    ],
)
def test_a_data_set_runs_no_network_in_vain(options, expected, tmp_path, calls):
    assert len(pt.WindowDataset(save_record(tmp_path, "bed", pt.simulate(30).record), **options)) == 3
    assert calls == expected


def test_a_users_models_reach_alarms(blind_to_beats, rejects_all_quality, tmp_path):
    record = pt.simulate(60).record.only("ecg", "ppg")
    assert not pt.judge_alarm(record, "asystole").verdict
    without_beats = pt.judge_alarm(record, "asystole", beat_model=blind_to_beats)
    assert "longest pause in the last 12 s is 12.0 s" in without_beats.reason
    models = {"beat_model": blind_to_beats, "quality_model": rejects_all_quality}
    assert "No channel has a usable signal" in pt.judge_alarm(record, "asystole", **models).reason
    log = pd.DataFrame({"record": [record.name], "type": "asystole", "time_s": 60})
    assert pt.judge_alarm_log(record, log, **models).p_true.tolist() == [1]

    call = save_record(tmp_path, "bed", record), "--type", "asystole", "--out", tmp_path / "out"
    assert run("alarms", *call) == 0
    assert run("alarms", *call, "--model", blind_to_beats, f"quality.model={rejects_all_quality}") == 0
    assert pd.read_csv(tmp_path / "out/alarms.csv").p_true.tolist() == [1]
    assert run("report", *call, "--model", blind_to_beats) == 0
    assert pd.read_csv(tmp_path / "out/summary.csv").alarm.tolist() == ["Asystole: true"]


def test_a_users_model_reaches_forecasts(tmp_path):
    alarmist = changed(BeatNetwork, tmp_path / "beats.pt", lambda network: network.fusion.head.bias[3].add_(100))
    record = pt.simulate(360, fs=125).record
    horizon = {"lag": 5, "lead": 0, "window": 5}
    assert pt.predict_pressure(record, **horizon).warning == ""
    assert "fibrillation" in pt.predict_pressure(record, beat_model=alarmist, **horizon).warning
    assert "fibrillation" in pt.rolling_forecast(record, 6, beat_model=alarmist, **horizon).warning[0]
    call = save_record(tmp_path, "bed", record), "--lag", 5, "--out", tmp_path / "out", "--model", alarmist
    assert run("forecast", *call) == 0
    assert pd.read_csv(tmp_path / "out/forecast.csv").warning.str.contains("fibrillation").all()


def test_a_users_models_reach_a_data_set_and_its_cache(blind_to_beats, rejects_all_quality, tmp_path):
    path = save_record(tmp_path, "bed", pt.simulate(30).record)
    options = {"channels": ["ppg"], "min_quality": 0.5, "beats": "detected", "cache": tmp_path / "cache"}
    assert pt.WindowDataset(path, **options)[0]["beats"].sum() > 10
    assert pt.WindowDataset(path, beat_model=blind_to_beats, **options)[0]["beats"].sum() == 0
    assert len(pt.WindowDataset(path, quality_model=rejects_all_quality, **options)) == 0


def test_beats_that_know_no_delay_still_give_arrival_times():
    record = pt.simulate(60).record
    expected = pt.pulse_arrivals(record).arrival_s
    for beats in (pt.segment(record.only("ecg")), pt.segment(record, method="pan_tompkins")):
        np.testing.assert_allclose(pt.pulse_arrivals(record, beats).arrival_s[2:-2], expected[2:-2], atol=0.02)


def test_the_modules_agree_with_the_analysis():
    record = corrupt(pt.simulate(48).record, "PLETH", "low_frequency", 12, 24)
    analysis = pt.analyze(record)
    signals = pt.Signals.from_records(record, "cpu")
    beats = pt.nn.Segmenter()(signals)
    quality = pt.nn.Assessor()(signals)
    torch.testing.assert_close(beats.time_s[beats.mask], analysis.beats.time_s, atol=0.004, rtol=0)
    torch.testing.assert_close(quality.p_good[quality.mask], analysis.quality.p_good, atol=0.02, rtol=0)
