"""How the time in a row of an alarm log is resolved. Only the last test judges an alarm."""

import io
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.alarms.log import read_log
from physiotorch.records.lists.moments import LoggedTime
from tests.helpers import run


def record(start_time, hours):
    return replace(pt.Record.from_arrays({"MAP": np.full(int(60 * hours), 80.0)}, 1 / 60), start_time=start_time)


# Records to place the logged times in. They differ in their start, length in hours and time zone.
START = datetime(2024, 3, 4, 23)
HOUR = record(START, 1)
BRIEF = record(START + timedelta(minutes=25), 0.25)
DAYS = record(START, 48)
DAY = record(START, 23)
MORNING = record(datetime(2024, 3, 4, 8), 1)
TIMELESS = record(None, 1)
IN_UTC = record(datetime(2024, 3, 4, 22, tzinfo=UTC), 2)
ZONED = record(START.replace(tzinfo=timezone(timedelta(hours=1))), 1)
AUTUMN = record(datetime(2024, 10, 27, 1, tzinfo=ZoneInfo("Europe/Berlin")), 4)


def outcomes(log, source):
    """For each row its seconds, or why it is refused."""
    found = []
    for entry in read_log(log):
        logged = entry.request.time
        try:
            found.append(logged.seconds_in(source) if isinstance(logged, LoggedTime) else logged)
        except ValueError as error:
            found.append(str(error))
    return found


def assert_outcomes(found, expected):
    for outcome, wanted in zip(found, expected, strict=True):
        if isinstance(wanted, str):
            assert wanted in str(outcome)
        else:
            assert outcome == pytest.approx(wanted, abs=1e-3)


# (record, the log's headings, {row: its seconds, or part of the reason why it is refused})
CASES = [
    # A column of dates
    (DAYS, "date,time", {"2024-03-05,23:30": 88_200, "4 Mar 2024,23:30": 1800, "05.03.2024,23:30": 88_200}),
    (DAYS, "Alarm date,time", {"20240305,23:30": 88_200, "45356,23:30": 88_200, "2024-03-05 00:00:00,1:00": 7200}),
    (DAYS, "Tag,time", {"2024-03-05,23:30": 88_200}),
    (HOUR, "date,time", {"2024-03-05,23:30": "must lie in", "2024-03-04,23:30": 1800, ",23:30": "date of"}),
    (HOUR, "date,time", {"Monday,23:30": "expected a date", "2024-02-30,23:30": "expected a date"}),
    (HOUR, "date,time", {"2024-01-01,2024-03-04 23:30": 1800, "0001-01-01,00:00": "must lie in"}),
    (HOUR, "date,time", {"04/03/2024,23:30": 1800, "03/04/2024,23:30": 1800}),
    (HOUR, "date,time", {"03/04/2024,23:30": "must lie in", "25/03/2024,23:30": "must lie in"}),
    (HOUR, "Date (mm/dd/yyyy),time", {"03/04/2024,23:30": 1800, "04/03/2024,23:30": "must lie in"}),
    (HOUR, "birth date,time", {"1950-01-01,23:30": 1800}),
    (HOUR, "date,alarm_date,time", {"4.3.24,4.3.24,23:30": 1800, "4.3.24,5.3.24,23:30": "4.3.24 or 5.3.24"}),
    (DAYS, "time", {"23:30": "could be 2 moments"}),
    # AM and PM
    (DAY, "time,AM/PM", {"11:30,PM": 1800, "11:30,a.m.": 45_000, "12:30,AM": 5400, "14:00,": 54_000, "1130,pm": 1800}),
    (DAY, "time,", {"11:30,PM": 1800, "2:00,": "AM or PM", "14:00,AM": "AM or PM", "2:00,FM": "AM or PM"}),
    (DAY, "time", {"11:30\u202fPM": 1800, "11:30 p.m.": 1800}),
    (DAY, "time,shift", {"01:00,PM": 7200}),
    (DAY, "reviewer,time", {"AM,23:30": 1800}),
    # Zones
    (IN_UTC, "time", {"2024-03-04 23:30": "no time zone", "23:30": "no time zone", "45355.979167": "no time zone"}),
    (IN_UTC, "time", {"2024-03-04 23:30+01:00": 1800, "22:30Z": 1800, "1709591400": 1800, "1709591400000": 1800}),
    (IN_UTC, "time", {"2330": "could be second 2330", "0.979167": "no time zone", "1275": 1275, "61.5": 61.5}),
    (IN_UTC, "time,timezone", {"23:30,Europe/Berlin": 1800, "23:30,UTC": 5400, "17:30,-05:00": 1800}),
    (IN_UTC, "time,tz", {"23:30,Mars": "expected a time zone", "23:30,": "no time zone", "23:30,Asia": "expected"}),
    (ZONED, "time", {"23:30": 1800, "22:30Z": 1800}),
    (HOUR, "time,timezone", {"23:30,Europe/Berlin": 1800, "1709591400,": "is Unix time"}),
    (AUTUMN, "time", {"02:30": "could be 2 moments", "02:30+01:00": 9000, "03:30": 12_600}),
    # Numbers
    (HOUR, "time", {"2330": "could be second 2330", "23.30": "could be second 23.3", "233000": 1800, "300": 300}),
    (BRIEF, "time", {"2330": 300, "0.979167": 300, "0.98": "too few digits", "45355.97916667": 300}),
    (DAY, "time", {"0.5": 46_800, "45357.979167": "must lie in", "45355.9791666667": 1800, "1275": 1275}),
    (MORNING, "time", {"0830": 1800, "2330": "must lie in", "2375": "no time of day"}),
    (MORNING, "date,time", {"2024-03-04,2330": "must lie in"}),
    (MORNING, "date,time", {"2024-03-04,300": 300, "2024-03-04,1275": 1275, "2024-03-05,830": "must lie in"}),
    (DAYS, "date,time", {"2024-03-05,2330": 88_200, "2024-03-04,2330": "could be second"}),
    (HOUR, "time (hh:mm)", {"2330": 1800, "23:30": 1800}),
    (HOUR, "date,time_s", {"1999-01-01,2330": 2330, "2024-03-04,0.5": 0.5, "2024-03-04,23:30": 1800}),
    (TIMELESS, "time", {"2330": 2330, "0.979167": "no start time", "23:30": "no start time", "0 days 00:05:00": 300}),
    # What is no time of day
    (DAY, "time", {"30:00.5": "no hour", "25:30": "no time of day", "23:75": "no time of day", "soon": "expected"}),
    (DAY, "time", {"0 days 00:05:00": "could be second 300", "2024-03-04": "expected", "1e999": "number"}),
]


