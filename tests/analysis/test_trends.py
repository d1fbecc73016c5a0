from dataclasses import replace

import neurokit2
import numpy as np
import pytest

import physiotorch as pt
from physiotorch.records import corrupt


def test_variability_agrees_with_neurokit():
    record = pt.simulate(130, heart_rate=[60, 90], seed=1).record
    beats = pt.segment(record)
    trends = pt.minute_trends(record, beats)
    assert trends.start_s.tolist() == [0, 60, 120]
    assert trends.beats.sum() == len(beats)
    for row in trends[:2].itertuples():
        beat_s = beats.time_s[(beats.time_s >= row.start_s) & (beats.time_s < row.start_s + 60)].numpy()
        theirs = neurokit2.hrv_time({"RRI": 1000 * np.diff(beat_s), "RRI_Time": beat_s[1:]}).iloc[0]
        assert (row.sdnn_ms, row.rmssd_ms) == pytest.approx((theirs.HRV_SDNN, theirs.HRV_RMSSD), rel=1e-6)
        assert row.heart_rate == pytest.approx(60_000 / theirs.HRV_MeanNN, rel=0.02)


def test_ventricular_beats_are_counted_and_leave_the_variability_alone():
    record, beat_s, ectopic = pt.simulate(120, ectopic_share=0.1, seed=2)
    trends = pt.minute_trends(record)
    calm = pt.minute_trends(pt.simulate(120, seed=2).record)
    assert trends.ventricular_beats.tolist() == np.bincount((beat_s[ectopic] // 60).long()).tolist()
    assert (trends.rmssd_ms < 1.5 * calm.rmssd_ms).all()


def test_a_method_without_beat_types_counts_none():
    record = pt.simulate(60, ectopic_share=0.1, seed=2).record
    trends = pt.minute_trends(record, pt.segment(record, method="pan_tompkins"))
    assert trends.beats.item() > 60
    assert trends[["ventricular_beats", "paced_beats", "supraventricular_beats"]].isna().all(axis=None)


def test_supraventricular_beats_are_counted_only_with_an_ecg():
    record = pt.simulate(20).record
    assert pt.minute_trends(record).supraventricular_beats.item() == 0
    assert np.isnan(pt.minute_trends(record.only("ppg")).supraventricular_beats.item())


def test_pressures_hold_in_shock_and_usable_shares_follow_each_channel():
    record = corrupt(pt.simulate(120, mean_pressure=42).record, "II", "interruption", 60, 90)
    trends = pt.minute_trends(record)
    assert trends.mean_ABP.tolist() == pytest.approx(record["ABP"].samples.view(2, -1).mean(-1).tolist(), abs=1.5)
    assert (trends.diastolic_ABP < trends.mean_ABP).all()
    assert (trends.systolic_ABP > trends.mean_ABP).all()
    assert trends.usable_II.tolist() == pytest.approx([1, 0.5], abs=0.06)
    assert trends.usable_PLETH.tolist() == [1, 1]


@pytest.mark.parametrize("lag_s", [0.4, -0.4])
def test_a_pulse_is_timed_from_its_own_qrs_however_a_monitor_shifts_it(lag_s):
    record = pt.simulate(60, heart_rate=120, irregular=True, seed=3).record.only("ecg", "abp")
    lead, pressure = record.channels
    late = replace(record, channels=(lead, replace(pressure, samples=pressure.samples.roll(round(lag_s * 250)))))
    usual, moved = (pt.pulse_arrivals(version).arrival_s for version in (record, late))
    assert 0.1 < usual.median() < 0.3
    assert moved.quantile([0.1, 0.9]).tolist() == pytest.approx((usual + lag_s).quantile([0.1, 0.9]).tolist(), abs=0.02)


def test_without_an_ecg_there_is_no_arrival_time():
    pulses = pt.pulse_arrivals(corrupt(pt.simulate(60).record, "II", "interruption", 20, 40))
    assert pulses.arrival_s[pulses.onset_s.between(22, 39)].isna().all()
    assert pulses.arrival_s[pulses.onset_s.between(2, 18)].notna().all()
    assert pt.pulse_arrivals(pt.simulate(20).record.only("ppg")).arrival_s.isna().all()
