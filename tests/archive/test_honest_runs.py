"""A run says what it did not do, and replaces nothing that is not its own."""

import csv
import shutil
from dataclasses import replace

import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.archive import scoring
from physiotorch.records import corrupt, read_beat_times
from physiotorch.results.writing import write_table
from physiotorch.signals.batch import Staged
from tests.helpers import contents, run, save_record

SHORT = pt.simulate(10).record


def summary(out):
    return pd.read_csv(out / "summary.csv", index_col="record")


def test_a_moved_archive_keeps_its_names(tmp_path):
    out = tmp_path / "out"
    save_record(tmp_path / "north", "bed1", SHORT)
    save_record(tmp_path / "south", "bed1", pt.simulate(12).record)
    assert run("score", tmp_path / "north", "--out", out) == 0
    first = (out / "bed1.beats.csv").read_bytes()
    shutil.move(tmp_path / "north", tmp_path / "moved")
    assert run("score", tmp_path / "moved", "--out", out) == run("score", tmp_path / "south", "--out", out) == 0
    assert (out / "bed1.beats.csv").read_bytes() == first
    assert summary(out).duration_s.to_dict() == {"bed1": 10, "bed1_2": 12}


def test_a_ward_that_is_unmounted_keeps_its_names(tmp_path):
    save_record(tmp_path / "north", "bed1", SHORT)
    save_record(tmp_path / "south", "bed1", pt.simulate(12).record)
    assert run("score", tmp_path / "north", "--out", tmp_path / "out") == 0
    shutil.rmtree(tmp_path / "north")
    assert run("score", tmp_path / "south", "--out", tmp_path / "out") == 0
    assert summary(tmp_path / "out").index.tolist() == ["bed1", "bed1_2"]


def test_a_hospitals_trends_are_a_record_and_ours_are_not(tmp_path):
    for name in ("theirs.trends", "ours.trends", "ours.beats"):
        (tmp_path / f"{name}.csv").write_text("time_s,MAP\n0,80\n60,81\n")
    assert [found.name for found in pt.records.find_records(tmp_path)] == ["theirs.trends"]


def test_what_cannot_be_reached_fails_alone_and_what_is_passed_over_is_counted(tmp_path, capsys):
    save_record(ward := tmp_path / "ward", "good", SHORT)
    (ward / "share").symlink_to(tmp_path / "unmounted")
    (ward / "loop.hea").symlink_to(ward / "loop.hea")
    for name, other in ("ab", "ba"):
        (ward / f"{name}.hea").write_text(f"{name}/1 1 125 10\n{other} 10\n")
    (ward / "patients.csv").write_text("id,age\n1,70\n")
    (ward / "notes.txt").write_text("turned")
    assert run("score", ward, "--out", tmp_path / "out") == 1
    messages = summary(tmp_path / "out").message.dropna()
    assert list(messages.index) == ["a", "b", "loop", "share"]
    assert "not mounted" in messages["share"]
    assert "segments of its own" in messages["a"]
    assert "passed over 2 tables" in capsys.readouterr().err


def test_an_interrupted_run_counts_all_records(tmp_path, monkeypatch, capsys):
    for name in "abc":
        save_record(tmp_path, name, SHORT)
    finish = scoring.Scoring.finish

    def interrupt(job, found, *others):
        if found.name == "b":
            raise KeyboardInterrupt
        return finish(job, found, *others)

    monkeypatch.setattr(scoring.Scoring, "finish", interrupt)
    assert run("score", tmp_path, "--out", tmp_path / "out") == 130
    assert "Interrupted after 1 of 3" in capsys.readouterr().out
    assert summary(tmp_path / "out").message.str.contains("interrupted", na=False).tolist() == [False, True, True]


