"""`physiotorch info`, and layouts on every way of reading records."""

import re

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.records import find_records, write_beat_annotations
from tests.helpers import run, save_record
from tests.records.forms import FS, MEAN, MINUTES, SECONDS, STAMPS, WAVES, csv, saved

# Nothing here can be guessed: neither the time nor, with these names, the kinds.
OBSCURE = csv(
    {"Uhr": STAMPS.strftime("%Y%m%d_%H%M%S%f"), "EEG": WAVES.II, "CVP": (WAVES.ABP / 7.50062).round(4), "II": 0}
)
LAYOUT = """
time: {column: Uhr, format: "%Y%m%d_%H%M%S%f", zone: Europe/Berlin}
channels:
  EEG: ecg
  CVP: {kind: abp, unit: kPa, name: ART}
ignore: [I*]
"""


@pytest.fixture
def ward(tmp_path):
    (folder := tmp_path / "ward").mkdir()
    for bed in range(7):
        saved(folder, csv({"time": STAMPS, "Pads": WAVES.II, "fv[cm/s]": WAVES.ABP, "note": "ok"}), f"bed{bed}.csv")
    saved(folder, csv({"time": MINUTES, "variable": "MAP", "value": MEAN}) + f"{MINUTES[0]},HR,70\n", "long.csv")
    save_record(folder, "monitor", pt.simulate(10).record)
    return folder


def summary(folder):
    return pd.read_csv(folder / "summary.csv", keep_default_na=False).set_index("record")


def test_info_groups_files_and_gives_each_reason(ward, capsys):
    saved(ward, csv(WAVES), "untimed.csv")
    assert run("info", ward) == 1
    printed = re.sub(" +", " ", capsys.readouterr().out)
    for expected in [
        "Layout 1 of 3: 7 files",
        "clock: time: dates and times",
        "bed0.csv 2024-03-15 10:00:00 24 s",
        "and 2 more",
        "Pads ecg none 125 Hz its samples show narrow spikes",
        "fv other cm/s 125 Hz its unit is not that of",
        "note - passed over: it holds text",
        "format: text table, long, with a channel for each variable",
        "format: WFDB",
        "untimed.csv: it has no time column",
    ]:
        assert expected in printed
    assert run("info", ward, "--all", "--fs", FS) == 0
    assert "bed6.csv" in capsys.readouterr().out


def test_a_name_cannot_command_the_terminal(tmp_path, capsys):
    assert run("info", saved(tmp_path, csv({"time": SECONDS, "II\x1b[2J": WAVES.II}))) == 0
    assert "\x1b" not in capsys.readouterr().out


def test_the_written_layout_changes_nothing_until_it_is_corrected(ward, tmp_path):
    layout = tmp_path / "layout.yaml"
    assert run("info", ward, "--write-layout", layout) == 0
    for path, _ in find_records(ward):
        assert pt.read(path, layout=layout) == pt.read(path)
    layout.write_text(corrected := layout.read_text().replace("Pads: {kind: ecg}", "Pads: {kind: other}"))
    assert pt.read(ward / "bed3.csv", layout=layout)["Pads"].kind == "other"
    assert run("info", ward, "--write-layout", layout) == 2
    assert layout.read_text() == corrected


def test_a_layout_that_is_written_anew_keeps_the_corrections(tmp_path):
    path, layout = saved(tmp_path, OBSCURE), saved(tmp_path, LAYOUT, "layout.yaml")
    assert run("info", path, "--layout", layout, "--write-layout", tmp_path / "again.yaml") == 0
    assert pt.read(path, layout=tmp_path / "again.yaml") == pt.read(path, layout=layout)


def test_a_layout_overrules_each_guess(tmp_path):
    record = pt.read(saved(tmp_path, OBSCURE), layout=saved(tmp_path, LAYOUT, "layout.yaml"))
    assert [(c.name, c.kind, c.unit, c.fs) for c in record.channels] == [
        ("EEG", "ecg", "", FS),
        ("ART", "abp", "kPa", FS),
    ]
    assert record.start_time.isoformat() == "2024-03-15T10:00:00+01:00"


def test_missing_words_marks_and_separators(tmp_path):
    path = saved(tmp_path, "time_min!MAP!II\n0!1.234!1\n1!zeroing!2\n2!-9999!3\n3!80!4\n")
    record = pt.read(path, layout={"separator": "!", "decimal": ",", "missing": ["zeroing", -9999]})
    np.testing.assert_equal(record["MAP"].samples.numpy(), [1234, np.nan, np.nan, 80])


