from datetime import UTC, date, datetime, time, timedelta, timezone

import edfio
import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.records import open_record
from tests.helpers import run, save_record

EAST = timezone(timedelta(hours=5, minutes=30))


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ("23:59:50.25 4/5/2704", datetime(2704, 5, 4, 23, 59, 50, 250_000)),
        ("8:26:04 26/10/1994", datetime(1994, 10, 26, 8, 26, 4)),
        ("10:00:00", None),
        ("0:0:0 0/0/0000", None),
    ],
)
def test_wfdb(write, fields, expected):
    header = write().with_suffix(".hea")
    header.write_text(header.read_text().replace("\n", f" {fields}\n", 1))
    assert open_record(header).crop(3, 9).crop(4, 5).only("ecg").start_time == expected


@pytest.mark.parametrize("day", [date(2131, 2, 3), date(2020, 2, 3), None])
def test_edf(tmp_path, day):
    signal = edfio.EdfSignal(np.arange(500.0), 250, label="ECG")
    edf = edfio.Edf(
        [signal], recording=edfio.Recording(startdate=day and day.replace(year=2020)), starttime=time(7, 8, 9)
    )
    (tmp_path / "bed.edf").write_bytes(edf.to_bytes().replace(b"FEB-2020", b"FEB-%d" % (day or date.max).year))
    assert pt.read(tmp_path / "bed.edf").start_time == (day and datetime.combine(day, time(7, 8, 9)))


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("2150-03-04 10:{:02}:00", datetime(2150, 3, 4, 10)),
        ("2024-03-04T10:{:02}:00+05:30", datetime(2024, 3, 4, 10, tzinfo=EAST)),
        ("2024-03-04T10:{:02}:00Z", datetime(2024, 3, 4, 10, tzinfo=UTC)),
        ("04.03.2024 10:{:02}:00", datetime(2024, 3, 4, 10)),
        ("03/14/2024 10:{:02}:00", datetime(2024, 3, 14, 10)),
        ("03/04/2024 10:{:02}:00", None),
        ("10:{:02}:00", None),
        ("17000000{:02}", datetime.fromtimestamp(1_700_000_000, UTC)),
    ],
)
def test_tables_keep_their_zone_and_invent_nothing(tmp_path, form, expected):
    (tmp_path / "bed.csv").write_text("time,MAP\n" + "".join(f"{form.format(i)},80\n" for i in range(9)))
    found = pt.read(tmp_path / "bed.csv").start_time
    assert (found and found.isoformat()) == (expected and expected.isoformat())


@pytest.mark.parametrize("zone", [None, EAST])
def test_every_result_has_the_time(zone):
    start = datetime(2704, 5, 4, 23, 59, 50, tzinfo=zone)
    waves = {channel.name: channel.samples for channel in pt.simulate(70).record.channels}
    record = pt.Record.from_arrays(waves, 250, start_time=start).crop(5, 70)
    trend = pt.Record.from_arrays({"MAP": 80.0 + np.arange(120) % 3}, 1 / 60, start_time=start)
    quality = pt.assess(record)
    tables = [
        (pt.segment(record).to_pandas(), "time_s"),
        (quality.to_pandas(), "start_s"),
        (quality.pulses, "onset_s"),
        (pt.minute_trends(record), "start_s"),
        (pt.judge_alarm(record, "vt").to_pandas(), "alarm_time_s"),
        (pt.predict_pressure(trend).to_pandas(), "origin_s"),
        (pt.rolling_forecast(trend, 30), "origin_s"),
    ]
    for table, seconds in tables:
        elapsed_s = [(datetime.fromisoformat(str(stamp)) - start).total_seconds() for stamp in table.time]
        np.testing.assert_allclose(elapsed_s, table[seconds], atol=0.001)


