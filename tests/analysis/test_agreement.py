"""The tables, the forecast and the reasons of one record do not contradict each other."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import physiotorch as pt
from physiotorch.alarms import AlarmType
from physiotorch.records import add_noise, corrupt
from physiotorch.report import trend_rows
from tests.helpers import run, save_record
from tests.patients import sick_patient

FS = 125  # the analysis's own rate, so nothing is resampled
REGULAR = r"regular \w+ of (\d+)/min throughout the last 12 s(?:, while .*? (\d+)/min)?"
SHORT_FORECAST = {"lag": 5, "lead": 0, "window": 5}  # needs only five minutes of signal


def with_samples(record, name, change):
    channels = (replace(c, samples=change(c.samples.clone())) if c.name == name else c for c in record.channels)
    return replace(record, channels=tuple(channels))


def overlap_s(start_s, end_s, stretches):
    """(interval,): with the rows of a table, which must not overlap each other."""
    starts_s = np.maximum(np.asarray(start_s)[:, None], stretches.start_s.to_numpy())
    ends_s = np.minimum(np.asarray(end_s)[:, None], stretches.end_s.to_numpy())
    return (ends_s - starts_s).clip(0).sum(1)


@pytest.fixture(scope="module")
def patients():
    records = [sick_patient(seed, 120) for seed in range(100, 148)]
    return list(zip(records, pt.analyze(records), strict=True))


def test_no_interval_spans_a_stretch_in_which_no_channel_is_usable(patients):
    lost_s = 0
    for record, analysis in patients:
        beats = analysis.beats.to_pandas().dropna(subset="interval_s")
        limits_s = beats.time_s - beats.interval_s, beats.time_s
        assert (overlap_s(*limits_s, analysis.beats.stretches()) < 1e-6).all(), record.name
        if not record.only("ecg").channels:
            windows = analysis.quality.to_pandas()
            bad = windows[(windows.p_good < 0.5) & ~windows.fault.isin(["damped", "ringing"])]
            is_pause = (beats.interval_s > 3) & ("ABP" in record)
            assert (overlap_s(*limits_s, bad)[~is_pause] < 1).all(), record.name  # a gap's rounding is less
            lost_s += 6 * len(bad)
    assert lost_s > 60  # so that the check was not empty


def test_the_trends_follow_from_the_other_tables(patients):
    for record, analysis in patients:
        beats = analysis.beats.to_pandas()
        windows = analysis.quality.to_pandas()
        usable = analysis.trends.filter(like="usable_")
        assert usable.mean().max() - 0.02 <= analysis.beats.usable_share <= usable.mean().sum() + 0.02, record.name
        for i, row in analysis.trends.iterrows():
            confident = beats.time_s.between(row.start_s, row.start_s + 60, "left") & (beats.confidence >= 0.5)
            assert row.beats == confident.sum()
            closed = confident & (beats.confidence.shift() >= 0.5)
            assert row.heart_rate == pytest.approx(60 / beats.interval_s[closed].mean(), nan_ok=True)
            if not usable.loc[i].any():
                assert row[["heart_rate", "sdnn_ms", "rmssd_ms"]].isna().all()
            for name, of_channel in windows[windows.start_s // 60 == i].groupby("channel"):
                good = of_channel.p_good >= 0.5
                pulsing = good | of_channel.fault.isin(["damped", "ringing"])
                may_pause = name == "ABP" and np.diff(np.r_[beats.time_s, 120]).max(initial=0) > 3
                assert row[f"usable_{name}"] <= pulsing.mean() + 1e-6 or may_pause
                if not good.any():
                    assert row.filter(regex=f"(systolic|diastolic|arrival_s)_{name}").isna().all()


DAMPED = 16  # this patient's only line is flat for 2.5 s shortly before the end
AFTER_DAMPING = pytest.mark.xfail(reason="the first pulse after it is found in the record, but not in its last 90 s")


@pytest.mark.parametrize(
    ("alarm_type", "left_out"),
    [
        *((kind, DAMPED if kind is AlarmType.ASYSTOLE else None) for kind in AlarmType),
        pytest.param(AlarmType.ASYSTOLE, None, marks=AFTER_DAMPING),
    ],
)
def test_a_reason_agrees_with_the_tables(patients, alarm_type, left_out):
    records, analyses = zip(*(patient for i, patient in enumerate(patients[:24]) if i != left_out), strict=True)
    checked = 0
    for analysis, judgement in zip(analyses, pt.judge_alarm(records, alarm_type), strict=True):
        beats = analysis.beats.to_pandas().query("confidence >= 0.5 and time_s >= 108")
        pause_s = np.diff(np.r_[108, beats.time_s, 120]).max()
        if regular := re.search(REGULAR, judgement.reason):
            assert pause_s < 60 / int(regular[1]) * 1.25 + 0.5, judgement
            assert int(regular[2] or regular[1]) == pytest.approx(60 / beats.time_s.diff().mean(), rel=0.12), judgement
        elif cited := re.search(r"longest pause .* is ([\d.]+) s", judgement.reason):
            # In noise, 90 s of history and the whole record can differ by a doubtful beat.
            assert float(cited[1]) == pytest.approx(pause_s, abs=0.15) or analysis.beats.usable_share < 1, judgement
        elif "shows ventricular flutter or fibrillation" in judgement.reason:
            assert (analysis.beats.fibrillation_s[:, 1] > 107).any(), judgement
        else:
            continue
        checked += 1
    assert checked >= 4


def test_a_flushed_line_gives_no_rate_and_no_variability_of_its_own():
    def flush(mmhg):
        mmhg[70 * FS : 100 * FS] = 340 - 250 * torch.exp(-torch.arange(30 * FS) / FS) + 0.2 * torch.rand(30 * FS)
        return mmhg

    record = pt.simulate(120, fs=FS).record.only("abp")
    clean = pt.analyze(record).trends
    flushed = pt.analyze(with_samples(record, "ABP", flush))
    assert "impossible" in flushed.quality.fault
    assert flushed.beats.intervals_s.nan_to_num().max() < 1.2
    assert flushed.trends.heart_rate[1] == pytest.approx(clean.heart_rate[1], abs=3)
    assert flushed.trends.rmssd_ms[1] == pytest.approx(clean.rmssd_ms[1], abs=10)


@pytest.mark.parametrize("snr_db", [30, 9, 4, 0, -3])
def test_the_variability_of_a_noisy_ppg_is_near_the_hearts_or_empty(snr_db):
    record = pt.simulate(120, fs=64, seed=1).record
    found = pt.analyze(add_noise(record.only("ppg"), snr_db)).trends.rmssd_ms
    assert ((found - pt.analyze(record).trends.rmssd_ms).abs().dropna() < 10).all()
    assert found.notna().all() or snr_db < 30


def test_saturated_leads_are_not_usable():
    swings = pt.dsp.butterworth(torch.randn(30 * FS, generator=torch.Generator().manual_seed(0)), FS, None, 2.0)

    def saturate(mv):
        mv[60 * FS : 90 * FS] = (mv[60 * FS : 90 * FS] + 8 * swings / swings.std()).clamp(-2, 2)
        return mv

    record = pt.simulate(120, fs=FS, second_lead=True).record.only("ecg")
    analysis = pt.analyze(with_samples(with_samples(record, "II", saturate), "V", saturate))
    assert analysis.trends.loc[1, ["usable_II", "usable_V"]].tolist() == pytest.approx([0.5, 0.5], abs=0.1)
    assert analysis.beats.usable_share == pytest.approx(0.75, abs=0.05)


@pytest.mark.parametrize("event", ["pauses", "fibrillation"])
def test_a_lead_that_shows_an_arrest_is_usable(event):
    analysis = pt.analyze(pt.simulate(60, **{event: [(30, 45)]}).record)
    assert analysis.trends.usable_II.tolist() == [1]
    assert analysis.beats.usable_share == 1
    assert (analysis.beats.intervals_s.nan_to_num().max() > 15) == (event == "pauses")


@pytest.mark.parametrize(("kinds", "pause_s"), [(["abp"], 8), (["abp", "ppg"], 8), (["ecg", "abp", "ppg"], 70)])
def test_a_pause_in_which_the_pressure_runs_off_keeps_its_interval(kinds, pause_s):
    record = pt.simulate(240, fs=FS, pauses=[(80, 80 + pause_s)]).record.only(*kinds)
    assert pt.segment(record).intervals_s.nan_to_num().max() == pytest.approx(pause_s + 0.8, abs=0.8)


def test_a_line_that_is_damped_until_it_is_still_shows_no_pause():
    record = corrupt(pt.simulate(120, fs=FS).record.only("abp"), "ABP", "damping", 50, 80)
    assert pt.segment(add_noise(record, 40)).intervals_s.nan_to_num().max() < 2


def test_fibrillation_that_fills_a_record_is_usable_and_is_the_reason_of_its_alarm():
    record = pt.simulate(120, fibrillation=[(40, 120)]).record
    assert pt.analyze(record.crop(60, 120)).trends.usable_II.tolist() == [1]
    assert "the ECG shows ventricular flutter or fibrillation" in pt.judge_alarm(record, "vf").reason


def test_the_doubt_of_a_classic_method_is_not_usable():
    record = corrupt(pt.simulate(120).record.only("ecg"), "II", "high_frequency", 30, 60)
    assert pt.segment(record, method="published").usable_share == pytest.approx(0.75, abs=0.06)


@pytest.mark.parametrize("pulse_mmhg", [3, 8, 15])
@pytest.mark.parametrize("patient", [{}, {"irregular": True, "heart_rate": 100}], ids=str)
def test_a_narrow_line_keeps_its_mean(pulse_mmhg, patient):
    """As on a ventricular assist device."""
    wave = pt.simulate(120, fs=FS, **patient).record["ABP"].samples
    wave = 80 + (wave - wave.mean()) * pulse_mmhg / (wave.quantile(0.98) - wave.quantile(0.02))
    noise = 0.15 * torch.randn(len(wave), generator=torch.Generator().manual_seed(0))
    trends = pt.analyze(pt.Record.from_arrays({"ABP": wave + noise}, FS)).trends
    assert trends.mean_ABP.tolist() == pytest.approx([80, 80], abs=1)
    assert trends.heart_rate.notna().all()


@pytest.mark.parametrize("lag_s", [0.12, 0.2, 0.24, 0.28])
def test_in_a_regular_rhythm_the_arrival_time_stays_with_one_beat(lag_s, monkeypatch):
    """At these lags, two beats are about equally likely to be the pulse's own. Each span could choose another."""
    monkeypatch.setattr("physiotorch.signals.spans.SPAN_S", 60.0)
    record = pt.simulate(300, fs=FS, heart_rate=(118, 135, 118, 135), paced=True).record.only("ecg", "ppg")
    arrival_s = pt.analyze(with_samples(record, "PLETH", lambda x: x.roll(round(lag_s * FS)))).trends.arrival_s_PLETH
    assert arrival_s.notna().all()
    assert np.ptp(arrival_s) < 0.12


