import shutil
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.records import corrupt
from tests.helpers import run, save_record

STORED = Path(__file__).parents[1] / "compatibility/stored"
START = datetime(2024, 3, 5, 10)


def save_table(path, record, start):
    table = pd.DataFrame({channel.name: channel.samples for channel in record.channels})
    time = start + pd.to_timedelta(table.index / record.channels[0].fs, "s")
    table.set_axis(time).to_csv(path, index_label="time")


def monitor(minutes):
    numerics = {"HR": [0] + [100] * (minutes - 1), "ABPMean": [50] * minutes, "NBPMean": [99] * minutes}
    return pt.Record.from_arrays(numerics, fs=1 / 60, units={"ABPMean": "mmHg"})


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ward")
    record = pt.simulate(240, fs=125, heart_rate=(60, 120), pauses=[(20, 26)]).record
    for channel in record.channels:
        record = corrupt(record, channel.name, "interruption", 130, 175)
    renamed = (replace(channel, name=name) for channel, name in zip(record.channels, ["V1", "ART", "PPG"], strict=True))
    save_table(folder / "=stay.csv", replace(record, channels=tuple(renamed)), START)
    save_table(folder / "=stayn.csv", monitor(8), START - pd.Timedelta(minutes=2))
    save_record(folder, "007", pt.simulate(90, fs=125, second_lead=True).record)
    save_record(folder, "alone", monitor(5))
    (folder / "broken.hea").write_text("nonsense")
    (folder / "who.csv").write_text("record,subject\n=stay,A\n=stayn,A\n007,B\n")
    return folder


@pytest.fixture(scope="module", params=["csv", "parquet"])
def results(ward, tmp_path_factory, request):
    out = tmp_path_factory.mktemp("out")
    assert run("score", ward, "--out", out, f"output.format={request.param}", "--subjects", ward / "who.csv") == 1
    return pt.read_results(out)


def test_tables_cover_all_records_in_the_same_columns(results):
    assert results.summary.set_index("record").subject.to_dict() == {
        "007": "B", "=stay": "A", "=stayn": "A", "alone": "alone", "broken": "broken"
    }  # fmt: skip
    assert results.summary.subject_is_guessed.tolist() == [False] * 3 + [True] * 2
    beats = results.beats()
    assert (
        beats.groupby("record").size().to_dict()
        == results.summary.query("beats > 0").set_index("record").beats.to_dict()
    )
    np.testing.assert_allclose(beats[["weight_ecg", "weight_abp", "weight_ppg"]].sum(axis=1), 1, atol=1e-3)
    (pause,) = results.episodes().query("rhythm == 'pause'").itertuples()
    assert (pause.record, pause.subject) == ("=stay", "A")
    assert (pause.time - START).total_seconds() == pytest.approx(pause.start_s, abs=1e-3)
    assert results.beats("007").time.isna().all()
    assert set(results.windows().kind) == set(results.pulses().kind) == {"abp", "ppg"}


def test_steps_are_weighted_by_usable_time(results, ward):
    minutes = pt.analyze(pt.read(ward / "=stay.csv")).trends
    step = results.trends(minutes=4, record="=stay").set_index("start_s").loc[0]
    assert step.mean_abp == pytest.approx(np.average(minutes.mean_ART, weights=minutes.usable_ART), abs=1e-3)
    assert step.heart_rate == pytest.approx(np.average(minutes.heart_rate, weights=minutes.usable_V1), abs=0.5)
    assert abs(step.heart_rate - minutes.heart_rate.mean()) > 1
    assert (step.beats, step.usable_ecg) == (minutes.beats.sum(), pytest.approx(minutes.usable_V1.mean(), abs=1e-3))
    assert results.trends(60).set_index("record").waveform_s["007"] == 90


def test_the_monitors_numerics_fill_in_and_count_once(results):
    trends = results.trends()
    assert set(trends.record) == {"007", "=stay", "alone"}
    stay = trends[trends.record == "=stay"]
    assert stay.time.tolist() == list(pd.date_range("2024-03-05 09:58", periods=8, freq="min"))
    assert stay.beats.notna().tolist() == (stay.mean_abp != 50).tolist() == [False] * 2 + [True] * 4 + [False] * 2
    assert stay.monitor_heart_rate.fillna(0).tolist() == [0] + [100] * 7
    assert results.trends(60, "alone")[["heart_rate", "mean_abp"]].to_numpy().tolist() == [[100, 50]]


def test_a_flushed_lines_numerics_stay_the_monitors(tmp_path):
    numerics = pt.Record.from_arrays({"ABPMean": [80, 300, 5, 40]}, fs=1 / 60, units={"ABPMean": "mmHg"})
    assert run("score", save_record(tmp_path, "bed", numerics), "--out", tmp_path / "out") == 0
    trends = pt.read_results(tmp_path / "out").trends()
    np.testing.assert_allclose(trends.mean_abp, [80, np.nan, np.nan, 40], atol=0.01)
    np.testing.assert_allclose(trends.monitor_mean_abp, [80, 300, 5, 40], atol=0.01)