def test_the_command_writes_iso_times_and_the_subject(tmp_path):
    header = save_record(tmp_path, "bed", pt.simulate(20).record, ["subject: 17"]).with_suffix(".hea")
    header.write_text(header.read_text().replace("\n", " 23:59:50 29/9/2115\n", 1))
    assert run("score", header, "--out", tmp_path / "out") == 0
    summary, windows = (pd.read_csv(tmp_path / f"out/{name}.csv", dtype=str) for name in ("summary", "bed.windows"))
    assert summary[["start_time", "subject"]].to_numpy().tolist() == [["2115-09-29T23:59:50.000", "17"]]
    assert windows.time[2] == "2115-09-30T00:00:02.000"
    assert all("time" in pd.read_csv(path) for path in (tmp_path / "out").glob("bed.*.csv"))


def test_a_clock_of_minutes_gives_the_start_by_its_first_tick(tmp_path):
    stamps = pd.date_range("2024-01-31 10:31:45", periods=125 * 200, freq="8ms").strftime("%Y-%m-%d %H:%M")
    pd.DataFrame({"time": stamps, "II": 0.5}).to_csv(tmp_path / "bed.csv", index=False)
    assert pt.read(tmp_path / "bed.csv").start_time == datetime(2024, 1, 31, 10, 31, 45)


@pytest.mark.parametrize("other", ["Admission date: 2024-01-28 14:00", "Start sample: 45000", "Date: 2024-02-01 09:00"])
def test_only_the_recordings_start_is_taken_from_the_titles(tmp_path, other):
    rows = "".join(f"{k / 125},0.5\n" for k in range(1, 300))
    (tmp_path / "bed.csv").write_text(f"{other}\nTrend start: 2024-01-31 10:00:00\ntime_s,II\n{rows}")
    assert pt.read(tmp_path / "bed.csv").start_time == datetime(2024, 1, 31, 10)


def test_a_given_rate_closes_no_gap(tmp_path):
    rows = [*range(5000), *range(5400, 10_000)]
    rows[10:12] = 11, 10
    (tmp_path / "bed.csv").write_text("time_s,II\n" + "".join(f"{k / 125},0.5\n" for k in rows))
    with pytest.raises(pt.RecordError, match="goes backwards"):
        pt.read(tmp_path / "bed.csv", fs=125)


@pytest.mark.parametrize(
    ("headings", "form"),
    [
        ("date,time,AM/PM", "2024-03-04,{},{}M"),
        ("time,", "2024-03-04 {},{}.m."),
        ("time", "2024-03-04 {}\u202f{}M"),
    ],
)
def test_am_and_pm_are_read_wherever_they_stand(tmp_path, headings, form):
    times = [("11:58:00", "P"), ("11:59:00", "P"), ("12:00:00", "A"), ("12:01:00", "A")]
    rows = [form.format(*pair).replace("03-04", "03-05" if pair[1] == "A" else "03-04") for pair in times]
    (tmp_path / "bed.csv").write_text(f"{headings},MAP\n" + "".join(f"{row},80\n" for row in rows), encoding="utf-8")
    record = pt.read(tmp_path / "bed.csv")
    assert (record.start_time, record.duration_s) == (datetime(2024, 3, 4, 23, 58), 240)
    assert [channel.name for channel in record.channels] == ["MAP"]


@pytest.mark.parametrize("row", ["14:02:00,AM", "2:02:00,"])
def test_a_half_of_the_day_that_is_wrong_or_missing_is_refused(tmp_path, row):
    (tmp_path / "bed.csv").write_text(f"time,AM/PM,MAP\n2:00:00,PM,80\n2:01:00,PM,80\n{row},80\n")
    with pytest.raises(pt.RecordError, match="line 4: the AM or PM"):
        pt.read(tmp_path / "bed.csv")


def test_initials_are_no_half_of_the_day(tmp_path):
    (tmp_path / "bed.csv").write_text("time,MAP,signed\n2024-03-04 10:00:00,80,PM\n2024-03-04 10:01:00,80,PM\n")
    assert pt.read(tmp_path / "bed.csv").start_time == datetime(2024, 3, 4, 10)


def test_am_and_pm_beside_elapsed_time_are_ignored(tmp_path):
    (tmp_path / "bed.csv").write_text("time_min,period,MAP\n0,AM,80\n1,AM,80\n2,PM,80\n")
    assert pt.read(tmp_path / "bed.csv").duration_s == 180
