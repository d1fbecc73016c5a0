"""`output.format=dataset`: the same tables as the files of each record, and every row once, whatever happens."""

import json
import os
import random
import shutil
import sys
from datetime import datetime, timedelta, timezone
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import physiotorch as pt
from physiotorch.archive import scoring
from physiotorch.records import simulate_trend
from physiotorch.results import dataset
from tests.archive.test_results import monitor, save_table
from tests.helpers import contents, kill_when, run, save_record, start, torchrun

DATASET = "output.format=dataset", "run.batch_mb=4"  # parts of three records
TABLES = dataset.TABLES_OF["score"]
READERS = ("beats", "pulses", "windows", "episodes", "stretches", "trends")
NAMES = list("abcdef")
START = datetime(2024, 3, 5, 10, 0, 0, 250_000)


def save_bed(ward, name, seed):
    """All have one size, so that the parts follow the names."""
    header = save_record(ward, name, pt.simulate(12, fs=125, seed=seed).record, ["Asystole"]).with_suffix(".hea")
    header.write_text(header.read_text().ljust(500))


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    """A folder with `ward`, and its dataset in `out`, in the parts abc and def."""
    folder = tmp_path_factory.mktemp("scored")
    for seed, name in enumerate(NAMES):
        save_bed(folder / "ward", name, seed)
    assert run("score", folder / "ward", "--out", folder / "out", *DATASET) == 0
    return folder


@pytest.fixture
def ward(scored, tmp_path):
    """It has moved since it was scored."""
    return Path(shutil.copytree(scored / "ward", tmp_path / "ward"))


@pytest.fixture
def out(scored, tmp_path):
    return Path(shutil.copytree(scored / "out", tmp_path / "out"))


@pytest.fixture
def published(monkeypatch):
    """The names of the records that get new rows."""
    names, finish_part = [], scoring.Scoring.finish_part

    def spy(job, records, append):
        names.extend(record.found.name for record in records)
        return finish_part(job, records, append)

    monkeypatch.setattr(scoring.Scoring, "finish_part", spy)
    return names


def rows(out, table="beats"):
    """As a user reads them, without physiotorch."""
    return pd.read_parquet(out / table).sort_values("record", kind="stable", ignore_index=True)


def part_of(out, name, table="beats"):
    return out / table / f"{pd.read_csv(out / 'summary.csv', index_col='record').part[name]}.parquet"