def test_a_delay_that_truly_changes_is_followed_from_span_to_span(monkeypatch):
    monkeypatch.setattr("physiotorch.signals.spans.SPAN_S", 60.0)
    record = pt.simulate(240, fs=FS, irregular=True).record.only("ecg", "ppg")
    usual_s = pt.analyze(record).trends.arrival_s_PLETH
    later = with_samples(record, "PLETH", lambda x: torch.cat([x[: 180 * FS], x[180 * FS - 50 : -50]]))
    np.testing.assert_allclose(pt.analyze(later).trends.arrival_s_PLETH - usual_s, [0, 0, 0, 0.4], atol=0.02)


@pytest.mark.parametrize("seconds", [4, 20])
@pytest.mark.parametrize(
    ("event", "kinds", "warning"),
    [
        ("fibrillation", ["ecg", "abp"], "ends in ventricular fibrillation, and ABP has had no pulse"),
        ("pauses", ["ecg", "abp", "ppg"], "ends in asystole.*ABP has had no pulse"),
        ("pauses", ["abp"], r"^ABP has had no pulse for \d+ s and reads \d+ mmHg"),
    ],
)
def test_an_arrest_of_seconds_leaves_a_forecast_empty(event, kinds, warning, seconds):
    record = pt.simulate(360, fs=FS, **{event: [(360 - seconds, 360)]}).record.only(*kinds)
    forecast = pt.predict_pressure(record, **SHORT_FORECAST)
    assert re.search(warning, forecast.warning)
    assert forecast.map_mmhg.isnan().all()
    assert forecast.p_below_65.isnan().all()
    before = pt.predict_pressure(record.crop(0, 360 - seconds), **SHORT_FORECAST)
    assert before.map_mmhg.tolist() == pytest.approx([90] * len(before.map_mmhg), abs=5)
    assert forecast.to_pandas().channel.tolist() == ["ABP"]


