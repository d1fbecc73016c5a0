"""Headings, odd cells, clocks, long tables, Parquet's own structures, and tables of many blocks."""

import tracemalloc
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import physiotorch as pt
from tests.records.forms import FS, MEAN, MINUTES, SECONDS, STAMPS, START, WAVES, assert_holds, csv, saved

SPREADSHEET_DAY = (START - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
CHART = f"Interval=\t{1 / FS} s\nChannelTitle=\tResp\tFinger Pressure\nUnitName=\tV\tmmHg\nRange=\t10 V\t250 mmHg\n"
BREATHING = np.sin(SECONDS).round(3)


def chart(*columns, comment=""):
    rows = csv(dict(enumerate(columns)), sep="\t", header=False).splitlines()
    rows[700] += comment
    return CHART + "\n".join(rows) + "\n"


def read(tmp_path, text, **options):
    return pt.read(saved(tmp_path, text), **options)


def trend(stamps, **others):
    return csv({"time": stamps, **others, "MAP": MEAN})


WAVE_FORMS = {
    "a chart without its time": chart(BREATHING, WAVES.ABP),
    "a chart with a comment": chart(SECONDS, BREATHING, WAVES.ABP, comment="\t#* stood up"),
    "a chart with a comment and no time": chart(BREATHING, WAVES.ABP, comment="\t#* stood up"),
    "a spreadsheet's days": csv(
        {"DateTime": SPREADSHEET_DAY + SECONDS / 86_400, "abp[mmHg]": WAVES.ABP}, sep=";", decimal=","
    ),
    "MATLAB's days": csv({"time": 693_960 + SPREADSHEET_DAY + SECONDS / 86_400, "ABP": WAVES.ABP}),
    "a hyphen in the time's name": csv({"Time-stamp": SECONDS, "ABP": WAVES.ABP}),
    "the unit in the time's name": csv({"RelativeTimeMilliseconds": 1000 * SECONDS, "ABP": WAVES.ABP}),
    "a trend beside the wave": csv({"time": SECONDS, "ABP": WAVES.ABP, "HR": 75}),
    "an underscore and a coarse clock": csv(
        {"Time": STAMPS.strftime("%H:%M:%S_%f").str[:-3], "Clock": "8:15", "ABP": WAVES.ABP}
    ),
    "an admission's time first": csv({"admitted": "2024-03-01 07:00:00", "stamp": STAMPS, "ABP": WAVES.ABP}),
    "pairs and words in other columns": csv(
        {"t": SECONDS, "CO2 Et/Fi": "35/0", "NIBP": "120/80", "ABP": WAVES.ABP, "ECG rhythm": "SR"}
    ),
}


@pytest.mark.parametrize("form", WAVE_FORMS)
def test_a_form_reads_as_the_record(tmp_path, form):
    assert_holds(read(tmp_path, WAVE_FORMS[form]), "ABP")


@pytest.mark.parametrize("heading", ["Arterial Pressure(kPa)", "Arterial Pressure [kPa]", "Arterial Pressure / kPa"])
def test_a_unit_beside_a_name_of_several_words(tmp_path, heading):
    record = read(tmp_path, csv({"Time(s)": SECONDS, heading: WAVES.ABP / 7.50062}), kinds={heading: "abp"})
    assert record[heading] is record["Arterial Pressure"]
    assert pt.minute_trends(record)["mean_Arterial Pressure"][0] == pytest.approx(WAVES.ABP.mean(), abs=1)


def test_odd_cells_in_a_column_that_no_result_needs_are_missing(tmp_path):
    with pytest.warns(UserWarning, match="1 cells of RR are no numbers and count as missing, first on line 3"):
        record = read(tmp_path, trend(MINUTES, RR=[12, "APN", *[14] * 148]))
    np.testing.assert_equal(record["RR"].samples[:3].numpy(), [12, np.nan, 14])


@pytest.mark.parametrize("step_s", [1, 60, 300])
def test_a_trend_in_a_spreadsheets_days(tmp_path, step_s):
    record = read(
        tmp_path, csv({"DateTime": (SPREADSHEET_DAY + step_s * np.arange(150) / 86_400).round(10), "abp": MEAN})
    )
    assert (record.start_time, record.duration_s) == (START, pytest.approx(150 * step_s))


def test_seconds_since_midnight_are_no_days(tmp_path):
    record = read(tmp_path, csv({"time": 45_353 + np.arange(len(WAVES)) / 360, "II": WAVES.II}), origin="as_written")
    assert (record.start_s, record["II"].fs) == (45_353, 360)


@pytest.mark.parametrize(
    ("first", "pattern", "known"),
    [
        ("2024-03-04 22:00", "%y/%m/%d %H:%M:%S", True),
        ("2024-03-14 22:00", "%d/%m/%y %H:%M:%S", True),
        ("1998-03-24 10:00", "%d/%m/%y %H:%M:%S", True),
        ("1998-03-24 10:00", "%d-%b-%y %H:%M:%S", True),
        ("2024-03-04 10:00", "%y/%m/%d %H:%M:%S", False),
    ],
)
def test_years_of_two_digits(tmp_path, first, pattern, known):
    text = trend(pd.date_range(first, periods=150, freq="min").strftime(pattern))
    record = read(tmp_path, text)
    assert (record.start_time, record.duration_s) == (pd.Timestamp(first) if known else None, 9000)
    assert read(tmp_path, text, layout={"time": {"format": pattern}}).start_time == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("ending", "offset"), [("+01", "+01:00"), (" CET", "+01:00"), (" CEST", "+02:00"), (" GMT-0500", "-05:00")]
)
def test_stamps_that_end_in_a_zone(tmp_path, ending, offset):
    assert read(tmp_path, trend(MINUTES.astype(str) + ending)).start_time.isoformat() == f"2024-03-15T10:00:00{offset}"


