import re
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch

import physiotorch as pt
from physiotorch.alarms import AlarmNetwork, AlarmType
from physiotorch.alarms.published.rules import METHODS
from physiotorch.alarms.simulation import simulate_alarm
from physiotorch.alarms.types import time_of, type_of
from physiotorch.models import load_model
from physiotorch.records import Corruption, corrupt
from physiotorch.training.alarms import scores
from tests.helpers import run, save_record


@pytest.fixture(scope="module")
def challenge():
    """A false asystole alarm at 300 s of 330."""
    record = corrupt(pt.simulate(330, heart_rate=72).record, "II", "interruption", 292, 300)
    return replace(record, name="a100l", comments=("Asystole", "False alarm"))


@pytest.mark.parametrize("alarm_type", AlarmType)
def test_textbook_alarms(alarm_type):
    true, false = pt.judge_alarm([simulate_alarm(alarm_type, is_true, seed=3) for is_true in (True, False)], alarm_type)
    assert (true.verdict, false.verdict) == (True, False)
    assert true.p_true > 0.5 > false.p_true
    assert re.search(r"\d", true.reason)
    assert re.match(r"(ABP|PLETH) shows a regular pulse of \d+/min throughout", false.reason)


def test_the_reason_gives_the_measured_rate_and_pause(challenge):
    assert int(re.search(r"(\d+)/min", pt.judge_alarm(challenge).reason)[1]) == pytest.approx(72, abs=3)
    record, beat_s, _ = pt.simulate(60, pauses=[(52, 57)])
    pause_s = float(re.search(r"is ([\d.]+) s", pt.judge_alarm(record, "asystole").reason)[1])
    assert pause_s == pytest.approx(float(beat_s.diff().max()), abs=0.1)


@pytest.mark.parametrize("method", ["evidence", "best_per_type"])
def test_nothing_after_the_alarm_nor_the_verdict_nor_the_name_is_used(challenge, method):
    corrupted = challenge
    for channel, corruption in zip(challenge.channels, Corruption, strict=False):
        corrupted = corrupt(corrupted, channel.name, corruption, 300, 330)
    others = [corrupted, replace(challenge, comments=("Asystole", "True alarm")), replace(challenge, name="v999s")]
    expected = pt.judge_alarm(challenge.crop(0, 300), method=method)
    assert [pt.judge_alarm(other, method=method) for other in others] == [expected] * 3


def test_the_type_and_time(challenge):
    plain = pt.simulate(320).record
    longer = replace(challenge, end_s=900.0)
    records = challenge, replace(challenge, comments=()), plain, longer
    assert [time_of(record, None) for record in records] == [300, 330, 320, 900]
    assert time_of(challenge, 120) == 120
    spellings = None, "brady", "Extreme Tachycardia", "VF", "ventricular_tachycardia"
    assert [type_of(challenge, given) for given in spellings] == list(AlarmType)
    with pytest.raises(pt.RecordError, match="no alarm type"):
        pt.judge_alarm(plain)
    with pytest.raises(pt.RecordError, match="0 to 330 s, got 331"):
        pt.judge_alarm(challenge, alarm_time=331)


@pytest.mark.parametrize("alarm_type", AlarmType)
def test_with_no_usable_signal_the_alarm_stands(alarm_type):
    noise = np.random.default_rng(0).standard_normal((2, 15_000))
    cases = [
        {"II": noise[0], "PLETH": noise[1]},
        {"II": 0 * noise[0], "ABP": np.nan * noise[0]},
        {"RESP": noise[0]},
        {"II": noise[0, :50]},
    ]
    for judgement in pt.judge_alarm([pt.Record.from_arrays(case, 250) for case in cases], alarm_type):
        assert (judgement.verdict, judgement.p_true) == (True, 1)
        assert "usable signal" in judgement.reason


def test_a_short_record_can_refute_an_alarm():
    assert not pt.judge_alarm(pt.simulate(20).record, "asystole").verdict


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["evidence", "arima2"])
def test_cuda_agrees_with_the_cpu(challenge, method):
    on_cpu, on_cuda = (pt.judge_alarm(challenge, method=method, device=device).p_true for device in ("cpu", "cuda"))
    assert on_cpu == pytest.approx(on_cuda, abs=0.02)


