"""Tables as devices and databases export them, and the other formats that are read whole."""

import tracemalloc
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
import vitaldb
from hypothesis import given, settings
from hypothesis import strategies as st

import physiotorch as pt
from physiotorch.records import find_records, open_record
from tests.helpers import run

FS = 125
WAVES = pd.DataFrame({c.name: c.samples.double().numpy().round(3) for c in pt.simulate(24, fs=FS).record.channels})
ROW, START = np.arange(len(WAVES)), datetime(2024, 3, 15, 10)


def read(tmp_path, text, **options):
    (path := tmp_path / "bed.csv").write_text(text)
    return pt.read(path, **options)


def rows(*columns, sep=","):
    return pd.DataFrame(dict(enumerate(map(np.asarray, columns)))).to_csv(index=False, header=False, sep=sep)


def assert_holds(record, *names, fs=FS):
    assert [(channel.kind, channel.fs) for channel in record.channels] == [
        ({"II": "ecg", "ABP": "abp", "PLETH": "ppg"}[name], fs) for name in names
    ]
    for channel, name in zip(record.channels, names, strict=True):
        np.testing.assert_allclose(channel.samples, WAVES[name], atol=1e-4)


PACKETS = (pd.Timestamp(START) + pd.to_timedelta(ROW // 128 * 1024 + (ROW % 128 >= 32) * 16, "ms")).astype(str)
LABELLED = "Interval=\t0.008 s\nChannelTitle=\tECG\tBP\nUnitName=\tmV\tmmHg\nRange=\t2 mV\t10 V\n" + rows(
    ROW / FS, WAVES.II, WAVES.ABP, sep="\t"
)
EXPORTS = {
    "five digits of time": ("time_s,II\n" + rows([f"{90 + i / FS:.5g}" for i in ROW], WAVES.II), ["II"]),
    "the packets' times": (rows(PACKETS, WAVES.PLETH), ["PLETH"]),
    "three times only": (
        "Time,ART\n" + rows(np.where(np.isin(ROW, ROW[[0, 1, -1]]), ROW / FS, np.nan), WAVES.ABP),
        ["ABP"],
    ),
    "numbered columns": ("Time,1,2\n" + rows(ROW / FS, WAVES.II, WAVES.PLETH), ["II", "PLETH"]),
    "a wave named hr": ("timer,hr\n" + rows(8.0 * ROW, WAVES.PLETH), ["PLETH"]),
    "labelled lines": (LABELLED, ["II", "ABP"]),
    "names above and counts below": (
        "a.acq\n8 msec/sample\n2 channels\nLead\nmV\nPressure\nmmHg\nsec\tCH1\tCH2\n\t3000\t3000\n"
        + rows(ROW / FS, WAVES.II, WAVES.ABP, sep="\t"),
        ["II", "ABP"],
    ),
    "start and rate on top": (rows([1.7e9, FS, *WAVES.PLETH]), ["PLETH"]),
    "one column with decimal commas": (
        "Sample Rate,125 hertz\n\nLead,Lead I\nUnit,mV\n\n" + rows(WAVES.II).replace(".", ","),
        ["II"],
    ),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_reads_as_the_record(tmp_path, form):
    text, names = EXPORTS[form]
    assert_holds(read(tmp_path, text, origin="as_written"), *names)


@pytest.mark.parametrize(
    "text",
    [
        rows(*WAVES.PLETH.to_numpy()[:, None], sep="\t"),
        "time,PLETH\n" + rows(0 * ROW, WAVES.PLETH),
        EXPORTS["the packets' times"][0],
    ],
    ids=["one row", "a clock that stands", "packets"],
)
def test_the_rate_stands_in_for_a_missing_or_faulty_clock(tmp_path, text):
    assert_holds(read(tmp_path, text, fs=FS), "PLETH")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LABELLED + LABELLED, "line 3008: .*two blocks"),
        ("time_min,MAP,stay_id\n0,80,1\n1,81,1\n2,60,2\n3,61,2\n", "several patients or stays, told apart by stay_id"),
        ("time_min,MAP,Patient ID\n0,80,a\n1,81,a\n2,60,b\n3,61,b\n", "several patients"),
        ("time_s,value\n" + rows(ROW // 3 / FS, WAVES.to_numpy()[:1000].ravel()), "the time repeats"),
    ],
    ids=["blocks", "stays", "patients", "a row for each channel"],
)
@pytest.mark.parametrize("fs", [None, FS])
def test_what_is_more_than_one_record_is_refused(tmp_path, text, cause, fs):
    if fs and "repeats" in cause:
        assert read(tmp_path, text, fs=3 * fs).duration_s == 8  # only the user can say that the rows are samples
    with pytest.raises(pt.RecordError, match=cause):
        read(tmp_path, text, fs=fs)


def test_a_rate_that_contradicts_the_table_is_remarked(tmp_path, capsys):
    with pytest.warns(UserWarning, match="given is 250 Hz and the table's own is 125 Hz; it is read at 125"):
        assert_holds(read(tmp_path, "time_s,II\n" + rows(ROW / FS, WAVES.II), fs=250), "II")
    assert run("score", tmp_path, "--out", tmp_path / "out", "--fs", 250) == 0
    assert "given is 250 Hz" in capsys.readouterr().err
    assert "given is 250 Hz" in pd.read_csv(tmp_path / "out/summary.csv").message[0]


def test_a_rate_above_the_table_overrules_the_one_given_for_a_whole_archive(tmp_path):
    text = f"Sample rate: {FS} Hz\nII\n" + rows(WAVES.II)
    with pytest.warns(UserWarning, match="given is 250 Hz and the table's own is 125 Hz; it is read at 125"):
        assert_holds(read(tmp_path, text, fs=250), "II")
    assert read(tmp_path, text, layout={"channels": {"II": {"fs": 250}}})["II"].fs == 250


def test_the_origin_of_time_is_kept(tmp_path):
    record = read(tmp_path, "time,II\n" + rows(3600 + ROW / FS, WAVES.II), origin="as_written")
    assert (record.start_s, record.end_s) == (3600, 3624)
    np.testing.assert_allclose(pt.segment(record).time_s - 3600, pt.simulate(24).beat_time_s, atol=0.02)
    windows = pt.WindowDataset(tmp_path / "bed.csv", ["ecg"], cache=tmp_path / "cache")
    assert [item["start_s"] for item in (windows[0], windows[1])] == [0, 10]
    np.testing.assert_allclose(windows[1]["signal"][0], WAVES.II[1250:2500], atol=1e-4)


def test_a_jump_of_the_clock_costs_no_memory(tmp_path):
    (tmp_path / "bed.csv").write_text("time_s,II\n" + rows(ROW / FS + 30 * 86_400 * (ROW >= 1500), WAVES.II))
    pt.segment(pt.simulate(10).record)
    tracemalloc.start()
    assert run("score", tmp_path, "--out", tmp_path / "out") == 0
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 200e6  # the month's samples are 1.3 GB
    time_s = pd.read_csv(tmp_path / "out/bed.beats.csv").time_s
    np.testing.assert_allclose(time_s % (30 * 86_400), pt.simulate(24).beat_time_s, atol=0.02)
    np.testing.assert_allclose(pt.records.read_beat_times(tmp_path / "out/bed", "wtw"), time_s, atol=0.005)
    gap = pd.read_csv(tmp_path / "out/bed.stretches.csv").to_numpy().tolist()
    assert gap == [["gap", pytest.approx(12, abs=0.1), pytest.approx(30 * 86_400 + 12, abs=0.1)]]


def test_numerics_are_timed_by_the_counter_of_their_stay(tmp_path):
    (tmp_path / "85.hea").write_text("85 1 62.4725/999.56 0 15:52:43.892 29/9/2115\n~ 0\n# subject_id 10079700\n")
    ticks = np.arange(7100) * 1024 + 3000
    table = pd.concat(
        [pd.DataFrame({"time": ticks, "ABPm [mmHg]": 70}), pd.DataFrame({"time": ticks + 97, "btbHR [bpm]": 80})]
    )
    table.sort_values("time").to_csv(tmp_path / "85n.csv.gz", index=False)
    record = pt.read(tmp_path / "85n.csv.gz")
    assert (record.start_time.year, record.comments) == (2115, ("subject_id 10079700",))
    assert record.end_s == pytest.approx(ticks[-1] / 999.56, abs=1)
    assert pt.predict_pressure(record).map_mmhg[0] == pytest.approx(70, abs=3)


@pytest.mark.parametrize("clock", ["seconds", "stamps", "index"])
def test_parquet(tmp_path, clock):
    stamps = pd.Timestamp(START, tz="UTC") + pd.to_timedelta(8 * ROW, "ms")
    table = {
        "seconds": WAVES.assign(time_s=ROW / FS),
        "stamps": WAVES.assign(t=stamps),
        "index": WAVES.set_index(stamps),
    }
    table[clock].assign(note="turned").to_parquet(tmp_path / "bed.parquet")
    ((path, name),) = find_records(tmp_path)
    assert_holds(record := pt.read(path), *WAVES)
    assert (name, record.start_time) == ("bed", None if clock == "seconds" else START.replace(tzinfo=UTC))


def test_vital(tmp_path):
    file, start = vitaldb.VitalFile(), START.replace(tzinfo=timezone(timedelta(hours=9)))
    file.dgmt, file.dtstart, file.dtend = -540, start.timestamp(), start.timestamp() + 24
    packets = [{"dt": start.timestamp() + i, "val": row} for i, row in enumerate(np.float32(WAVES.ABP).reshape(24, -1))]
    file.add_track("Monitor/ART", packets, srate=FS, unit="mmHg")
    file.to_vital(str(path := tmp_path / "case.vital"))
    assert_holds(record := pt.read(path), "ABP")
    assert record.start_time.isoformat() == start.isoformat()
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(pt.RecordError, match=r"case\.vital: truncated"):
        open_record(path)


@pytest.mark.parametrize("packed", [True, False])
def test_lost_and_undated_packets_of_vital(tmp_path, packed):
    file, counts = vitaldb.VitalFile(), (4 * WAVES.ABP).round().astype(np.int16).to_numpy().reshape(24, -1)
    file.dtstart, file.dtend = 1.7e9, 1.7e9 + 24
    packets = [{"dt": 1.7e9 + second, "val": counts[second]} for second in range(24) if second != 5]
    file.add_track("Monitor/ART", packets, srate=FS, unit="mmHg")
    vars(file.trks["Monitor/ART"]).update(fmt=5, gain=0.25, offset=0.0)
    file.add_track("Monitor/HR", [{"dt": time_s, "val": 75} for time_s in (0, 1.7e9, 1.7e9 + 2)])
    file.to_vital(str(tmp_path / "case.vital"), packed=packed)
    with pytest.warns(UserWarning, match="left out 1 packets"):
        record = pt.read((tmp_path / "case.vital").rename(tmp_path / "case.vit"))
    np.testing.assert_allclose(record["Monitor/ART"].samples, WAVES.ABP.mask(ROW // FS == 5), atol=0.13)


def test_an_absent_extra_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.records.errors.find_spec", lambda _: None)
    (tmp_path / "bed.vital").touch()
    with pytest.raises(pt.RecordError, match="pip install vitaldb"):
        pt.read(tmp_path / "bed.vital")


CLOCKS = {
    "time_s": lambda s: s,
    "Time (ms)": lambda s: (1000 * s).round(3),
    "t": lambda s: s.round(2),
    "timestamp": lambda s: 1.7e9 + s,
    "Date Time": lambda s: (pd.Timestamp(START) + pd.to_timedelta(s, "s")).strftime("%d.%m.%Y %H:%M:%S.%f"),
    "Time": lambda s: (pd.Timestamp(START) + pd.to_timedelta(s, "s")).strftime("%H:%M:%S"),
    "elapsed": lambda s: np.where(np.arange(len(s)) % 100, np.nan, s),
    None: None,
}


@settings(max_examples=120)
@given(
    clock=st.sampled_from(list(CLOCKS)),
    fs=st.sampled_from([50, 125, 128, 250]),
    names=st.lists(st.sampled_from(list(WAVES)), min_size=1, unique=True),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", " .", ",,"]),
    title=st.sampled_from(["", "Bed 4\n", "Export;2024\n\n", "# monitor 7, ward 2\n"]),
    quoting=st.sampled_from([0, 1, 2]),
    end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    hole=st.booleans(),
    with_rate=st.booleans(),
)
def test_any_form_gives_the_same_record_or_a_refusal(
    tmp_path_factory, clock, fs, names, marks, title, quoting, end, encoding, hole, with_rate
):
    expected = WAVES[names][:800].copy()
    expected.iloc[300 : 300 + 40 * hole] = np.nan
    table = expected.assign(**{clock: CLOCKS[clock](ROW[:800] / fs)})[[clock, *names]] if clock else expected
    text = table.to_csv(index=False, sep=marks[0], decimal=marks[1], quoting=quoting, lineterminator=end, na_rep="NaN")
    (path := tmp_path_factory.mktemp("form") / "bed.csv").write_bytes((title + text).encode(encoding))
    try:
        record = pt.read(path, fs=fs if with_rate else None)
    except pt.RecordError:
        assert not (clock == "time_s" and marks == ",.")
        return
    assert [(channel.name, channel.fs) for channel in record.channels] == [
        (name, pytest.approx(fs, rel=2e-3)) for name in names
    ]
    np.testing.assert_allclose(np.stack([channel.samples for channel in record.channels], 1), expected, atol=1e-4)


@pytest.mark.parametrize("rate", ["1,000", "1.000"])
def test_a_stated_rate_that_may_be_thousands_is_not_guessed(tmp_path, rate):
    (path := tmp_path / "export.csv").write_text(f"Sampling rate: {rate} Hz\nII\n" + rows(WAVES.II))
    with pytest.raises(pt.RecordError, match="fs"):
        pt.read(path)
    assert pt.read(path, fs=1000)["II"].fs == 1000