def test_an_abbreviation_of_several_zones_needs_the_layout(tmp_path):
    text = trend(MINUTES.astype(str) + " IST")
    with pytest.raises(pt.RecordError, match=r"which time zone IST is.*time\.zone"):
        read(tmp_path, text)
    assert read(tmp_path, text, layout={"time": {"zone": "Asia/Kolkata"}}).start_time.isoformat()[-6:] == "+05:30"


@pytest.mark.parametrize(("first", "rows"), [("09:30", 150), ("23:00", 150), ("10:00", 50)])
def test_a_time_of_day_as_a_number_needs_its_format(tmp_path, first, rows):
    text = csv(
        {"time": pd.date_range(first, periods=rows, freq="min").strftime("%H%M").astype(int), "MAP": MEAN[:rows]}
    )
    with pytest.raises(pt.RecordError, match=r"looks like a time of day.*%H%M"):
        read(tmp_path, text)
    record = read(tmp_path, text, layout={"time": {"column": "time", "format": "%H%M"}})
    assert (record.duration_s, record.start_time) == (60 * rows, None)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("zone", "first"),
    [
        ("Europe/Berlin", "2024-03-31 01:00"),
        ("Europe/Berlin", "2024-10-27 01:30"),
        ("America/Chicago", "2023-03-12 01:00"),
    ],
)
def test_a_change_of_summer_time_needs_the_zone(tmp_path, zone, first, newest_first):
    moments = pd.date_range(first, periods=150, freq="min", tz=zone)
    rows = pd.DataFrame({"time": moments.tz_localize(None), "MAP": MEAN})
    if newest_first and "10-27" in first:
        rows["time"] = moments  # only the offsets can show the order of the repeated hour
    text = csv(rows[::-1] if newest_first else rows)
    if rows.time.dt.tz is None:
        with pytest.raises(pt.RecordError, match=r"summer time.*time\.zone"):
            read(tmp_path, text)
    record = read(tmp_path, text, layout={"time": {"zone": zone}})
    assert record["MAP"].samples.tolist() == MEAN.tolist()
    assert record.start_time == datetime.fromisoformat(first).replace(tzinfo=ZoneInfo(zone))