def test_a_forecast_warns_of_a_pressure_without_a_pulse_under_a_beating_ecg():
    stopped = pt.simulate(360, fs=FS, pauses=[(354, 360)]).record["ABP"].samples
    record = with_samples(pt.simulate(360, fs=FS).record.only("ecg", "abp"), "ABP", lambda _: stopped)
    assert pt.predict_pressure(record, **SHORT_FORECAST).warning.startswith("ABP has had no pulse")


@pytest.mark.parametrize("seconds", [5, 30])
def test_a_forecast_warns_of_a_collapse_that_still_has_a_pulse(seconds):
    def collapse(mmhg):
        mmhg[-seconds * FS :] = 20 + 0.15 * (mmhg[-seconds * FS :] - 90)
        return mmhg

    record = with_samples(pt.simulate(360, fs=FS).record, "ABP", collapse)
    assert "ABP has fallen to a mean of 20 mmHg" in pt.predict_pressure(record, **SHORT_FORECAST).warning


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_forecast_does_not_call_noise_an_asystole_and_says_that_it_cannot_know(seed):
    ecg = corrupt(pt.simulate(600, fs=FS).record, "II", "low_frequency", 580, 600, seed=seed)["II"].samples
    record = pt.Record.from_arrays({"II": ecg, "ABPMean": 80 + np.sin(np.arange(10))}, {"II": FS, "ABPMean": 1 / 60})
    assert "an arrest cannot be ruled out" in pt.predict_pressure(record, **SHORT_FORECAST).warning