def test_numerics_of_another_name_go_by_subject_and_clock(tmp_path):
    start = START.replace(tzinfo=UTC)
    save_table(tmp_path / "waves.csv", pt.simulate(120, fs=125).record, start + pd.Timedelta(minutes=1))
    save_table(tmp_path / "vitals.csv", monitor(5), start)
    assert run("score", tmp_path / "waves.csv", tmp_path / "vitals.csv", "--out", tmp_path / "out") == 0
    trends = pt.read_results(tmp_path / "out", {"waves": "A", "vitals": "A"}).trends().sort_values("time")
    assert trends.record.tolist() == ["vitals", "waves", "waves", "vitals", "vitals"]
    assert trends.time.tolist() == list(pd.date_range(start, periods=5, freq="min"))


def test_mimics_numerics_join_their_stay(data, tmp_path):
    assert run("score", data / "formats/multi-segment/s25047", "--out", tmp_path) == 0
    trends = pt.read_results(tmp_path).trends()
    assert (trends.record.nunique(), len(trends)) == (1, 73)
    assert (trends.heart_rate - trends.monitor_heart_rate)[trends.usable_ecg == 1].abs().median() < 3


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_folders_of_earlier_releases_open(release):
    results = pt.read_results(STORED / release / "out")
    trends = results.trends(60)
    np.testing.assert_allclose(trends[["heart_rate", "beats"]], results.summary[["heart_rate", "beats"]], atol=0.01)
    np.testing.assert_allclose(trends[["mean_abp", "usable_ppg"]], [[90.25, 1], [89.65, 0.75]], atol=0.01)
    assert results.beats("bed").weight_ecg.between(0.3, 0.8).all()
    assert results.alarms().verdict.tolist() == ["false", "true"]
    assert set(results.forecasts().subject) == {"trend", "trend_2"}
    with pytest.raises(pt.RecordError, match=f"release {release} did not look for episodes"):
        results.episodes()


def test_the_first_release_opens_although_a_channel_has_no_good_window(tmp_path):
    out = Path(shutil.copytree(STORED / "0.1.0/out", tmp_path / "out"))
    windows = pd.read_csv(out / "bed.windows.csv")
    windows.loc[windows.channel == "ABP", "p_good"] = 0
    windows.to_csv(out / "bed.windows.csv", index=False)
    results = pt.read_results(out)
    trends = results.trends()
    np.testing.assert_allclose(trends[["mean_abp", "usable_abp"]], [[np.nan, 0], [89.65, 0.75]], atol=0.01)
    with pytest.raises(pt.RecordError, match="did not look for stretches"):
        results.stretches()


def test_a_steps_variability_and_rate_are_those_of_all_its_beats(tmp_path):
    record = pt.simulate(240, fs=125, heart_rate=(60, 100), seed=1).record.only("ecg")
    assert run("score", save_record(tmp_path, "bed", record), "--out", tmp_path / "out") == 0
    results = pt.read_results(tmp_path / "out")
    interval_ms = 1000 * results.beats().interval_s.dropna()
    (step,) = results.trends(4).itertuples()
    assert step.sdnn_ms == pytest.approx(interval_ms.std(), abs=0.01)
    assert step.rmssd_ms == pytest.approx(np.sqrt((interval_ms.diff() ** 2).mean()), rel=0.02)
    assert step.heart_rate == pytest.approx(60_000 / interval_ms.mean(), abs=0.01)

    # Earlier releases stored too little to pool them, and still give each minute's.
    table = pd.read_csv(tmp_path / "out/bed.trends.csv")
    table.filter(regex="^(?!nn_|intervals)").to_csv(tmp_path / "out/bed.trends.csv", index=False)
    assert results.trends(4)[["sdnn_ms", "rmssd_ms"]].isna().all(axis=None)
    assert results.trends(4).heart_rate.item() == pytest.approx(step.heart_rate, abs=0.2)
    pd.testing.assert_frame_equal(results.trends()[["sdnn_ms", "rmssd_ms"]], table[["sdnn_ms", "rmssd_ms"]])


@pytest.mark.parametrize(("heading", "rate"), [("RR [rpm]", 18), ("RESP", 18), ("RR [ms]", np.nan), ("RR", np.nan)])
def test_rr_is_a_respiratory_rate_if_its_unit_says_so(tmp_path, heading, rate):
    pd.DataFrame({"time_s": range(60), "HR": 80, heading: 18}).to_csv(tmp_path / "bed.csv", index=False)
    assert run("score", tmp_path / "bed.csv", "--out", tmp_path / "out") == 0
    np.testing.assert_equal(pt.read_results(tmp_path / "out").trends().monitor_respiratory_rate.item(), rate)