def assert_same_rows(out, expected, but=()):
    for table in TABLES:
        assert all(path.suffix == ".parquet" for path in (out / table).iterdir())
        found, wanted = (rows(folder, table).drop(columns=list(but)) for folder in (out, expected))
        pd.testing.assert_frame_equal(found, wanted, atol=1e-4, obj=table)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Records of all sorts of channels and clocks, scored into `parquet` and `dataset`."""
    folder = tmp_path_factory.mktemp("mixed")
    (ward := folder / "ward").mkdir()
    record = pt.simulate(130, fs=125, pauses=[(20, 26)]).record
    save_table(ward / "=stay.csv", record, START)
    save_table(ward / "=stayn.csv", monitor(6), START - timedelta(minutes=2))
    save_table(ward / "zoned.csv", record.only("ppg"), START.replace(tzinfo=timezone(timedelta(hours=2))))
    save_record(ward / "north", "007", pt.simulate(70, fs=125, second_lead=True).record, ["subject: P-7"])
    save_record(ward, "lead", record.only("ecg").crop(0, 15))
    for name in ("alone", "only", "solely"):
        save_record(ward, name, monitor(3))
    (ward / "broken.hea").write_text("nonsense")
    for form in ("parquet", "dataset"):
        assert run("score", ward, "--out", folder / form, "run.batch_mb=2.5", f"output.format={form}") == 1
    return folder


@pytest.mark.parametrize("record", [None, "=stay", "north/007", "alone"])
def test_both_forms_give_the_same_tables(mixed, record):
    files, parts = (pt.read_results(mixed / form) for form in ("parquet", "dataset"))
    pd.testing.assert_frame_equal(parts.summary, files.summary, atol=1e-3)
    for name in READERS:
        tables = (getattr(results, name)(record=record) for results in (parts, files))
        pd.testing.assert_frame_equal(*tables, atol=1e-3, obj=name)
    pd.testing.assert_frame_equal(parts.trends(2, record), files.trends(2, record), atol=1e-3)


def test_every_part_has_one_schema_and_the_subjects_and_times_of_read_results(mixed):
    out = mixed / "dataset"
    assert {path.name for path in out.iterdir()} == {*TABLES, "summary.csv", ".physiotorch"}
    for table in TABLES:
        schemas = [pq.read_schema(path) for path in (out / table).iterdir()]
        assert len(schemas) > 2
        assert all(schema.equals(schemas[0], check_metadata=True) for schema in schemas)
    for name in READERS[:-1]:
        heading = ["record", "subject", "time"]
        pd.testing.assert_frame_equal(rows(out, name)[heading], getattr(pt.read_results(out), name)()[heading])
    assert rows(out, "trends").groupby("record").time.first()[["=stay", "zoned"]].tolist() == [START, START]
    assert pq.read_table(out / "beats")["interval_s"].null_count > 0  # a NaN would spoil the means of SQL


def test_a_table_without_rows_opens(scored):
    assert {"record", "subject", "time", "rhythm"} <= set(rows(scored / "out", "episodes"))
    assert rows(scored / "out", "episodes").empty
    assert pt.read_results(scored / "out").episodes().empty


def test_other_readers_open_the_folders(mixed):
    duckdb, polars = pytest.importorskip("duckdb"), pytest.importorskip("polars")
    for table in TABLES:
        folder, expected = mixed / "dataset" / table, rows(mixed / "dataset", table)
        assert len(duckdb.sql(f"select * from '{folder}/*.parquet'").fetchall()) == len(expected)
        assert polars.read_parquet(folder).shape == expected.shape


@pytest.mark.parametrize("form", ["parquet", "dataset"])
def test_columns_can_be_chosen(mixed, form):
    results = pt.read_results(mixed / form)
    for read, columns in ((results.beats, ["weight_ppg", "confidence"]), (results.windows, ["kind"])):
        pd.testing.assert_frame_equal(read(columns=columns), read()[["record", "subject", "time", *columns]])
    with pytest.raises(ValueError, match="no column 'rate'"):
        results.beats(columns=["rate"])


def test_one_record_is_read_from_its_own_row_groups_and_columns(ward, tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "ROW_GROUP", 8)
    out = tmp_path / "small"
    assert run("score", ward, "--out", out, *DATASET) == 0
    expected = rows(out).query("record == 'e'").confidence
    part_of(out, "a").write_text("not Parquet")
    read, read_row_groups = [], pq.ParquetFile.read_row_groups
    monkeypatch.setattr(
        pq.ParquetFile, "read_row_groups", lambda *args, **kw: read.append(read_row_groups(*args, **kw)) or read[-1]
    )
    assert pt.read_results(out).beats("e", ["confidence"]).confidence.tolist() == expected.tolist()
    assert [table.column_names for table in read] == [["record", "time_s", "confidence"]]
    assert len(read[0]) < len(expected) + 2 * 8
    with pytest.raises(pt.RecordError, match="cannot be read"):
        pt.read_results(out).beats()


def test_a_writer_holds_back_less_than_a_row_group(tmp_path):
    section = {"record": np.zeros(10_000, int), "time_s": np.arange(10_000.0)}
    before = pa.total_allocated_bytes()
    with dataset.part_writer(tmp_path, "part", [dataset.Heading("long", "A", START)]) as append:
        for _ in range(100):
            append("beats", section)
            assert pa.total_allocated_bytes() - before < 100 * dataset.ROW_GROUP
    assert pq.read_metadata(tmp_path / "beats/part.parquet").num_rows == 1_000_000


def test_records_that_have_moved_are_not_computed_again(scored, ward, out, published):
    for _ in range(2):
        assert run("score", ward, "--out", out, *DATASET) == 0
    assert not published
    assert len(list(out.glob(".physiotorch/score/*"))) == 2
    assert_same_rows(out, scored / "out")


def test_a_changed_record_leaves_its_part_and_the_others_stay(scored, ward, out, tmp_path, published):
    assert run("score", ward, "--out", out, *DATASET) == 0
    save_bed(ward, "b", 99)
    assert run("score", ward, "--out", out, *DATASET) == 0
    assert published == ["b"]
    assert run("score", ward, "--out", tmp_path / "fresh", *DATASET) == 0
    assert_same_rows(out, tmp_path / "fresh")
    (kept,) = pt.read_results(out).set_aside()
    pd.testing.assert_frame_equal(kept.pulses(), pt.read_results(scored / "out").pulses("b"))


def test_another_method_sets_whole_parts_and_single_records_aside(scored, ward, out):
    assert run("score", *(ward / name for name in "abce"), "--out", out, *DATASET, "beats.method=pan_tompkins") == 0
    before = pt.read_results(scored / "out").beats()
    (kept,) = pt.read_results(out).set_aside()
    pd.testing.assert_frame_equal(kept.beats(), before.query("record not in ['d', 'f']").reset_index(drop=True))
    assert set(rows(out).query("type != ''").record) == {"d", "f"}
    assert rows(out).groupby("record").size().tolist() == pt.read_results(out).summary.beats.tolist()


def test_a_renamed_record_is_there_once(ward, out):
    (ward / "north").mkdir()
    for path in ward.glob("b.*"):
        path.rename(ward / "north" / path.name)
    assert run("score", ward, "--out", out, *DATASET) == 0
    assert list(rows(out).record.unique()) == pt.read_results(out).summary.record.tolist() == [*"acdef", "north/b"]


def test_changing_the_format_neither_doubles_nor_mixes_rows(scored, ward, out):
    expected = pt.read_results(scored / "out")
    assert run("score", ward / "b", ward / "e", "--out", out) == 0
    assert set(rows(out).record) == set("acdf")
    for name in ("beats", "pulses", "trends"):
        tables = (getattr(results, name)() for results in (pt.read_results(out), expected))
        pd.testing.assert_frame_equal(*tables, atol=1e-3, check_dtype=False)
    assert run("score", ward, "--out", out, *DATASET) == 0
    assert not list(out.glob("[be].*"))
    assert_same_rows(out, scored / "out")


@pytest.mark.parametrize("tables", [["pulses"], TABLES])
def test_a_deleted_part_is_computed_again(scored, ward, out, published, tables):
    for table in tables:
        part_of(out, "d", table).unlink()
    with pytest.raises(pt.RecordError, match="the file is missing"):
        pt.read_results(out).pulses()
    assert run("score", ward, "--out", out, *DATASET) == 0
    assert published == ["d", "e", "f"]
    assert not pt.read_results(out).set_aside()
    assert_same_rows(out, scored / "out")


def test_an_edited_part_is_kept_and_fails_its_records_alone(ward, out):
    edited = part_of(out, "a")
    pd.read_parquet(edited).assign(note="mine").to_parquet(edited)
    (out / "beats/notes.txt").write_text("mine")
    before = edited.read_bytes()
    assert run("score", ward, "--out", out, *DATASET, "beats.method=pan_tompkins") == 1
    summary = pt.read_results(out).summary
    assert summary.message.str.contains("has changed since").tolist() == [True] * 3 + [False] * 3
    assert (edited.read_bytes(), (out / "beats/notes.txt").read_text()) == (before, "mine")


def test_a_part_without_a_manifest_and_a_file_in_place_of_a_folder_refuse_the_call(ward, out, tmp_path, capsys):
    next(out.glob(".physiotorch/score/*.json")).write_text("{")
    before = contents(out)
    assert run("score", ward, "--out", out, *DATASET) == 2
    assert "is in no manifest" in capsys.readouterr().err
    assert contents(out) == before
    (tmp_path / "trends").write_text("mine")
    assert run("score", ward, "--out", tmp_path, *DATASET) == 2


def test_a_dataset_among_the_inputs_is_no_input(ward):
    assert run("score", ward, "--out", ward, *DATASET) == run("score", ward, "--out", ward, *DATASET) == 0
    assert pt.read_results(ward).summary.record.tolist() == NAMES


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_unicode_is_spelled_as_in_the_summary(tmp_path):
    path = tmp_path / os.fsdecode(b"b\xe9d.csv")
    pd.DataFrame({"II": pt.simulate(12).record["II"].samples}).to_csv(path, index=False)
    assert run("score", path, "--fs", 250, "--out", tmp_path / "new", *DATASET) == 0
    assert set(rows(tmp_path / "new").record) == set(pt.read_results(tmp_path / "new").beats().record) == {"b\\udce9d"}


def test_new_subjects_compute_nothing_and_the_rows_follow(scored, ward, out, tmp_path, published):
    def subjects():
        of_results = pt.read_results(out).summary.set_index("record").subject
        for table in TABLES:
            assert rows(out, table).subject.tolist() == of_results[rows(out, table).record].tolist()
        return of_results.tolist()

    (who := tmp_path / "who.csv").write_text("record,subject\na,ann\n")
    untouched = part_of(out, "d").stat().st_mtime_ns
    assert run("score", ward, "--out", out, *DATASET, "--subjects", who) == run("score", ward, "--out", out, *DATASET)
    assert subjects() == ["ann", *"bcdef"]
    assert part_of(out, "d").stat().st_mtime_ns == untouched
    who.write_text("record,subject\ne,Ann\n")
    assert run("alarms", ward / "e", "--out", out, "--subjects", who) == 0
    assert subjects() == ["Ann", *"bcd", "Ann", "f"]
    assert not published
    assert_same_rows(out, scored / "out", but=["subject"])


def test_given_subjects_are_written_at_once(ward, tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.archive.summary.rewrite", None)
    assert run("score", ward, "--out", tmp_path / "new", *DATASET, "--subjects", "folder") == 0
    assert set(rows(tmp_path / "new").subject) == {"ward"}


def test_a_record_that_cannot_be_finished_fails_alone(ward, tmp_path, monkeypatch):
    finish_part = scoring.Scoring.finish_part

    def fail_for_b(job, records, append):
        outcomes = finish_part(job, records, append)
        assert all(record.found.name != "b" for record in records)
        return outcomes

    monkeypatch.setattr(scoring.Scoring, "finish_part", fail_for_b)
    out = tmp_path / "new"
    assert run("score", ward, "--out", out, *DATASET) == 1
    summary = pt.read_results(out).summary.query("status == 'ok'")
    assert rows(out).groupby("record").size().to_dict() == dict(zip("acdef", summary.beats, strict=True))


@pytest.mark.parametrize(
    ("file", "earlier"),
    [
        ("score.partial/pulses/*", 0),  # copying the old rows
        ("out/summary.csv", 0),  # before they leave their part
        ("out/pulses/*", 0),  # while they leave it
        ("out/pulses/*", 1),  # putting the new part in place
        ("out/pulses/*", 2),  # giving another part its subjects
    ],
)
def test_a_call_that_ends_between_two_files_is_resumed(scored, ward, out, tmp_path, monkeypatch, file, earlier):
    assert run("score", ward, "--out", out, *DATASET) == 0
    save_bed(ward, "b", 99)
    call = "score", ward, *DATASET, "--subjects", "folder", "--out"
    replace, passed = Path.replace, count()

    def replace_or_stop(source, target):
        if target.match(file) and next(passed) == earlier:
            raise SystemExit
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace_or_stop)
        with pytest.raises(SystemExit):
            run(*call, out)
    assert not rows(out).duplicated(["record", "time_s"]).any()
    assert run(*call, out) == run(*call, tmp_path / "fresh") == 0
    assert_same_rows(out, tmp_path / "fresh")
    kept = pt.read_results(out).set_aside()[0]
    assert rows(kept.folder).time_s.tolist() == rows(scored / "out").query("record == 'b'").time_s.tolist()


def test_killed_at_random_and_resumed_on_two_ranks_it_has_every_row_once(tmp_path):
    for seed in range(18):
        save_bed(tmp_path / "ward", f"bed{seed}", seed)
    call = "score", tmp_path / "ward", *DATASET, "--out"
    assert run(*call, tmp_path / "unbroken") == 0
    files = random.randint(1, 3 * len(TABLES))
    print(f"killed at {files} files")
    kill_when(start(*call, out := tmp_path / "out"), lambda: len(list(out.glob("[a-z]*/*.parquet"))) >= files)
    assert torchrun(*call, out) == [0]
    assert_same_rows(out, tmp_path / "unbroken")
    assert contents(out).keys() == contents(tmp_path / "unbroken").keys()


@pytest.mark.parametrize(("command", "table"), [("alarms", "alarms"), ("forecast", "forecasts")])
def test_a_common_table_is_parquet(ward, tmp_path, capsys, command, table):
    if command == "forecast":
        for seed, name in enumerate(NAMES):
            save_record(ward, name, simulate_trend(seed=seed))
    assert run(command, ward, "--out", tmp_path / "files", "output.format=parquet") == 0
    out = tmp_path / "parts"
    assert run(command, ward / "b", "--out", out, *DATASET) == 0
    assert run(command, ward, "--out", out, *DATASET) == 0
    assert "(1 already were)" in capsys.readouterr().out
    assert {path.name for path in out.iterdir()} == {f"{command}.parquet", "summary.csv", ".physiotorch"}
    tables = (getattr(pt.read_results(folder), table)() for folder in (out, tmp_path / "files"))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)


def test_the_report_names_the_remedy(ward, tmp_path, capsys):
    assert run("report", ward, "--out", tmp_path / "pages", *DATASET) == 2
    assert "leave out output.format" in capsys.readouterr().err


def test_manifests_of_version_3_are_resumed_and_a_newer_part_is_left_alone(ward, out, tmp_path, capsys):
    files = tmp_path / "files"
    assert run("score", ward / "a", "--out", files) == 0
    for path in (*files.glob(".physiotorch/score/*.json"), files / ".physiotorch/ledger"):
        stored = {key: value for key, value in json.loads(path.read_text()).items() if key not in ("part", "subject")}
        path.write_text(json.dumps(stored | {"format_version": 3}))
    assert run("score", ward / "a", "--out", files) == run("score", ward, "--out", out, *DATASET) == 0
    assert "(1 already were)" in capsys.readouterr().out

    for path in out.glob(".physiotorch/score/*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99, "files": None}))
    before = contents(out / "beats")
    assert run("score", ward, "--out", out) == 1
    assert run("score", ward, "--out", out, *DATASET) == 2
    assert contents(out / "beats") == before