@pytest.mark.parametrize(("source", "headings", "rows"), CASES)
def test_a_time_is_placed_or_refused_alike_in_a_file_and_a_data_frame(tmp_path, source, headings, rows):
    text = f"record,type,{headings}\n" + "".join(f"bed,vt,{row}\n" for row in rows)
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    assert_outcomes(outcomes(tmp_path / "log.csv", source), rows.values())
    if "(hh:mm)" not in headings:
        assert_outcomes(outcomes(pd.read_csv(io.StringIO(text), dtype=str), source), rows.values())


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"time": [300, 2330]}, [300, "could be second"]),
        ({"time": [0.9791666666666666, np.nan, 2330.0]}, [1800, "expected seconds", "could be second"]),
        ({"time_s": [2330, 1e-5], "time": "soon"}, [2330, 1e-5]),
        ({"date": pd.to_datetime(["2024-03-04", "2024-03-05"]), "time": time(23, 30)}, [1800, "must lie in"]),
        ({"date": START.date(), "time": pd.to_timedelta(["23:30:00"])}, [1800]),
        ({"time": pd.to_timedelta([300], "s")}, [300]),
        ({"time": pd.to_datetime(["2024-03-04 23:30", None])}, [1800, "expected seconds"]),
        ({"time": []}, []),
    ],
)
def test_the_types_of_a_data_frame(columns, expected):
    log = pd.DataFrame(columns).assign(record="bed", type="vt")
    assert_outcomes(outcomes(log.set_axis([7] * len(log)), HOUR), expected)


def test_an_empty_row_and_a_note_of_two_lines_shift_no_row():
    log = pd.DataFrame({"record": ["bed", None, "bed"], "type": ["vt", None, "vt"], "time_s": [5, None, 7]})
    assert_outcomes(outcomes(log.assign(note=["called\nthe doctor", None, ""]), HOUR), [5, "expected seconds", 7])


def test_a_row_with_a_stray_comma_or_a_doubtful_mark_fails_alone(tmp_path):
    rows = ["61,5", "61.5", '"1,5"', '"1,234"']
    (tmp_path / "log.csv").write_text("record,type,time_s\n" + "".join(f"bed,vt,{row}\n" for row in rows))
    assert_outcomes(outcomes(tmp_path / "log.csv", HOUR), ["line 2 has more cells", 61.5, 1.5, "cannot read"])


def test_the_command_judges_the_logged_day_and_half_of_a_record_in_unix_time(tmp_path):
    ecg = pt.simulate(120, fs=125, pauses=[(92, 101)]).record["II"].samples.numpy()
    unix_s = datetime(2024, 3, 4, 22, 29, tzinfo=UTC).timestamp() + np.arange(len(ecg)) / 125
    pd.DataFrame({"time": unix_s, "II": ecg}).to_csv(tmp_path / "bed.csv", index=False, float_format="%.3f")
    rows = ["04.03.2024;11:30:40;PM;+01:00", "05.03.2024;11:30:40;PM;+01:00", "04.03.2024;10:30:40;PM;"]
    log = tmp_path / "log.csv"
    log.write_text("Record;Type;Date;Time;AM/PM;Time zone\n" + "".join(f"bed;asystole;{row}\n" for row in rows))
    assert run("alarms", tmp_path / "bed.csv", "--log", log, "--out", tmp_path / "out") == 1
    table = pd.read_csv(tmp_path / "out/alarms.csv", dtype=str)
    assert table.verdict.fillna(table.status).tolist() == ["true", "failed", "failed"]
    assert table.time[1] == "05.03.2024 11:30:40 PM"
    assert "no time zone" in table.reason[2]