def test_each_record_or_folder_may_be_a_subject_and_case_does_not_count(tmp_path):
    out = tmp_path / "out"
    for seconds, folder in ((5, "north"), (6, "south")):
        save_record(tmp_path / folder, "bed", pt.simulate(seconds).record)
        assert run("score", tmp_path / folder, "--out", out, "--subjects", "record") == 0
    summary = pt.read_results(out).summary
    assert (summary.subject.tolist(), summary.subject_is_guessed.any()) == (["bed", "bed_2"], False)
    assert run("score", tmp_path / "north", tmp_path / "south", "--out", out, "--subjects", "folder") == 0
    assert pt.read_results(out).summary.subject.tolist() == ["north", "south"]
    assert pt.read_results(out, {"bed": "NORTH", "bed_2": "north"}).summary.subject.nunique() == 1


def test_wrong_calls_are_explained(results, tmp_path):
    causes = {
        "expected the --out": lambda: pt.read_results(tmp_path),
        "lists no record 'bed'": lambda: results.beats("bed"),
        "broken has failed": lambda: results.beats("broken"),
        "whole number": lambda: results.trends(0.5),
        "no results of `physiotorch predict`": results.predictions,
    }
    for cause, call in causes.items():
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_new_table_of_subjects_computes_nothing_again(ward, tmp_path, capsys):
    run("score", ward / "007", "--out", tmp_path)
    assert run("score", ward / "007", "--out", tmp_path, "--subjects", ward / "who.csv") == 0
    log = capsys.readouterr()
    assert "(1 already were)" in log.out
    assert "2 rows match no record" in log.err
    assert pt.read_results(tmp_path).summary.subject.tolist() == ["B"]
    assert run("score", ward / "007", "--out", tmp_path, "--subjects", tmp_path / "absent.csv") == 2


def test_two_arterial_pressures_that_disagree_give_no_pressure(tmp_path):
    line = pt.simulate(120, fs=125, mean_pressure=90).record["ABP"].samples
    other = pt.simulate(120, fs=125, mean_pressure=(90, 90, 60, 60)).record["ABP"].samples
    save_record(
        tmp_path,
        "bed",
        pt.Record.from_arrays({"ART": other, "ABP": line}, fs=125, units={"ART": "mmHg", "ABP": "mmHg"}),
    )
    assert run("score", tmp_path, "--out", tmp_path / "out") == 0
    trends = pt.read_results(tmp_path / "out").trends()
    assert trends.abp_conflict_s.tolist() == [0, 60]
    np.testing.assert_allclose(trends.mean_abp, [90, np.nan], atol=3)


def test_times_with_and_without_a_zone_are_all_those_of_the_ward(tmp_path):
    rows = "a,ok,60,score,2024-03-04T09:00:00+01:00\nb,ok,60,score,2024-03-04T09:00:00\nc,ok,60,score,\n"
    (tmp_path / "summary.csv").write_text(f"record,status,duration_s,command,start_time\n{rows}")
    assert pt.read_results(tmp_path).summary.time.tolist() == [pd.Timestamp("2024-03-04 09:00")] * 2 + [pd.NaT]


def test_a_subject_that_one_command_was_given_holds_for_all(tmp_path):
    (tmp_path / "summary.score.csv").write_text("record,status,duration_s,command,subject\nA/bed,ok,60,score,\n")
    (tmp_path / "summary.csv").write_text("record,status,duration_s,command,subject\nA/bed,ok,60,alarms,A\n")
    results = pt.read_results(tmp_path)
    assert results.summary[["subject", "subject_is_guessed"]].to_numpy().tolist() == [["A", False]]
    with pytest.raises(ValueError, match="such as 'A/bed'"):
        results.beats("bed")


def test_stretches_tell_where_nothing_is_known(results):
    gaps = results.stretches().query("kind == 'gap'")
    assert gaps.record.tolist().count("=stay") == 1
    np.testing.assert_allclose(gaps.query("record == '=stay'")[["start_s", "end_s"]], [[130, 175]], atol=1)


def test_a_record_outside_any_folder_is_not_of_the_working_folders_subject(tmp_path):
    for name in ("top", "ann/day"):
        save_record((tmp_path / "ward" / name).parent, name.rpartition("/")[2], pt.simulate(8).record)
    assert run("score", tmp_path / "ward", "--out", tmp_path / "out") == 0
    summary = pt.read_results(tmp_path / "out", subjects="folder").summary
    assert summary[["subject", "subject_is_guessed"]].to_numpy().tolist() == [["ann", False], ["top", True]]