def test_the_command(tmp_path, challenge):
    save_record(tmp_path, "typed", challenge, challenge.comments)
    save_record(tmp_path, "plain", simulate_alarm(AlarmType.ASYSTOLE, True))
    assert run("alarms", tmp_path, "--out", tmp_path / "out") == 1
    assert run("alarms", tmp_path, "--out", tmp_path / "out", "--type", "asystole") == 0
    table = pd.read_csv(tmp_path / "out/alarms.csv", dtype=str)
    assert table[["record", "alarm_type", "verdict"]].to_numpy().tolist() == [
        ["plain", "Asystole", "true"],
        ["typed", "Asystole", "false"],
    ]
    assert run("alarms", tmp_path / "typed", "--out", tmp_path / "out", "method=always_true") == 0
    assert pd.read_csv(tmp_path / "out/alarms.csv").set_index("record").verdict["typed"]
    assert run("alarms", tmp_path, "--out", tmp_path / "out", "--type", "fire") == 2


def test_training_and_cross_validation(fit, tmp_path, capsys, monkeypatch):
    for seed in range(10):
        alarm_type = list(AlarmType)[seed % 2]
        true = seed % 4 < 2
        save_record(
            tmp_path / "ward", f"r{seed}", simulate_alarm(alarm_type, true, seed=seed), [alarm_type, f"{true} alarm"]
        )
    folder = fit("network", "experiment=alarms", "data.simulated=20", "trainer.max_epochs=30", "~callbacks.figures")
    rules = fit("rules", "experiment=alarms_published", f"data.path={tmp_path / 'ward'}")
    records = [pt.read(tmp_path / f"ward/r{seed}") for seed in (0, 2)]
    true, false = pt.judge_alarm(records, model=folder / "checkpoints/last.ckpt")
    assert true.p_true > 0.5 > false.p_true
    by_rules = pt.judge_alarm(records, method="best_per_type", model=rules / "model.pt")
    assert [judgement.verdict for judgement in by_rules] == [True, False]

    for name, value in (("PENALTIES", [0.001]), ("SIMULATED", 10), ("STEPS", 40)):
        monkeypatch.setattr(f"physiotorch.training.alarms.scores.{name}", value)
    capsys.readouterr()
    assert run("evaluate", "alarms", tmp_path / "ward", "--cross-validate", "--subjects", "record") == 0
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()[1:]}
    assert list(rows) == [*METHODS, "default"]
    assert (rows["always_true"][2], rows["default"][2]) == ("60.0", "100.0")


def test_real_alarms_by_cross_validation_and_by_the_shipped_model(data, monkeypatch):
    records = [pt.read(path) for path in sorted((data / "challenge2015").glob("*.hea"))]
    rows = scores.labelled_rows([(record, None, record.name) for record in records], torch.device("cpu"))
    monkeypatch.setattr(scores, "PENALTIES", [0.001])
    monkeypatch.setattr(scores, "_inner_score", lambda *_: 0)  # there is no penalty to choose
    held_out = scores.cross_validate(rows, scores.select(rows, slice(0)))
    # The best score on the challenge's hidden test is 83.08. Each missed true alarm costs about one point.
    assert pt.alarms.challenge_score(held_out, rows["label"]) >= 83.08
    shipped = scores.verdicts_of(load_model(AlarmNetwork, None), rows)
    assert pt.alarms.challenge_score(shipped, rows["label"]) >= 86


def test_a_model_of_other_networks_silences_only_what_the_shipped_one_does(tmp_path):
    alarms = [simulate_alarm(AlarmType.VENTRICULAR_TACHYCARDIA, is_true, seed=3) for is_true in (True, False)]
    deaf = AlarmNetwork().requires_grad_(False)
    deaf.bias.fill_(-100)

    def verdicts(**models):
        with patch("physiotorch.alarms.network.EVEN", 0):  # or else the lack of a refutation keeps the true alarm
            return [found.verdict for found in pt.judge_alarm(alarms, "vt", **models)]

    assert verdicts(model=deaf) == [False, False]
    assert verdicts(model=deaf, quality_model="rule") == [True, False]
    deaf.networks.fill_(ord("0"))
    deaf.save(tmp_path / "old.pt")
    assert verdicts(model=tmp_path / "old.pt") == [True, False]