def test_an_hour_that_is_shown_twice_is_not_guessed(tmp_path):
    text = trend(pd.date_range("2024-10-27 02:30", periods=150, freq="min"))
    with pytest.raises(pt.RecordError, match="skip or show twice"):
        read(tmp_path, text, layout={"time": {"zone": "Europe/Berlin"}})
    assert read(tmp_path, text, layout={"time": {"zone": "+01:00"}}).duration_s == 9000


def test_an_hours_gap_on_another_night_is_a_gap(tmp_path):
    stamps = pd.date_range("2024-03-30 01:00", periods=210, freq="min").delete(slice(60, 120))
    assert read(tmp_path, trend(stamps)).duration_s == 210 * 60


@pytest.mark.parametrize(("ending", "last"), [("101", 101), ("99", 99), ("10", np.nan), ("10\n", 10)])
def test_a_last_cell_that_is_cut_is_missing(tmp_path, ending, last, recwarn):
    record = read(tmp_path, "time_min,MAP\n0,100\n1,99\n2,102\n3," + ending)
    np.testing.assert_equal(record["MAP"].samples[-1].item(), last)
    assert len(recwarn) == np.isnan(last)


def long_rows(names):
    mean = pd.DataFrame({"time": MINUTES, "variable": names[0], "value": MEAN})
    return pd.concat([mean, pd.DataFrame({"time": MINUTES[::5], "variable": names[1], "value": 70.0})])


@settings(max_examples=40)
@given(
    names=st.sampled_from([("MAP", "HR"), (110, 200), ("ART mean", "Temp")]),
    headings=st.sampled_from(
        [("variableid", "value"), ("Parameter", "Result"), ("label", "valuenum"), ("what", "much")]
    ),
    order=st.sampled_from(["by variable", "by time", "newest first", "shuffled"]),
    clock=st.sampled_from(["stamps", "time_min", "timestamp"]),
    parquet=st.booleans(),
)
def test_a_long_table_has_a_channel_for_each_variable(tmp_path_factory, names, headings, order, clock, parquet):
    rows = long_rows(names)
    rows = {
        "by variable": rows,
        "by time": rows.sort_values("time"),
        "newest first": rows.sort_values("time", ascending=False),
        "shuffled": rows.sample(frac=1, random_state=0),
    }[order]
    seconds = (rows.time - START).dt.total_seconds()
    rows["time"] = {"stamps": rows.time, "time_min": seconds / 60, "timestamp": seconds + START.timestamp()}[clock]
    rows = rows.set_axis([clock, *headings], axis=1)
    path = tmp_path_factory.mktemp("long") / ("bed.parquet" if parquet else "bed.csv")
    (rows.to_parquet if parquet else rows.to_csv)(path, index=False)

    layout = None
    if headings[0] == "what":
        layout = {"long": {"variable": "what", "value": "much"}}
        with pytest.raises(pt.RecordError, match="state long in a layout"):
            pt.read(path)
    record = pt.read(path, layout=layout)
    assert record[str(names[0])].samples.tolist() == MEAN.tolist()
    assert (record[str(names[1])].fs, record.duration_s, len(record.channels)) == (1 / 300, 9000, 2)


def test_a_long_table_of_waveforms(tmp_path):
    assert_holds(read(tmp_path, csv(WAVES.assign(time_s=SECONDS).melt("time_s"))), *WAVES)


def test_a_label_for_each_sample_makes_no_long_table(tmp_path):
    assert_holds(
        read(tmp_path, csv({"time": SECONDS, "value": WAVES.II, "label": np.where(SECONDS < 9, "N", "AF")})), "II"
    )


def test_a_variable_in_two_units_is_refused(tmp_path):
    with pytest.raises(pt.RecordError, match="MAP comes in the units mmHg and kPa"):
        read(tmp_path, csv(long_rows(("MAP", "HR")).assign(unit=["mmHg"] * 90 + ["kPa"] * 90)))


