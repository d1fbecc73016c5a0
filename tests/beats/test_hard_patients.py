"""Devices, extreme rates and odd sensors."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import ellip, sawtooth, sosfiltfilt

import physiotorch as pt
from physiotorch.beats.selection import against_rivals
from physiotorch.metrics import beat_score, tally
from physiotorch.records import add_noise, corrupt, simulate
from tests.beats.helpers import assert_same_beats, overwritten


def hum(hz, fs, count):
    return torch.sin(2 * torch.pi * hz * torch.arange(count, dtype=torch.float64) / fs + 1).float()


def pulse_wave(period_s, bells, seconds=40, fs=100):
    """A PPG that repeats `bells`, each a time after the foot, a width and a height."""
    phase_s = np.arange(seconds * fs) / fs % period_s
    waves = (
        height * np.exp(-0.5 * ((phase_s + k * period_s - at_s) / width_s) ** 2)
        for at_s, width_s, height in bells
        for k in (-1, 0, 1)
    )
    return pt.Record.from_arrays({"PPG": sum(waves) + np.random.default_rng(0).normal(0, 0.002, len(phase_s))}, fs)


def as_lead(samples):
    return pt.Record.from_arrays({"II": samples}, 250)


def assert_pulses(record, count):
    beats = pt.segment(record)
    quality = pt.assess(record)
    assert abs(len(beats) - count) <= 1
    assert beats.confidence.median() > 0.9
    assert abs(len(quality.pulses) - count) <= 2  # those at the ends are not whole
    assert quality.good_share == 1


@pytest.mark.parametrize("seed", [0, 1, 2, 9])
@pytest.mark.parametrize("kinds", [["ecg"], ["ecg", "abp"]], ids=str)
def test_wide_spikes_before_a_small_paced_qrs(seed, kinds):
    record, true_s, _ = simulate(60, dual_chamber=True, seed=seed)
    beats = pt.segment(record.only(*kinds))
    confident = beats.time_s[beats.confidence >= 0.5]
    assert_same_beats(confident, true_s, 0.11)  # the ventricular spike leads by up to 0.1 s
    assert len(beats) - len(confident) <= 1
    assert (beats.type == "paced").mean() > 0.9


@pytest.mark.parametrize("kinds", [["ecg"], ["ecg", "abp"], ["ecg", "abp", "ppg"]], ids=str)
def test_a_balloon_pump_doubles_no_beat(kinds):
    record, true_s, _ = simulate(60, balloon_pump=True, seed=1)
    assert_same_beats(pt.segment(record.only(*kinds)).time_s, true_s)


@pytest.mark.parametrize(("rate", "seed"), [(150, 1), (150, 1001), (130, 1002)])
def test_fast_pacing_keeps_its_beats(rate, seed):
    record, true_s, _ = simulate(60, heart_rate=rate, dual_chamber=True, seed=seed)
    assert_same_beats(pt.segment(record.only("ecg")).time_s, true_s, 0.11)


# Whether the marker is square, the heart rate, the marker's lag after the QRS, and its width.
MARKERS = [(True, 65, 0.35, 0.06), (False, 65, 0.35, 0.06), (True, 80, 0.33, 0.06), (False, 80, 0.33, 0.06)]


@pytest.mark.parametrize(
    ("is_square", "rate", "lag_s", "width_s"),
    [*MARKERS, (False, 95, 0.3, 0.04), (True, 95, 0.3, 0.04)],
)
def test_a_balloon_marker_as_tall_as_the_qrs_is_no_beat(is_square, rate, lag_s, width_s):
    record, true_s, _ = simulate(60, heart_rate=rate, seed=1003)
    distance = (torch.arange(60 * 250)[:, None] / 250 - true_s - lag_s).abs().amin(-1) / (width_s / 2)
    marker = distance < 1 if is_square else (1 - distance).relu()
    assert_same_beats(pt.segment(as_lead(record["II"].samples + 1.1 * marker)).time_s, true_s)


@pytest.mark.parametrize("rate", [70, 96])
def test_a_ringing_marker_halfway_between_the_beats_is_no_beat(rate):
    record, true_s, _ = simulate(60, heart_rate=rate, seed=1008)
    square = (torch.arange(60 * 250)[:, None] / 250 - true_s - 0.31).abs().amin(-1) < 0.011
    marker = sosfiltfilt(ellip(6, 1, 40, 60, fs=250, output="sos"), square.double().numpy())
    assert_same_beats(pt.segment(as_lead(record["II"].samples.numpy() - 1.7 * marker)).time_s, true_s)


def test_the_beats_of_a_real_balloon_pump(data):
    beats = pt.segment(pt.read(data / "balloon-pump/2469").crop(0, 120))
    true_s = pt.records.read_beat_times(data / "balloon-pump/2469", end_s=120)
    assert beat_score([tally(true_s, beats.time_s)]) > 97


@pytest.mark.parametrize(("rival_odds", "is_confident"), [(0.8, False), (-2.0, True)])
def test_a_train_of_beats_is_doubtful_if_nothing_tells_it_from_its_rival(rival_odds, is_confident):
    kept = torch.arange(80)[None] % 2 == 0
    probability = against_rivals(torch.where(kept, 1.0, rival_odds), torch.ones_like(kept), kept)
    assert (probability[kept] >= 0.5).tolist() == [is_confident] * 40


def test_a_stray_candidate_is_no_rival():
    kept = torch.arange(80)[None] % 10 > 0
    assert against_rivals(torch.ones(1, 80), torch.ones_like(kept), kept)[kept].min() == 1


@pytest.mark.parametrize("height", [0.15, 0.25])
def test_flutter_waves_are_no_beats(height):
    record, true_s, _ = simulate(60, irregular=True, heart_rate=80, seed=1004)
    flutter = height * sawtooth(2 * np.pi * 5 * np.arange(15000) / 250, 0.7)
    beats = pt.segment(as_lead(record["II"].samples.numpy() + flutter))
    assert_same_beats(beats.time_s, true_s)
    assert set(beats.type) == {"normal"}


def test_stray_spikes_are_neither_beats_nor_pacing():
    record, true_s, _ = simulate(60, seed=1005)
    spikes = 3 * (np.random.default_rng(0).random(15000) < 0.5 / 250)
    beats = pt.segment(as_lead(record["II"].samples.numpy() + spikes))
    assert_same_beats(beats.time_s, true_s)
    assert set(beats.type) == {"normal"}


def test_columns_of_markers_beside_a_lead_hide_no_beat():
    record, true_s, _ = simulate(16, fs=100, seed=1006)
    markers = {f"ECG{k}": 1.0 * (np.arange(1600) % period == 50) for k, period in enumerate([270, 410])}
    beats = pt.segment(pt.Record.from_arrays({"II": record["II"].samples} | markers, 100))
    assert_same_beats(beats.time_s, true_s)
    assert set(beats.type) == {"normal"}


def test_saturated_leads_are_not_trusted_and_show_no_pacing():
    record, true_s, _ = simulate(60, second_lead=True, seed=1007)
    swings = 30 * torch.randn(100, generator=torch.Generator().manual_seed(0)).repeat_interleave(25)
    saturated = overwritten(record, ["II", "V"], 30, 40, lambda x: (x + swings).clamp(-2, 2))
    beats = pt.segment(saturated)
    assert_same_beats(beats.time_s, true_s, 0.08)
    assert set(beats.type) == {"normal"}
    assert beats.trust[[beats.channels.index("II"), beats.channels.index("V")], 31:39].max() < 0.5


@pytest.mark.parametrize(("name", "leads"), [("svdb/806", 1), ("svdb/806", 2), ("ludb/l103", 4)])
def test_a_narrow_qrs_is_no_spike_and_recorded_flutter_no_beat(data, name, leads):
    record = pt.read(data / name).crop(0, 600)
    beats = pt.segment(replace(record, channels=record.channels[:leads]))
    true_s = pt.records.read_beat_times(data / name, end_s=600)
    # The shipped weights make no error. This allows about five in the 997 beats of svdb/806.
    assert beat_score([tally(true_s, beats.time_s)]) > 99.7


@pytest.mark.parametrize("name", ["l090", "l093"])
def test_pacing_with_small_spikes(data, name):
    types = pt.segment(pt.read(data / "ludb" / name)).type
    assert (types == "paced").mean() >= 0.75  # all eight beats are paced; retraining may lose one or two


@pytest.mark.parametrize("goes_on", ["p_waves", "pacemaker", "compressions"])
def test_a_standstill_stays_empty(goes_on):
    record, true_s, _ = simulate(90, pauses=[(50, 70)], in_pauses=goes_on, second_lead=True, seed=2)
    beats = pt.segment(record)
    assert_same_beats(beats.time_s, true_s, outside=[(50, 70)])
    assert not ((beats.time_s > 50.5) & (beats.time_s < 69.5)).any()


@pytest.mark.parametrize("hz", [50, 60])
@pytest.mark.parametrize("fs", [125, 128, 256, 500])
def test_hum_changes_no_beat_and_is_none(hz, fs):
    record = simulate(30, fs=fs, seed=3).record.only("ecg")
    mains = hum(hz, fs, 30 * fs) + 0.002 * torch.randn(30 * fs, generator=torch.Generator().manual_seed(0))
    with_hum = pt.segment(pt.Record.from_arrays({"II": record["II"].samples + mains}, fs))
    assert_same_beats(with_hum.time_s, pt.segment(record).time_s, 0.004)
    for alone in (mains, hum(hz, fs, 30 * fs).round(decimals=3)):
        assert len(pt.segment(pt.Record.from_arrays({"II": alone}, fs))) == 0


def test_raw_light_is_a_ppg_upside_down():
    record, true_s, _ = simulate(60, fs=100, seed=4)
    light = pt.Record.from_arrays({"IR": 140_000 - 5000 * record["PLETH"].samples}, 100, kinds={"IR": "ppg"})
    assert_same_beats(pt.segment(light).time_s, pt.segment(record.only("ppg")).time_s, 0.002)
    assert_pulses(light, len(true_s))


def test_a_deep_dicrotic_wave_is_no_pulse():
    assert_pulses(pulse_wave(1.0, [(0.2, 0.085, 1.0), (0.4, 0.06, -0.25), (0.58, 0.08, 0.4)]), 40)


def test_an_infants_pulse_is_not_halved():
    record, true_s, _ = simulate(30, fs=125, heart_rate=240, seed=5)
    assert_pulses(record.only("ppg"), int((true_s < 29.7).sum()))  # a later beat's pulse comes after the end
    assert set(pt.segment(record.only("ppg")).type) == {"normal"}


@pytest.mark.parametrize("rate", [20, 300, 360])
def test_extreme_rates(rate):
    """A small heart is a large one played faster."""
    speed = max(rate / 150, 1)
    record, true_s, _ = simulate(60, fs=500, heart_rate=rate / speed, seed=6)
    beats = pt.segment(pt.Record.from_arrays({"ECG": record["II"].samples}, 500 * speed))
    assert_same_beats(beats.time_s, true_s / speed, 0.03)


def test_a_lead_that_changes_to_an_eighth_of_its_size():
    record, true_s, _ = simulate(120, seed=7)
    assert_same_beats(pt.segment(overwritten(record, ["II"], 60, 120, lambda x: x / 8).only("ecg")).time_s, true_s)


@pytest.mark.parametrize("early_s", [0.4, 0.6, -0.5])
def test_a_shifted_ppg_carries_atrial_fibrillation_while_the_ecg_is_off(early_s):
    record, true_s, _ = simulate(120, irregular=True, seed=8)
    pleth = replace(record["PLETH"], samples=record["PLETH"].samples.roll(-round(250 * early_s)))
    shifted = overwritten(replace(record, channels=(record["II"], pleth)), ["II"], 50, 80, torch.nan)
    matched, true, found = tally(true_s, pt.segment(shifted).time_s, 0.08)
    assert found == matched >= true - 1  # an early beat may eject too little


def test_each_beat_has_its_type():
    record, true_s, ectopic = simulate(90, ectopic_share=0.15, second_lead=True, seed=9)
    beats = pt.segment(record)
    nearest = (beats.time_s[:, None] - true_s).abs().argmin(-1)
    assert beats.type.tolist() == np.where(ectopic[nearest], "ventricular", "normal").tolist()
    assert (pt.segment(simulate(30, paced=True).record).type == "paced").mean() > 0.9
    assert set(pt.segment(record, method="pan_tompkins").type) == {""}


def test_fibrillation_is_a_stretch_without_beats_even_across_spans():
    record, true_s, _ = simulate(400, fibrillation=[(185, 215)], seed=10)
    beats = pt.segment(record)
    np.testing.assert_allclose(beats.fibrillation_s, [[185, 215]], atol=1.5)
    assert_same_beats(beats.time_s, true_s, outside=[(185, 215)])
    assert not ((beats.time_s > 186) & (beats.time_s < 214)).any()
    assert beats.intervals_s.nan_to_num().max() < 2
    assert beats.stretches().kind.tolist() == ["fibrillation"]


def test_unreadable_signal_is_a_gap_and_a_pause_is_not():
    record = simulate(90, pauses=[(60, 70)], seed=11).record.only("ecg")
    beats = pt.segment(corrupt(corrupt(record, "II", "interruption", 20, 35), "II", "high_frequency", 20, 35))
    np.testing.assert_allclose(beats.gaps_s, [[20, 35]], atol=1.5)
    assert beats.intervals_s.nan_to_num().max() == pytest.approx(10.5, abs=1.2)


def test_noise_at_minus_12_db_still_gives_beats():
    record, true_s, _ = simulate(120, seed=12)
    assert beat_score([tally(true_s, pt.segment(add_noise(record, -12)).time_s)]) > 90


@pytest.mark.parametrize("noisy", [True, False])
def test_spans_without_a_beat_are_a_gap_only_if_they_are_loud(noisy):
    record = simulate(1020, fs=125, pauses=[(300, 720)], seed=13).record.only("ecg")
    noise = torch.randn(420 * 125, generator=torch.Generator().manual_seed(0))
    record["II"].samples[300 * 125 : 720 * 125] += noisy * noise
    assert pt.segment(record).gaps_s.diff().sum() == pytest.approx(420 * noisy, abs=15)


@pytest.mark.parametrize("kinds", [["ecg"], ["ecg", "abp"]], ids=str)
def test_a_sudden_run_at_twice_the_rate_is_not_thinned(kinds):
    record, true_s, _ = simulate(60, heart_rate=[80] * 30 + [170] * 3 + [80] * 27, seed=14)
    assert_same_beats(pt.segment(record.only(*kinds)).time_s, true_s)


def at_rate(bpm, kinds):
    """A heart of 75 a minute, played faster."""
    record = simulate(120, fs=125, seed=1).record.only(*kinds)
    return pt.Record.from_arrays({channel.name: channel.samples for channel in record.channels}, 125 * bpm / 75)


@pytest.mark.parametrize("kinds", [("ecg", "abp", "ppg"), ("ecg",), ("abp",), ("ppg",)])
@pytest.mark.parametrize("bpm", [420, 480])
def test_a_heart_beyond_the_range_gets_no_rate_and_no_episode(bpm, kinds):
    analysis = pt.analyze(at_rate(bpm, kinds))
    beats = analysis.beats
    assert (len(beats), len(beats.episodes()), beats.usable_share) == (0, 0, 0)
    assert analysis.trends.heart_rate.isna().all()
    assert "too fast" in beats.message
    assert "too_fast" in set(beats.stretches().kind)


@pytest.mark.parametrize("bpm", [300, 380])
def test_a_fast_heart_that_is_followed_keeps_its_rate(bpm):
    assert pt.segment(at_rate(bpm, ("ecg", "abp", "ppg"))).heart_rate == pytest.approx(bpm, rel=0.02)


def test_a_tremor_in_one_channel_is_no_fast_heart():
    record = simulate(30, fs=125).record
    tremor = pt.Record.from_arrays({"II": record["II"].samples, "PLETH": hum(8, 125, 30 * 125)}, 125)
    assert pt.segment(tremor).heart_rate == pytest.approx(75, abs=2)


def test_the_ripple_of_a_dead_sensor_does_not_hide_an_odd_ecg(data):
    beats = pt.segment(pt.read(data / "challenge2015/a514s").crop(210, 300))
    assert beats.heart_rate == pytest.approx(46, abs=2)


def test_t_waves_halfway_between_the_beats_are_no_fast_heart(data):
    flutter = pt.read(data / "chapman/JS00131")
    assert pt.segment(flutter.select(["V5"])).heart_rate == pytest.approx(162, abs=3)
