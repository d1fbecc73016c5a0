import numpy as np
import pytest
import torch
from scipy.signal import find_peaks

from physiotorch.records import simulate


@pytest.mark.parametrize("options", [{}, {"bigeminy": True}, {"irregular": True}, {"heart_rate": [40, 170]}])
def test_beats_stand_at_the_r_peaks(options):
    record, time_s, _ = simulate(fs=500, seed=2, **options)
    peaks_s = find_peaks(record["II"].samples.numpy(), height=0.7, distance=100)[0] / 500
    inner = [times[(times > 0.5) & (times < 59.5)] for times in (peaks_s, time_s.numpy())]
    np.testing.assert_allclose(*inner, atol=0.008)


def test_a_seed_fixes_the_patient_at_any_rate():
    first = simulate(20, ectopic_share=0.1)
    assert simulate(20, ectopic_share=0.1).record == first.record
    assert torch.equal(simulate(20, ectopic_share=0.1, fs=62.4725).beat_time_s, first.beat_time_s)
    assert simulate(20, ectopic_share=0.1, seed=1).record["II"] != first.record["II"]
    with_lead = simulate(20, ectopic_share=0.1, second_lead=True).record
    assert [channel.name for channel in with_lead.channels] == ["II", "V", "ABP", "PLETH"]
    assert with_lead["ABP"] == first.record["ABP"]


def test_pulses_follow_beats_after_a_transit_that_varies():
    record, time_s, _ = simulate(fs=500)
    windows = (time_s[:-1, None] * 500).long() + torch.arange(0, 250, 2)
    artery, finger = (record[name].samples[windows].argmax(1) / 250 for name in ("ABP", "PLETH"))
    assert 0.25 < artery.mean() < finger.mean() - 0.04
    assert 0.002 < artery.std() < 0.015


def test_rate_and_pressure_follow_their_courses():
    record, time_s, _ = simulate(180, heart_rate=[60, 60, 120, 120], mean_pressure=[100, 100, 55, 55])
    assert [(time_s < 60).sum(), (time_s >= 120).sum()] == pytest.approx([60, 120], abs=2)
    assert [record.crop(t, t + 60)["ABP"].samples.mean() for t in (0, 120)] == pytest.approx([100, 55], abs=2)


def test_rhythms():
    _, time_s, ectopic = simulate(300, ectopic_share=0.1)
    assert ectopic.float().mean() == pytest.approx(0.1, abs=0.02)
    assert time_s.diff()[ectopic[1:]].max() < 0.6 < time_s.diff()[~ectopic[1:]].min()
    assert simulate(bigeminy=True).ectopic.diff().all()
    assert simulate(irregular=True).beat_time_s.diff().std() > 0.1 > 0.04 > simulate().beat_time_s.diff().std()


def test_a_pause_has_no_beats_and_the_pressure_decays():
    record, time_s, _ = simulate(30, pauses=[(10, 20)])
    assert not ((time_s >= 10) & (time_s < 20)).any()
    assert record.crop(11, 19.5)["II"].samples.abs().max() < 0.1
    assert record.crop(18, 20)["ABP"].samples.max() < 20
    assert not len(simulate(5, pauses=[(-np.inf, np.inf)]).beat_time_s)


@pytest.mark.parametrize(("option", "offset_s"), [("tall_t_waves", 0.25), ("paced", -0.05)])
def test_decoys_are_taller_than_the_r_wave(option, offset_s):
    record, time_s, _ = simulate(20, **{option: True})
    peak, decoy = (record["II"].samples[((time_s[1:-1] + t) * 250).round().long()] for t in (0, offset_s))
    assert (decoy > peak).all()


@pytest.mark.parametrize(
    "options",
    [{"duration_s": 0}, {"fs": -1}, {"heart_rate": []}, {"mean_pressure": 0}, {"ectopic_share": 1}, {"pauses": (1, 2)}],
)
def test_wrong_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        simulate(**options)


@pytest.mark.parametrize(
    ("options", "changed"),
    [
        ({"balloon_pump": True}, ["II", "ABP", "PLETH"]),
        ({"in_pauses": "p_waves"}, ["II"]),
        ({"in_pauses": "pacemaker"}, ["II"]),
        ({"in_pauses": "balloon_pump"}, ["ABP", "PLETH"]),
        ({"in_pauses": "compressions"}, ["II", "ABP", "PLETH"]),
    ],
    ids=str,
)
def test_a_device_adds_to_its_own_channels_and_moves_no_beat(options, changed):
    plain, with_device = simulate(30, pauses=[(10, 20)]), simulate(30, pauses=[(10, 20)], **options)
    assert with_device.beat_time_s.equal(plain.beat_time_s)
    assert [channel.name for channel in with_device.record.channels if channel != plain.record[channel.name]] == changed
    assert (with_device.record.crop(0, 9) == plain.record.crop(0, 9)) == ("in_pauses" in options)


def test_fibrillation_has_waves_and_no_beats():
    record, beat_s, _ = simulate(30, fibrillation=[(10, 20)])
    assert not ((beat_s >= 10) & (beat_s < 20)).any()
    spectrum = torch.fft.rfft(record.crop(10, 20)["II"].samples).abs()
    assert 3.4 < spectrum.argmax() / 10 < 6.6