def test_a_mistyped_kind_is_remarked_and_progress_is_logged(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("physiotorch.archive.progress.FIRST_LINE_S", 0)
    paths = [save_record(tmp_path, name, SHORT) for name in "ab"]
    assert run("score", *paths, "--out", tmp_path / "out", "--kind", "Pleth=other", "--kind", "II=ecg") == 0
    said = capsys.readouterr().err
    assert "--kind had no effect on Pleth:" in said
    assert "Score: 1 of 2 records, 50% of the work, about 0:00:0" in said


@pytest.mark.parametrize(
    ("command", "file"), [("alarms", "alarms.csv"), ("score", "summary.csv"), ("report", "index.html")]
)
def test_a_users_own_file_is_never_replaced(tmp_path, command, file, capsys):
    path = save_record(tmp_path / "in", "bed", SHORT, ["Asystole"])
    (tmp_path / file).write_text(own := "record,type,time_s\nbed,vt,8\n")
    assert run(command, path, "--out", tmp_path) == 2
    assert "not of physiotorch" in capsys.readouterr().err
    assert (tmp_path / file).read_text() == own


def test_no_text_is_a_formula_at_any_separator(tmp_path):
    texts = ["a;=1+1;", "=a", 'a;"@b', "a\t+1", "a\n-1", "nan, 100%s"]
    write_table(pd.DataFrame(dict.fromkeys(texts, texts) | {"number": -1.5}), tmp_path / "table.csv")
    for separator in ",;\t":
        with (tmp_path / "table.csv").open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert {cell for cell in cells if cell.startswith(tuple("=+-@"))} <= {"-1.5000"}
    assert pd.read_csv(tmp_path / "table.csv").iloc[:, 0].str.replace("'", "").tolist() == texts


@pytest.fixture
def long_record(tmp_path, monkeypatch):
    """Of 14 spans, which count as many. One artifact and one gap cross several."""
    monkeypatch.setattr("physiotorch.signals.spans.SPAN_S", 70.0)
    record = corrupt(pt.simulate(950, fs=125).record.only("ecg", "ppg"), "PLETH", "low_frequency", 190, 290)
    channels = tuple(replace(channel) for channel in record.channels)
    for channel in channels:
        channel.samples[400 * 125 : 700 * 125] = float("nan")
    return save_record(tmp_path, "long", replace(record, channels=channels))


def test_a_long_record_is_written_in_sections_and_resumed_within(long_record, tmp_path, monkeypatch):
    call = "score", long_record, "run.batch_mb=0.2", "run.workers=1", "--out"
    assert run(*call, tmp_path / "whole") == 0
    monkeypatch.setattr("physiotorch.archive.pipeline.LONG_PARTS", 4)
    monkeypatch.setattr("physiotorch.analysis.sections.SPANS", 3)
    compute, started_s = scoring.Scoring.compute, []

    def stop_once(job, spans):
        started_s.extend(span.start_s for span in spans)
        if len(started_s) == 10:
            raise KeyboardInterrupt
        return compute(job, spans)

    monkeypatch.setattr(scoring.Scoring, "compute", stop_once)
    assert run(*call, tmp_path / "parts") == 130
    assert run(*call, tmp_path / "parts") == 0
    assert len(set(started_s)) == 14
    assert len(started_s) <= 14 + 4
    assert contents(tmp_path / "parts").keys() == contents(tmp_path / "whole").keys()
    for path in (tmp_path / "whole").glob("*.csv"):
        tables = [pd.read_csv(folder / path.name) for folder in (path.parent, tmp_path / "parts")]
        pd.testing.assert_frame_equal(*(table.sort_values(list(table)[:2], ignore_index=True) for table in tables))
    assert read_beat_times(tmp_path / "parts/long", "wtw").equal(read_beat_times(tmp_path / "whole/long", "wtw"))


def test_a_gap_is_not_computed(long_record, monkeypatch):
    record, gridded, stack = pt.read(long_record), [], Staged.of
    monkeypatch.setattr(
        "physiotorch.signals.spans.Staged.of",
        lambda records, *rest: gridded.extend(records) or stack(records, *rest),
    )
    beats, quality = pt.segment(record), pt.assess(record)
    assert len(gridded) == 2 * 11
    assert beats.gaps_s.tolist() == [pytest.approx([400, 700], abs=0.1)]
    assert quality.start_s.tolist() == list(range(0, 948, 6))
    assert set(quality.fault[0, 68:116]) == {"missing"}