def test_a_forecast_from_numerics_knows_of_fibrillation_in_the_ecg():
    ecg = pt.simulate(600, fs=FS, fibrillation=[(594, 600)]).record["II"].samples
    record = pt.Record.from_arrays({"II": ecg, "ABPMean": 80 + np.sin(np.arange(10))}, {"II": FS, "ABPMean": 1 / 60})
    forecast = pt.predict_pressure(record, **SHORT_FORECAST)
    assert "fibrillation" in forecast.warning
    assert forecast.channel == "ABPMean"


def test_a_forecast_warns_if_and_only_if_the_tables_end_in_an_arrest():
    records = [sick_patient(seed, 330) for seed in range(200, 240)]
    records = [record for record in records if "ABP" in record]
    records += [pt.simulate(330, fs=FS, heart_rate=rate, bigeminy=True).record for rate in (30, 70)]
    records += [corrupt(pt.simulate(330, fs=FS).record, "II", "damping", 315, 330)]
    forecasts = 0
    for record, analysis in zip(records, pt.analyze(records), strict=True):
        warning = pt.rolling_forecast(record, 5.5, **SHORT_FORECAST).warning[0]
        if warning.startswith("no forecast"):
            continue
        forecasts += 1
        beats = analysis.beats
        assert ("fibrillation" in warning) == bool((beats.fibrillation_s[:, 1] > 320).any()), record.name
        if "asystole" in warning:
            assert beats.time_s[beats.confidence >= 0.5][-1] < 327
        if "no pulse" in warning:
            late_pulses = analysis.quality.pulses.query("channel == 'ABP' and onset_s > 327")
            assert not (late_pulses.systolic - late_pulses.diastolic > 3).any()
    assert forecasts > 20


