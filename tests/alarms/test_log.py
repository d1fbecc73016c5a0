from dataclasses import replace
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.records.wfdb.source import WfdbSource
from tests.helpers import run, save_record

RECORD = pt.simulate(400, fs=125, pauses=[(292, 300)]).record  # a true asystole alarm at 300 s


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ward")
    header = save_record(folder / "north", "bed", RECORD).with_suffix(".hea")
    header.write_text(header.read_text().replace("\n", " 23:58:00 3/4/2150\n", 1))
    save_record(folder, "quiet", pt.simulate(10).record)
    return folder


def test_each_alarm_of_a_log_has_its_row_and_fails_alone(ward, tmp_path, monkeypatch):
    lines = [
        "Ward 3",
        "Record;Alarm type;Time (min)",
        "bed;ASYSTOLE;5,0",
        "north/bed.hea;vt;2,5",
        "bed;fire;1",
        "bed;vf;99",
        "other;vf;1",
    ]
    log = tmp_path / "log.csv"
    log.write_text("\n".join(lines), encoding="utf-16")
    crop = WfdbSource.crop
    read_s = []

    def recording_crop(source, start_s, end_s):
        read_s.append(end_s - start_s)
        return crop(source, start_s, end_s)

    monkeypatch.setattr(WfdbSource, "crop", recording_crop)
    assert run("alarms", ward, "--out", tmp_path / "out", "--log", log) == 1
    table = pd.read_csv(tmp_path / "out/alarms.csv", dtype=str)
    assert table.verdict.fillna(table.status).tolist() == ["true", "false", "failed", "failed", "failed"]
    assert table.time[0] == "2150-04-04T00:03:00.000"
    causes = "must be one of", "must lie in the record", "not among the inputs"
    for reason, cause in zip(table.reason[2:], causes, strict=True):
        assert cause in reason
    assert max(read_s) < 91
    in_python = pt.judge_alarm_log(ward, log)
    assert in_python.p_true.tolist() == pytest.approx(table.p_true.astype(float).tolist(), abs=1e-3, nan_ok=True)
    assert pt.judge_alarm_log(ward, tmp_path / "out/alarms.csv").verdict.tolist()[:2] == ["true", "false"]


def test_a_log_by_the_clock(ward, tmp_path):
    times = [
        "2150-04-04 00:03:00",
        "00:03:00",
        "04/04/2150 12:03:00 AM",
        "04/03/2150 23:59:00",
        "2150-04-04T00:03:00Z",
        "soon",
        "91406.00208333333",
        "61.5",
    ]
    pd.DataFrame({"record": "bed", "type": "asystole", "time": times}).to_csv(tmp_path / "log.csv", index=False)
    table = pt.judge_alarm_log(ward, tmp_path / "log.csv")
    assert table.alarm_time_s.fillna(-1).tolist() == [300, 300, 300, 60, -1, -1, 300, 61.5]
    assert "the record has none to compare" in table.reason[4]


def test_a_zone_is_converted_and_a_record_without_a_clock_says_so():
    start = datetime(2024, 1, 1, 12, tzinfo=timezone(timedelta(hours=2)))
    records = [replace(RECORD, name="timed", start_time=start), replace(RECORD, name="plain")]
    log = pd.DataFrame({"record": ["timed", "plain"], "type": "asystole", "time": pd.Timestamp("2024-01-01 10:05Z")})
    table = pt.judge_alarm_log(records, log)
    assert (table.alarm_time_s[0], table.verdict[0]) == (300, "true")
    assert "no start time" in table.reason[1]


def test_a_repeated_alarm_time_judges_each(ward, tmp_path):
    alarm_times = "--alarm-time", 100, "--alarm-time", 300
    assert run("alarms", ward / "north", "--out", tmp_path, "--type", "asystole", *alarm_times) == 0
    assert pd.read_csv(tmp_path / "alarms.csv").verdict.tolist() == [False, True]


def test_beds_of_one_name_are_told_apart_by_their_wards(tmp_path):
    for name, duration_s in (("north", 20), ("south", 40)):
        save_record(tmp_path / name, "bed1", pt.simulate(duration_s).record)
    log = pd.DataFrame({"record": ["north/bed1", "south/bed1", "east/bed1"], "type": "vt", "time_s": [15, 30, 15]})
    assert pt.judge_alarm_log([tmp_path / "north", tmp_path / "south"], log).status.tolist() == ["ok", "ok", "failed"]
    assert pt.judge_alarm_log(tmp_path / "south", log).status.tolist() == ["failed", "ok", "failed"]


def test_a_log_in_local_time_follows_summer_time():
    start = datetime(2024, 3, 31, 1, 59, tzinfo=ZoneInfo("Europe/Berlin"))
    log = pd.DataFrame({"record": [RECORD.name], "type": "vt", "time": "2024-03-31 03:01:00"})
    assert pt.judge_alarm_log(replace(RECORD, start_time=start), log).alarm_time_s.tolist() == [120]
