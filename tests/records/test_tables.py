import gzip

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import physiotorch as pt
from physiotorch.records import find_records
from tests.helpers import run

FS, ROWS = 125, 1000
CLEAN = pd.DataFrame(
    {c.name: c.samples.double().numpy().round(3) for c in pt.simulate(ROWS / FS, fs=FS).record.channels}
)
SECONDS = np.arange(ROWS) / FS
STAMPS = pd.Timestamp("2024-01-02 23:59:57") + pd.to_timedelta(SECONDS, "s")


def table(time=SECONDS, name="time", **options):
    return pd.concat([pd.Series(time, name=name), CLEAN], axis=1).to_csv(index=False, **options)


def with_line(text, position, line):
    lines = text.splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]])


def read(tmp_path, content, suffix=".csv", **options):
    (path := tmp_path / f"bed{suffix}").write_bytes(content.encode() if isinstance(content, str) else content)
    return pt.read(path, **options)


def assert_clean(record, expected=CLEAN):
    assert [(c.kind, c.fs) for c in record.channels] == [("ecg", FS), ("abp", FS), ("ppg", FS)]
    np.testing.assert_allclose(torch.stack([c.samples for c in record.channels], 1), expected, atol=1e-4)


GERMAN = table(sep=";", decimal=",")
TITLED = "Überwachung, Bett 4 \u2013 Müller\n\nRate;125\n" + GERMAN
FORMS = {
    "plain": table(),
    "semicolons and decimal commas": GERMAN,
    "tabs": table(sep="\t"),
    "spaces": table(sep=" "),
    "aligned by spaces": CLEAN.assign(time=SECONDS).to_string(index=False),
    "spaces after commas": table().replace(",", ", "),
    "all quoted": table(quoting=1),
    "quoted decimal commas": table(decimal=","),
    "trailing separators": table(lineterminator=",\n"),
    "Excel's hint": "sep=;\n" + GERMAN,
    "Windows line ends": table(lineterminator="\r\n"),
    "doubled line ends": table(lineterminator="\r\r\n"),
    "old Mac line ends": table(lineterminator="\r"),
    **{
        encoding: TITLED.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "cp1251": ("Монитор пациента\n" + GERMAN).encode("cp1251"),
    "gzip": gzip.compress(TITLED.encode("utf-16")),
    "a note of two lines": CLEAN.assign(time=SECONDS, note=pd.Series({700: "turned,\nthen washed"})).to_csv(
        index=False
    ),
    "a padded title": "Export,,,\n,,,\n" + table(),
    "a commented header": "# " + table(),
    "a footer": table() + "\nEnd of export\n",
    "units": with_line(table(1000 * SECONDS), 1, "ms,mV,mmHg,NU"),
    "units in brackets": with_line(table(), 1, "[s],[mV],[mmHg],[-]"),
    "units in names": table(1000 * SECONDS, header=["Time (ms)", "II [mV]", "ABP_mmHg", "PLETH"]),
    "upper case": table().upper(),
    "lower case": table().lower(),
    "empty rows": with_line(with_line(with_line(table(), 500, ",,,"), 30, ""), 1, "") + "\n,,,\n\n",
    "bare milliseconds": table(np.arange(ROWS) * 8),
    "Unix time": table(1.7e9 + SECONDS),
    "Unix milliseconds": table(1_700_000_000_000 + np.arange(ROWS) * 8, "timestamp"),
    "ISO timestamps": table(STAMPS),
    "with a zone": table(STAMPS.tz_localize("Etc/GMT-2").strftime("%Y-%m-%dT%H:%M:%S.%f%z")),
    "day first": table(STAMPS.strftime("%d.%m.%Y %H:%M:%S,%f"), sep=";"),
    "month first": table(STAMPS.strftime("%m/%d/%Y %I:%M:%S.%f %p")),
    "month names": table(STAMPS.strftime("%d-%b-%y %H:%M:%S.%f")),
    "month names first": table(STAMPS.strftime("%B %d, %Y %H:%M:%S.%f")),
    "unknown units": with_line(table(), 1, "tick,raw,mmHg,raw"),
    "over midnight": table(STAMPS.strftime("%H:%M:%S.%f")),
    "whole seconds": table((STAMPS + pd.Timedelta("0.4s")).strftime("%H:%M:%S")),
    "date and time apart": CLEAN.assign(Date=STAMPS.strftime("%d/%m/%Y"), Time=STAMPS.strftime("%H:%M:%S.%f")).to_csv(
        index=False
    ),
    "an index and notes": CLEAN.assign(t=SECONDS, note=["turned"] + [""] * (ROWS - 1)).to_csv(),
    "newest first": CLEAN.assign(time_s=SECONDS)[::-1].to_csv(index=False),
    "PhysioNet": "'Elapsed time','II','ABP','PLETH'\n'hh:mm:ss.mmm','mV','mmHg','NU'\n"
    + table([f"'0:{s:06.3f}'" for s in SECONDS], header=False),
    "PhysioNet with dates": "'Time and date','II','ABP','PLETH'\n'hh:mm:ss.mmm dd/mm/yyyy','mV','mmHg','NU'\n"
    + table(STAMPS.strftime("'[%H:%M:%S.%f %d/%m/%Y]'"), header=False),
    "PhysioNet by samples": "'sample interval','II','ABP','PLETH'\n'0.008 sec','mV','mmHg','NU'\n"
    + table(range(ROWS), header=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_titles_become_comments(tmp_path, encoding):
    assert read(tmp_path, TITLED.encode(encoding)).comments == ("Überwachung, Bett 4 \u2013 Müller", "Rate 125")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
def test_a_unit_with_a_micro_sign_among_few_words(tmp_path, encoding):
    assert read(tmp_path, ("II (µV)\n" + "1\n2\n3\n-\n" * 10).encode(encoding), fs=FS)["II"].unit == "µV"


@pytest.mark.parametrize("missing", ["", "NaN", "-", "n/a", "#N/A"])
@pytest.mark.parametrize("timed", [True, False])
def test_empty_cells_and_gaps_are_missing_samples(tmp_path, missing, timed):
    holed = CLEAN.copy()
    holed.iloc[100:110, 1] = holed.iloc[400:700] = np.nan
    written = holed.assign(time=SECONDS).drop(range(500, 700)) if timed else holed
    assert_clean(read(tmp_path, written.to_csv(index=False, na_rep=missing), fs=FS), holed)


@pytest.mark.parametrize("decimal", ".,")
def test_one_column_without_time(tmp_path, decimal):
    text = "ECG\n" + "\n".join("" if i == 7 else str(value).replace(".", decimal) for i, value in enumerate(CLEAN.II))
    np.testing.assert_allclose(read(tmp_path, text, fs=FS)["ECG"].samples, CLEAN.II.mask(CLEAN.index == 7), atol=1e-6)


@given(fs=st.sampled_from([62.4725, 100, 128, 360, 500, 800, 999.99]), decimals=st.integers(3, 6))
def test_rounded_times_give_the_rate_and_lose_no_sample(tmp_path_factory, fs, decimals):
    time_s = (np.arange(20_000) / fs).round(decimals)
    text = pd.DataFrame({"time_s": time_s, "II": np.arange(20_000) % 7}).to_csv(index=False)
    channel = read(tmp_path_factory.mktemp("rate"), text)["II"]
    assert channel.fs == pytest.approx(fs, rel=1e-4)
    assert channel.samples.tolist() == (np.arange(20_000) % 7).tolist()


def test_slower_columns_keep_their_own_rate(tmp_path):
    text = CLEAN.assign(time=SECONDS, HR=pd.Series(75, range(3, ROWS, FS))).to_csv(index=False)
    rate = read(tmp_path, text)["HR"]
    assert (rate.fs, rate.kind, rate.samples.tolist()) == (1, "numeric", [75] * 8)


def test_thousands_marks(tmp_path):
    record = read(tmp_path, "time_s;II\n0,00;1.234,5\n0,01;987\n0,02;2.000\n")
    assert record["II"].samples.tolist() == [1234.5, 987, 2000]


def test_a_trend_in_kilopascals_with_jittery_stamps(tmp_path):
    trend = pt.records.simulate_trend()
    stamps = pd.Timestamp("2024-05-06 07:00") + pd.to_timedelta(60 * np.arange(120) + np.arange(120) % 3, "s")
    frame = pd.DataFrame({"Timestamp": stamps, "MAP (kPa)": trend.channels[0].samples.numpy() / 7.50062})
    frame.to_csv(tmp_path / "bed.csv.gz", index=False, sep=";", decimal=",")
    assert run("forecast", tmp_path, "--out", tmp_path / "out") == 0
    found = pd.read_csv(tmp_path / "out/forecast.csv")
    assert set(found.record) == {"bed"}
    np.testing.assert_allclose(found.map_mmhg, pt.predict_pressure(trend).map_mmhg, atol=0.01)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "rows of numbers"),
        ("time,II\n", "rows of numbers"),
        (CLEAN.to_csv(index=False), "--fs"),
        (table(range(ROWS)), "unit of the time column"),
        ("time,MAP\n0,80\n0.0167,81\n0.0333,80\n", "unit of the time column"),
        ("time,MAP\n0,80\n500,81\n1000,80\n", "unit of the time column"),
        ("time,ABP\n0,80\n30,81\n60,80\n", "unit of the time column"),
        ("time,MAP\n105800,80\n105900,81\n110000,80\n", "write hh:mm:ss"),
        ("time_s,II,ABP\n0,1,80\n1,2,zeroing\n2,1,zeroing\n3,2,zeroing\n", "line 3: expected a number for ABP"),
        ("time,MAP\n10:31,80\n10:32,81\n10:33,80\n", "hours:minutes"),
        ("time,MAP\n01/02/2024 10:00,80\n01/02/2024 10:01,80\n03/05/2024 10:00,80\n", "day from the month"),
        ("time_s;II\n0;1.234\n1;987\n2;1.001\n", "line 2: cannot tell what the mark in a number .* means"),
        (table(decimal=",").replace('"', ""), "column names"),
        (with_line(table(), 700, "5.59,0.1,high,0.2"), "line 701: expected a number for ABP, got text"),
        ("time_s,MAP\n0,#DIV/0!\n60,80\n120,81\n180,80\n", "line 2: expected a number for MAP"),
        (with_line(table(), 700, "1.0,0.1,80,0.2"), "line 701: the time goes backwards"),
        (with_line(table(), 3, "0.008,0.1,80,0.2"), "line 4: the time repeats"),
        (with_line(table(), 3, ",0.1,80,0.2"), "line 4: the row has values but no time"),
        ("time,HR\n10:00:00,1\n10:01:00,2\n10:75:00,3\n", "line 4: expected a time"),
        (with_line(table(), 700, '5.59,0.1,80,"0.2'), "line 701: a quotation mark"),
        ("sample,II\n0 sec,mV\n0,1\n1,2\n2,3\n", "--fs"),
        (table() + "4e7,0,0,0\n", "samples in memory"),
        (table() + "1e12,0,0,0\n", "limit is 1000 days"),
        (gzip.compress(table().encode())[:-99], "cannot be read"),
        (b"PK\x03\x04\0\0\0 a workbook " * 9, "binary file"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_or_broken_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(pt.RecordError, match=f"bed.csv: .*{cause}"):
        read(tmp_path, content)


def test_a_search_passes_over_tables_that_are_no_recordings(tmp_path):
    files = {"a.hea": "", "a.CSV": table(), "b.csv.gz": table(), "c.EDF": "", "notes.txt": "", "~$a.csv": ""}
    files |= {"labels.csv": "id,age\n1,70\n", "artifacts.csv": "", "a.beats.csv": table()}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert [(item.name, item.path.name) for item in find_records(tmp_path)] == [
        ("a", "a.hea"),
        ("a_2", "a.CSV"),
        ("b", "b.csv.gz"),
        ("c", "c.EDF"),
    ]


@pytest.mark.parametrize(
    "columns",
    [
        {"time": 30 * np.arange(240), "MAP": 80, "CVP": 8},
        {"Time": 30 * np.arange(240), "Monitor/ART_MBP": 80},
        {"stamp": pd.date_range("2024-01-02", periods=240, freq="30s"), "MAP": 80, "elapsed": np.arange(240) / 2},
        {"stamp": pd.date_range("2024-01-02", periods=240, freq="30s"), "MAP": 80, "T": 37 + np.arange(240) % 2},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_other_columns_do_not_change_a_trends_time(tmp_path, columns):
    record = read(tmp_path, pd.DataFrame(columns).to_csv(index=False))
    assert record.duration_s == 7200
    assert ("T" in record) == ("T" in columns)


def test_a_pressure_alone_is_known_for_a_waveform_by_its_shape(tmp_path):
    assert read(tmp_path, CLEAN[["ABP"]].assign(time=np.arange(ROWS) * 8).to_csv(index=False))["ABP"].fs == FS


@pytest.mark.parametrize("missing", ["", "NaN"])
def test_missing_rows_at_the_ends_keep_their_time(tmp_path, missing):
    holed = CLEAN.copy()
    holed.iloc[:700] = holed.iloc[-50:] = np.nan
    assert_clean(read(tmp_path, holed.to_csv(index=False, na_rep=missing), fs=FS), holed)


def test_rows_of_a_trend_that_share_a_sample_are_averaged(tmp_path):
    text = "time_s,MAP\n0,80\n60,81\n120,82\n125,86\n180,83\n240,84\n"
    assert read(tmp_path, text)["MAP"].samples.tolist() == [80, 81, 84, 83, 84]


def test_a_search_follows_links_once(tmp_path):
    (tmp_path / "ward").mkdir()
    (tmp_path / "site").mkdir()
    (tmp_path / "site/bed.hea").touch()
    (tmp_path / "site/loop").symlink_to(tmp_path / "ward")
    (tmp_path / "ward/linked").symlink_to(tmp_path / "site")
    assert [item.name for item in find_records(tmp_path / "ward")] == ["linked/bed"]


def test_results_never_replace_an_input(tmp_path):
    (path := tmp_path / "forecast.csv").write_text(text := table())
    assert run("forecast", path, "--out", tmp_path) == 2
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Ableitung für Körper"), ("cp1251", "Электрокардиограмма"), ("cp932", "心電図の誘導")],
)
def test_names_in_a_windows_code_page_stay_as_they_are(tmp_path, encoding, name):
    (tmp_path / "bed.csv").write_bytes(CLEAN[["II"]].set_axis([name], axis=1).to_csv(index=False).encode(encoding))
    assert pt.records.read(tmp_path / "bed.csv", fs=125).channels[0].name == name