@pytest.mark.parametrize("name", ["bed.npz", "bed.parquet"])
def test_a_number_that_stands_for_a_missing_value(tmp_path, name):
    marked = WAVES[["II"]].mask(WAVES.II > 0.5, -9999)
    marked.to_parquet(tmp_path / "bed.parquet")
    np.savez(tmp_path / "bed.npz", **marked)
    record = pt.read(tmp_path / name, fs=FS, layout={"missing": -9999})
    np.testing.assert_allclose(record["II"].samples, WAVES.II.mask(WAVES.II > 0.5), atol=1e-6)


def test_the_value_of_a_long_table_cannot_be_ignored(ward):
    with pytest.raises(pt.RecordError, match=r"long\.value must be a column of numbers"):
        pt.read(ward / "long.csv", layout={"long": {"variable": "variable", "value": "value"}, "ignore": "value"})


def test_the_group_that_fits_most_closely_counts(tmp_path):
    groups = [
        {"columns": ["P1"], "channels": {"P1": "ppg"}},
        {"columns": ["P1", "P2"], "channels": {"P1": "abp"}},
        {"files": "icu/*.csv", "channels": {"P1": "pressure"}},
    ]
    (tmp_path / "icu").mkdir()
    files = {"a.csv": ["P1"], "b.csv": ["P1", "P2"], "icu/c.csv": ["P1", "P2"]}
    paths = [saved(tmp_path, csv(dict.fromkeys(names, WAVES.ABP)), name) for name, names in files.items()]
    kinds = [pt.read(path, layout={"fs": FS, "groups": groups})["P1"].kind for path in paths]
    assert kinds == ["ppg", "abp", "pressure"]


