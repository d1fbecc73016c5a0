"""Pacing spikes, P waves, an IABP or CPR during a cardiac arrest must never silence its alarm."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import physiotorch as pt
from physiotorch.alarms import AlarmNetwork, AlarmType
from physiotorch.alarms.simulation import simulate_alarm
from physiotorch.records import corrupt
from physiotorch.records.simulation.devices import IN_PAUSES
from tests.helpers import run


def with_added(record, what, last_s=60):
    """In each lead: spikes of 1.5 mV, P waves of 0.15 mV, or hum of 0.3 mV."""
    channels = []
    for channel in record.channels:
        time_s = torch.arange(len(channel.samples), dtype=torch.float64) / channel.fs
        width_s, height = {"spikes": (0.004, 1.5), "p_waves": (0.022, 0.15), "hum": (None, 0.3)}[what]
        from_bump_s = time_s % 0.84 - 0.42  # a Gaussian bump every 0.84 s
        wave = (-((from_bump_s / width_s) ** 2) / 2).exp() if width_s else (2 * torch.pi * 60 * time_s).sin()
        added = height * wave * (time_s > time_s[-1] - last_s) * (channel.kind == "ecg")
        channels.append(replace(channel, samples=channel.samples + added))
    return replace(record, channels=tuple(channels))


@pytest.mark.parametrize("device", IN_PAUSES)
def test_an_asystole_stands_whatever_goes_on_in_it(device):
    records = [simulate_alarm(AlarmType.ASYSTOLE, True, seed=seed, in_pauses=device) for seed in (1001, 1002, 1003)]
    found = pt.judge_alarm([*records, *(record.only("ecg", "ppg") for record in records)], "asystole")
    assert [judgement.verdict for judgement in found] == [True] * 6


def test_an_asystole_stands_under_hum():
    assert pt.judge_alarm(with_added(simulate_alarm(AlarmType.ASYSTOLE, True), "hum"), "asystole").verdict


def test_a_table_of_the_challenges_length_is_judged_at_its_end():
    judgement = pt.judge_alarm(pt.simulate(330, pauses=[(322, 330)]).record, "asystole")
    assert (judgement.alarm_time_s, judgement.verdict) == (330, True)


def test_a_tachycardia_that_has_lasted_for_minutes_is_still_ventricular():
    time_s = np.arange(120 * 250) / 250
    phase = 2 * np.pi * 3.2 * time_s
    leads = {"II": np.sin(phase) + np.cos(2 * phase) / 2, "V": np.cos(phase) + np.sin(2 * phase + 1) / 3}
    noise = np.random.default_rng(0).normal(0, 0.01, len(time_s))
    judgement = pt.judge_alarm(pt.Record.from_arrays({name: x + noise for name, x in leads.items()}, 250), "vt")
    assert judgement.p_true >= 0.5


def test_only_a_refutation_silences_whatever_the_model():
    deaf = AlarmNetwork().requires_grad_(False)
    deaf.bias.fill_(-100)
    true, false = (simulate_alarm(AlarmType.FIBRILLATION, is_true, seed=5) for is_true in (True, False))
    stands, silenced = pt.judge_alarm([true, false], "vf", model=deaf)
    assert (stands.verdict, silenced.verdict) == (True, False)
    assert stands.reason.startswith("No working channel refutes the alarm")


def test_a_reason_cites_no_bad_pulse_wave():
    record = simulate_alarm(AlarmType.VENTRICULAR_TACHYCARDIA, True, seed=4).only("ecg", "ppg")
    judgement = pt.judge_alarm(corrupt(record, "PLETH", "damping", 76, 90), "vt")
    assert judgement.verdict
    assert "PLETH" not in judgement.reason


@pytest.mark.parametrize("what", ["spikes", "p_waves", "hum"])
def test_real_asystoles_stand_with_something_added(data, what):
    headers = [path for path in sorted(data.glob("challenge2015/a*.hea")) if "True alarm" in path.read_text()]
    found = pt.judge_alarm([with_added(pt.read(path).crop(200, 300), what) for path in headers], "asystole")
    assert len(found) == 14
    assert [path.stem for path, judgement in zip(headers, found, strict=True) if not judgement.verdict] == []


def test_real_lethal_rhythms_stand(data, capsys):
    assert run("evaluate", "alarms", data / "vfdb", data / "cudb") == 0
    stand, _, count, _ = capsys.readouterr().out.splitlines()[0].removeprefix("lethal rhythms: ").split()
    assert int(stand) >= 0.98 * int(count) > 90