PACKETS = {name: list(column.to_numpy().reshape(24, FS)) for name, column in WAVES.items()}
PARQUET_FORMS = {
    "an index of subject and time": WAVES.assign(subject_id=7, time=STAMPS).set_index(["subject_id", "time"]),
    "a constant stamp first": pd.DataFrame({"admitted": START.floor("D"), "time": STAMPS, **WAVES}),
    "an empty stamp column": pd.DataFrame({"discharged": pd.NaT, "when": STAMPS, **WAVES}),
    "a list in each row": pd.DataFrame({"time": STAMPS[::FS], **PACKETS}),
    "lists of times too": pd.DataFrame({"timestamp": list((START.timestamp() + SECONDS).reshape(24, FS)), **PACKETS}),
}


@pytest.mark.parametrize("form", PARQUET_FORMS)
def test_parquet(tmp_path, form):
    PARQUET_FORMS[form].to_parquet(tmp_path / "bed.parquet")
    assert_holds(record := pt.read(tmp_path / "bed.parquet"), *WAVES)
    assert record.start_time.replace(tzinfo=None) == START


def test_two_patients_in_an_index_are_refused(tmp_path):
    WAVES.assign(subject_id=SECONDS // 12, time=SECONDS % 12).set_index(["subject_id", "time"]).to_parquet(
        tmp_path / "bed.parquet"
    )
    with pytest.raises(pt.RecordError, match="several patients"):
        pt.read(tmp_path / "bed.parquet", fs=FS)


def test_lists_without_times_follow_one_another(tmp_path):
    pd.DataFrame(PACKETS).to_parquet(tmp_path / "bed.parquet")
    assert_holds(pt.read(tmp_path / "bed.parquet", fs=FS), *WAVES)