def test_a_layout_serves_formats_with_headers_too(tmp_path):
    path = save_record(tmp_path, "bed", pt.Record.from_arrays(dict(WAVES), FS))
    source = pt.records.open_record(path, layout={"ignore": "ABP", "channels": {"PLETH": {"name": "Resp"}}})
    assert [(c.name, c.kind) for c in source.crop(2, 4).channels] == [("II", "ecg"), ("Resp", "other")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("chanels: {}", "keys of the layout are .*got 'chanels'"),
        ("channels: {II: heart}", "channels.II.kind must be one of"),
        ("channels: [II]", "channels must consist of keys and values"),
        ("time: {zone: Mars}", "expected a time zone"),
        ("time: {format: yyyy-mm-dd}", "time.format must be a pattern"),
        ("time: {format: '%H:%H'}", "each field only once"),
        ("fs: fast", "fs must be a positive number"),
        ("long: {value: v}", "must name the columns variable and value"),
        ("groups: [{fs: 5}]", "needs columns or files"),
        ("version: 2", "upgrade physiotorch"),
        ("ignore: [*_Peaks]", "must stand in quotes"),
        ("time: {", "while parsing"),
    ],
)
def test_a_wrong_layout_is_refused_before_anything_is_written(tmp_path, capsys, text, cause):
    layout = saved(tmp_path, text, "layout.yaml")
    assert run("score", saved(tmp_path, OBSCURE), "--layout", layout, "--out", tmp_path / "out") == 2
    assert re.search(f"layout.yaml: .*{cause}", capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_a_column_that_the_layout_names_must_be_there(tmp_path):
    with pytest.raises(pt.RecordError, match=r"time\.column is 'Zeit', but the columns are Uhr, EEG"):
        pt.read(saved(tmp_path, OBSCURE), layout={"time": {"column": "Zeit"}})


def test_the_summary_names_the_channels_and_an_empty_result_names_the_remedy(tmp_path, capsys):
    path = saved(tmp_path, csv({"time": SECONDS, "EEG": WAVES.II, "note": "ok"}))
    out = tmp_path / "out"
    assert run("score", path, "--out", out) == 0
    row = summary(out).loc["bed"]
    assert (row.channels, row.passed_over) == ("", "EEG (other); note (it holds text)")
    assert re.match(r"no usable signal; if EEG is .*--kind 'EEG=ecg'.*--layout", row.message)

    layout = saved(tmp_path, "channels: {EEG: ecg, Pads: ecg}", "layout.yaml")
    assert run("score", path, "--out", out, "--layout", layout) == 0  # the earlier result is not reused
    row = summary(out).loc["bed"]
    assert (row.channels, row.message, row.beats) == ("EEG (ecg)", "", len(pt.simulate(24).beat_time_s))
    assert "--layout had no effect on Pads" in capsys.readouterr().err


def test_a_forecasts_summary_names_its_pressure(tmp_path):
    assert (
        run("forecast", saved(tmp_path, csv({"time": MINUTES, "MAP": MEAN, "HR": 70})), "--out", tmp_path / "out") == 0
    )
    assert summary(tmp_path / "out").loc["bed", ["channels", "passed_over"]].tolist() == [
        "MAP (numeric)",
        "HR (numeric)",
    ]


def test_every_reader_of_records_takes_the_layout(tmp_path, capsys):
    path, layout = saved(tmp_path, OBSCURE), saved(tmp_path, LAYOUT, "layout.yaml")
    for command in (["score"], ["report"], ["alarms", "--type", "asystole"]):
        assert run(*command, path, "--layout", layout, "--out", tmp_path / command[0]) == 0
        assert summary(tmp_path / command[0]).channels.tolist() == ["EEG (ecg); ART (abp)"]
    write_beat_annotations(tmp_path / "bed.atr", pt.simulate(24).beat_time_s, FS)
    assert run("evaluate", "beats", path, "--layout", layout) == 0
    assert "score 100.00" in capsys.readouterr().out

    log = pd.DataFrame({"record": ["bed"], "type": "asystole", "time_s": 20})
    assert pt.judge_alarm_log(path, log, layout=layout).verdict.tolist() == ["false"]
    windows = pt.WindowDataset(path, ["abp"], cache=tmp_path / "cache", layout=layout)
    np.testing.assert_allclose(windows[0]["signal"][0], WAVES.ABP[: 10 * FS], atol=0.01)
    in_mmhg = saved(tmp_path, LAYOUT.replace("kPa", "mmHg"), "other.yaml")
    assert pt.WindowDataset(path, ["abp"], cache=tmp_path / "cache", layout=in_mmhg)[0]["signal"].mean() < 20


def test_training_takes_the_layout(fit, tmp_path):
    (folder := tmp_path / "ward").mkdir()
    for seed in range(4):
        saved(folder, csv({"x": pt.records.simulate_trend(36_000, seed=seed).channels[0].samples}), f"bed{seed}.csv")
    layout = saved(tmp_path, f"fs: {1 / 60}\nchannels: {{x: {{name: MAP}}}}", "layout.yaml")
    settings = "experiment=forecast", f"data.path={folder}", f"data.layout={layout}", "model.iterations=1"
    assert (
        fit("run", *settings, "model.restarts=1", "data.subjects=record", "~callbacks.figures") / "model.pt"
    ).is_file()


@pytest.mark.parametrize(("scale", "offset"), [(100, 0), (7.50062, 0), (0.0625, -50)], ids=["volts", "kPa", "counts"])
def test_a_pressure_that_is_not_in_mmhg_is_remarked_and_can_be_calibrated(tmp_path, scale, offset):
    path = saved(tmp_path, csv({"time_s": SECONDS, "ABP": (WAVES.ABP - offset) / scale}))
    with pytest.warns(UserWarning, match="ABP: it gives no mmHg, since it has no unit and lies around"):
        assert pt.read(path)["ABP"].kind == "pressure"
    layout = saved(tmp_path, f"channels: {{ABP: {{scale: {scale}, offset: {offset}}}}}", "layout.yaml")
    assert run("info", path, "--layout", layout, "--write-layout", tmp_path / "again.yaml") == 0
    np.testing.assert_allclose(pt.read(path, layout=tmp_path / "again.yaml")["ABP"].samples, WAVES.ABP, atol=1e-3)


def test_a_calibration_reaches_the_guess_and_the_crops_of_a_source(tmp_path):
    path = save_record(tmp_path, "bed", pt.Record.from_arrays({"P1": WAVES.ABP / 100}, FS))
    source = pt.records.open_record(path, layout={"channels": {"P1": {"scale": 100, "unit": "mmHg"}}})
    (channel,) = source.crop(2, 4).channels
    assert channel.kind == "abp"
    np.testing.assert_allclose(channel.samples, WAVES.ABP[2 * FS : 4 * FS], atol=0.1)


def test_a_written_layout_gives_no_warning_on_a_part_of_the_archive(ward, tmp_path, capsys):
    assert run("info", ward, "--write-layout", tmp_path / "layout.yaml") == 0
    assert run("score", ward / "long.csv", "--out", tmp_path / "out", "--layout", tmp_path / "layout.yaml") == 0
    assert "had no effect" not in capsys.readouterr().err


def test_a_time_that_counts_samples_needs_their_rate(tmp_path):
    with_a_gap = pd.DataFrame({"tick": np.arange(len(WAVES)), "II": WAVES.II}).drop(range(FS, 2 * FS))
    path = saved(tmp_path, csv(with_a_gap))
    layout = {"time": {"column": "tick", "format": "samples"}}
    (lead,) = pt.read(path, fs=FS, layout=layout).channels
    assert (lead.fs, len(lead.samples), int(lead.samples.isnan().sum())) == (FS, len(WAVES), FS)
    with pytest.raises(pt.RecordError, match="counts samples, so give the sampling rate"):
        pt.read(path, layout=layout)