def test_the_report_shows_the_warning_and_draws_no_count_of_a_partial_minute(tmp_path, monkeypatch):
    record = pt.simulate(3630, fs=62.5, bigeminy=True, fibrillation=[(3623, 3630)]).record.only("ecg", "abp")
    curves = {}
    curve = trend_rows._curve

    def keep_points(style, *points):
        curves[style.label] = points
        return curve(style, *points)

    monkeypatch.setattr(trend_rows, "_curve", keep_points)
    assert run("report", save_record(tmp_path, "bed", record), "--out", tmp_path / "out") == 0
    assert "Take care: the record ends in ventricular fibrillation" in (tmp_path / "out/bed.html").read_text()
    _, counts = curves["ventricular"]
    assert counts.isna().tolist() == [False] * 60 + [True]


def test_no_rhythm_is_called_regular_across_a_pause():
    for rate, pause_s in [(33, (56.5, 60)), (33, (47, 51.6)), (75, (52, 55.6))]:
        record = pt.simulate(60, heart_rate=rate, pauses=[pause_s]).record
        assert not any("regular" in pt.judge_alarm(record, kind).reason for kind in AlarmType)


def test_the_flushed_line_of_a_real_operation(data):
    (found,) = pt.records.find_records(data / "vitaldb-abp")
    trends = pt.analyze(pt.records.open_record(found.path).crop(8100, 8520)).trends
    assert trends.heart_rate.between(65, 90).all()
    assert not (trends.rmssd_ms > 150).any()


def test_real_saturated_leads(data):
    analysis = pt.analyze(pt.read(data / "challenge2015/a103l"))
    assert analysis.beats.usable_share < 1  # only a few seconds are lost in all channels at once
    assert (analysis.trends.loc[4, ["usable_II", "usable_V"]] < 0.85).all()


def test_a_real_slow_and_broad_rhythm_is_usable(data):
    """The network doubts these leads, though they are clean."""
    trends = pt.analyze(pt.read(data / "challenge2015/a186s")).trends
    # The rate is 36 to 41 a minute, as a few tiny atrial spikes count as beats. Counting them all would be far faster.
    assert trends.heart_rate.between(30, 48).all()
    assert trends.usable_II.mean() > 0.3  # about 0.6; a lead that is rejected for its rhythm has next to none


def test_the_reason_of_a_real_run_cites_the_pulse_pressures_of_its_table(data):
    record = pt.read(data / "challenge2015/v131l")
    before, during = map(int, re.search(r"falls from (\d+) to (\d+) mmHg", pt.judge_alarm(record).reason).groups())
    pulses = pt.assess(record).pulses.query("channel == 'ABP'").set_index("onset_s")
    mmhg = pulses.systolic - pulses.diastolic
    assert before == pytest.approx(mmhg[286.0:296.0].median(), abs=2)
    assert during == pytest.approx(mmhg[296.8:299.2].min(), abs=1)


def test_real_arrival_times_do_not_jump_by_whole_beats(data):
    paths = [
        *sorted((data / "challenge2015").glob("*.hea"))[::12],
        data / "challenge2015/a103l",
        data / "challenge2015/v404s",
    ]
    arrivals = [analysis.trends.filter(like="arrival_s") for analysis in pt.analyze([pt.read(path) for path in paths])]
    jumps = pd.concat([table.diff().abs().max() for table in arrivals]) > 0.25
    assert jumps.mean() <= 0.06  # none of the 54 channels jumps; this leaves a retrained model room for three
    assert not jumps[-3:].any()