@settings(max_examples=60)
@given(
    block=st.integers(15_000, 60_000),
    pattern=st.sampled_from(
        [None, "%Y-%m-%dT%H:%M:%S.%fZ", "%d.%m.%Y %H:%M:%S,%f", "%-m/%-d/%Y %-I:%M:%S.%f %p", "%H:%M:%S_%f"]
    ),
    end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    hole=st.integers(300, 2500),
    footer=st.sampled_from(["", "End of export\n"]),
)
def test_the_blocks_leave_no_trace(tmp_path_factory, block, pattern, end, encoding, hole, footer):
    expected = WAVES.copy()
    expected.iloc[hole : hole + 5] = np.nan
    stamps = pd.Timestamp("2024-03-15 23:59:50") + pd.to_timedelta(SECONDS, "s")
    columns = {"time": stamps.strftime(pattern)} if pattern else {}
    text = csv(
        columns | dict(expected) | {"note": np.where(SECONDS == 20, "turned", "")},
        sep=";",
        decimal=",",
        lineterminator=end,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("physiotorch.records.tables.cells.BLOCK_CHARACTERS", block)
        record = read(tmp_path_factory.mktemp("blocks"), (text + footer).encode(encoding), fs=FS)
    assert_holds(record, *WAVES, waves=expected)


def test_a_fault_in_a_later_block_is_reported_with_its_line(tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.records.tables.cells.BLOCK_CHARACTERS", 15_000)
    with pytest.raises(pt.RecordError, match="line 2502: expected a number for II, got text"):
        read(tmp_path, csv({"time": STAMPS, "II": WAVES.II.astype(object).mask(SECONDS == 20, "loose")}))


def test_a_long_file_takes_little_more_memory_than_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.records.tables.cells.BLOCK_CHARACTERS", 2**17)
    stamps = pd.date_range(START, periods=50 * len(WAVES), freq="8ms")
    path = saved(tmp_path, csv({"time": stamps, "II": np.tile(WAVES.II, 50), "ABP": np.tile(WAVES.ABP, 50)}))
    pt.read(path)
    tracemalloc.start()
    pt.read(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2.5 * path.stat().st_size


@settings(max_examples=40)
@given(
    clocks=st.sampled_from([("Time", "Time"), ("Time", "Time.1"), ("t_ecg", "t_ppg"), ("X [s]", "X [s]")]),
    as_stamps=st.booleans(),
    step=st.sampled_from([1, 5]),
    late_s=st.sampled_from([0, 2]),
    parquet=st.booleans(),
)
def test_each_channel_follows_its_own_time_column(tmp_path_factory, clocks, as_stamps, step, late_s, parquet):
    assume(not (parquet and clocks[0] == clocks[1]))
    times = pd.Series(STAMPS if as_stamps else SECONDS)
    of_pulse = slice(late_s * FS, None, step)
    columns = [times, WAVES.II, times[of_pulse], WAVES.PLETH[of_pulse]]
    table = pd.concat([column.reset_index(drop=True) for column in columns], axis=1)
    table.columns = [clocks[0], "II (mV)", clocks[1], "PLETH"]
    path = tmp_path_factory.mktemp("clocks") / ("bed.parquet" if parquet else "bed.csv")
    (table.to_parquet if parquet else table.to_csv)(path, index=False)
    record = pt.read(path)
    assert [(channel.name, channel.unit) for channel in record.channels] == [("II", "mV"), ("PLETH", "")]
    assert_holds(record.only("ecg"), "II")
    assert_holds(
        record.only("ppg"), "PLETH", waves=WAVES.mask(pd.Series(late_s > SECONDS), axis=0)[::step], fs=FS / step
    )


def test_a_channel_keeps_its_name_if_the_other_with_a_time_column_is_empty(tmp_path):
    record = pt.read(saved(tmp_path, csv({"t_ecg": SECONDS, "II": WAVES.II, "t_abp": SECONDS, "ABP": None})))
    assert [channel.name for channel in record.channels] == ["II"]


def test_the_time_of_the_last_cuff_reading_is_no_clock(tmp_path):
    columns = {"time": MINUTES, "MAP": MEAN, "NBP time": MINUTES.floor("15min"), "NBP": 90}
    record = pt.read(saved(tmp_path, csv(columns)))
    assert [(channel.name, len(channel.samples)) for channel in record.channels] == [("MAP", 150), ("NBP", 150)]


def test_a_first_column_without_a_name_is_the_time_if_it_gives_a_heartbeat(tmp_path):
    assert_holds(pt.read(saved(tmp_path, csv({0: SECONDS, 1: WAVES.II}, header=False))), "II")
    np.save(tmp_path / "bed.npy", np.c_[SECONDS, WAVES.II])
    assert_holds(pt.read(tmp_path / "bed.npy"), "II")
    for other_unit in (SECONDS / 60, SECONDS * FS, SECONDS * 10):
        with pytest.raises(pt.RecordError, match="give the sampling rate"):
            pt.read(saved(tmp_path, csv({0: other_unit, 1: WAVES.II}, header=False)))


def test_a_broken_list_is_reported_with_its_line(tmp_path):
    lists = [str(strip.tolist()) for strip in np.split(WAVES.II.to_numpy(), 24)]
    lists[5] = "[0.1 0.2 ... 0.3]"
    with pytest.raises(pt.RecordError, match="line 7: expected a list of numbers"):
        pt.read(saved(tmp_path, csv({"time_s": range(24), "II": lists})))


@pytest.mark.parametrize("form", ["[%s]|, ", "{%s}|,", "%s| ", "%s|^", "%s|;"])
def test_a_list_of_samples_in_each_cell(tmp_path, form):
    brackets, separator = form.split("|")
    lists = [brackets % separator.join(map(str, second)) for second in WAVES.II.to_numpy().reshape(-1, FS)]
    assert_holds(pt.read(saved(tmp_path, csv({"time_s": range(24), "II": lists, "HR": 75}, sep="\t"))), "II")


def test_decimal_commas_do_not_split_a_list(tmp_path):
    lists = [" ".join(map(str, second)).replace(".", ",") for second in WAVES.II.to_numpy().reshape(-1, FS)]
    record = pt.read(saved(tmp_path, csv({"time_s": range(24), "II": lists, "HR": 75}, sep=";")))
    assert [channel.name for channel in record.channels] == ["HR"]


def test_a_velocity_without_a_unit_is_no_second_arterial_pressure(tmp_path):
    record = pt.read(saved(tmp_path, csv({"time_s": SECONDS, "FVL": 0.7 * WAVES.ABP, "ABP": WAVES.ABP})))
    assert [channel.name for channel in record.only("abp").channels] == ["ABP"]
