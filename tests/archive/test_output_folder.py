"""What an output folder already holds: a user's files, another patient's results, and those of another release."""

import errno
import json
import os
import shutil
import threading
from pathlib import Path

import pandas as pd
import pytest

import physiotorch as pt
from physiotorch.archive import manifest, scoring
from physiotorch.files import content_digest, digest
from physiotorch.records import simulate_trend
from tests.helpers import contents, run, save_record, torchrun

SHORT = pt.simulate(10).record
USERS = "channel,start_s,end_s\nII,1,2\n"  # the very columns of our artifacts
OLD = "0.0.9"


@pytest.fixture
def ward(tmp_path):
    for name in "ab":
        save_record(tmp_path / "ward", name, SHORT, ["Asystole"])
    return tmp_path / "ward"


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def computed(monkeypatch):
    names = []
    compute = scoring.Scoring.compute

    def spy(job, spans):
        names.extend(span.record.name for span in spans)
        return compute(job, spans)

    monkeypatch.setattr(scoring.Scoring, "compute", spy)
    return names


@pytest.fixture
def hashed(monkeypatch):
    """The first file of each record that is read for its digest."""
    names = []

    def spy(files):
        if files[0].suffix == ".hea":  # and not a result
            assert threading.current_thread() is not threading.main_thread()
            names.append(files[0].name)
        return content_digest(files)

    monkeypatch.setattr(manifest, "content_digest", spy)
    return names


def summary(out, name="summary.csv"):
    return pd.read_csv(out / name, index_col="record", dtype=str, keep_default_na=False)


def results(out, name):
    return {path.name: path.read_bytes() for path in out.glob(f"{name}.*")}


def set_aside(out):
    """The records' files, and what was kept as it was found."""
    paths = [*out.glob(".physiotorch/set-aside/*/[ab].*"), *out.glob(".physiotorch/set-aside/*/as-found/*")]
    return {path.name: path.read_bytes() for path in paths}


def flip_middle(path):
    """Other content of the same size and time, which begins and ends alike."""
    before = path.stat()
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def edit_manifests(out, **changes):
    for path in out.glob(".physiotorch/*/*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def make_old(out, ward, later_tables=()):
    """As a release without digests would have left the folder, if it had not yet written `later_tables`."""
    (out / ".physiotorch/ledger").unlink()
    for kind in ("episodes", *later_tables):
        for path in out.glob(f"*.{kind}.csv"):
            path.unlink()
    for path in out.glob(".physiotorch/*/*.json"):
        receipt = json.loads(path.read_text())
        for key in ("place", "stamp", "content", "replacing"):
            del receipt[key]
        receipt["path"] = str(ward / f"{receipt['record']}.hea")
        files = {name: (out / name).stat().st_size for name in receipt["files"] if (out / name).exists()}
        path.write_text(json.dumps(receipt | {"format_version": 1, "version": OLD, "files": files}))


def stop_at(monkeypatch, file, error=SystemExit):
    """End the run as `file` is about to be put in place. Like a kill, SystemExit leaves no time for a summary."""
    replace = Path.replace

    def replace_or_stop(source, target):
        if target == file:
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_or_stop)


@pytest.mark.parametrize(
    ("words", "file"),
    [
        *((["score"], f"a.{kind}.csv") for kind in scoring.TABLES),
        (["score"], "a.wtw"),
        (["score", "output.format=parquet"], "a.trends.parquet"),
        (["report"], "a.html"),
    ],
)
def test_a_users_file_fails_its_record_alone_and_before_it_is_computed(ward, out, computed, words, file):
    (out / file).write_text(USERS)
    assert run(*words, ward, "--out", out) == 1
    assert results(out, "a") == {file: USERS.encode()}
    assert computed == ["b"]
    assert summary(out).status.tolist() == ["failed", "ok"]
    assert summary(out).message["a"].startswith(f"{file} is not of physiotorch")
    (out / file).unlink()
    assert run(*words, ward, "--out", out) == 0


def test_a_link_and_a_folder_are_a_users_too(ward, out):
    (out / "a.wtw").symlink_to(out / "unmounted")
    (out / "b.wtw").mkdir()
    assert run("score", ward, "--out", out) == 1
    assert summary(out).message.str.contains("is not of physiotorch").all()


def test_an_input_is_not_replaced(ward):
    (ward / "a.trends.csv").write_text(table := "time_s,MAP\n0,80\n60,81\n")
    assert run("score", ward, "--out", ward) == 1
    assert (ward / "a.trends.csv").read_text() == table
    assert "is an input" in summary(ward).message["a"]


def test_a_result_of_ours_is_not_replaced_while_it_is_an_input(ward, out):
    assert run("score", ward, "--out", out) == 0
    before = results(out, "a")
    assert run("score", ward, out / "a.trends.csv", "--out", out, "beats.method=pan_tompkins") == 1
    assert results(out, "a") == before
    assert "is an input" in summary(out).message["a"]


def test_an_edit_of_the_same_size_is_kept(ward, out):
    assert run("score", ward, "--out", out) == 0
    flip_middle(out / "a.beats.csv")
    before = results(out, "a")
    assert run("score", ward, "--out", out, "beats.method=pan_tompkins") == 1
    assert results(out, "a") == before
    assert "a.beats.csv has changed since" in summary(out).message["a"]


def test_a_file_that_appears_during_the_run_is_kept(ward, out, monkeypatch):
    finish = scoring.Scoring.finish

    def save_first(*arguments):
        (out / "a.wtw").write_text(USERS)
        return finish(*arguments)

    monkeypatch.setattr(scoring.Scoring, "finish", save_first)
    assert run("score", ward / "a", "--out", out) == 1
    assert results(out, "a") == {"a.wtw": USERS.encode()}


def test_two_ranks_keep_a_users_file(ward, out):
    for name in "ab":
        (out / f"{name}.artifacts.csv").write_text(USERS)
    save_record(ward, "c", SHORT)
    assert torchrun("score", ward, "--out", out) != [0]
    assert summary(out).status.tolist() == ["failed", "failed", "ok"]
    assert results(out, "b") == {"b.artifacts.csv": USERS.encode()}


@pytest.mark.parametrize(
    ("command", "file"), [("score", "summary.csv"), ("alarms", "alarms.csv"), ("report", "index.html")]
)
def test_a_common_file_that_was_edited_or_copied_refuses_the_call(ward, out, tmp_path, command, file, capsys):
    assert run(command, ward, "--out", out) == 0
    (out / file).write_text((out / file).read_text() + "my note\n")
    before = contents(out)
    assert run(command, ward, "--out", out) == 2
    assert f"{file} has changed since" in capsys.readouterr().err
    assert contents(out) == before
    if file != "summary.csv":  # which would show that physiotorch has run there
        shutil.copy(out / file, tmp_path)
        assert run(command, ward, "--out", tmp_path) == 2


def test_the_summary_is_not_kept_over_a_users_file(ward, out):
    assert run("score", ward, "--out", out) == 0
    (out / "summary.score.csv").write_text(USERS)
    assert run("score", ward, "--out", out) == 0
    assert run("alarms", ward, "--out", out) == 2
    assert (out / "summary.score.csv").read_text() == USERS


def test_commands_and_table_formats_share_a_folder(ward, out):
    assert run("score", ward, "--out", out) == run("report", ward, "--out", out) == 0
    assert run("alarms", ward, "--out", out) == run("score", ward / "a", "--out", out) == 0
    assert not (out / ".physiotorch/set-aside").exists()
    assert run("score", ward, "--out", out, "output.format=parquet") == 0
    assert run("score", ward / "a", "--out", out, "beats.method=pan_tompkins") == 0
    assert summary(out, "summary.score.csv").equals(summary(out))
    assert run("report", ward, "--out", out, "beats.method=pan_tompkins") == 0
    assert sorted(path.name for path in out.glob("*.beats.*")) == ["a.beats.csv", "b.beats.parquet"]
    assert (out / ".physiotorch/set-aside/3/index.html").is_file()


@pytest.mark.parametrize("file", ["a.beats.csv", "a.trends.csv", "a.wtw", "summary.csv"])
def test_a_run_that_ends_between_two_files_is_resumed(ward, out, tmp_path, monkeypatch, file):
    for method in ("robust", "pan_tompkins"):  # into an empty folder, and then over results
        call = "score", ward / "a", f"beats.method={method}", "--out"
        with monkeypatch.context() as patch:
            stop_at(patch, out / file)
            with pytest.raises(SystemExit):
                run(*call, out)
        assert run(*call, out) == run(*call, tmp_path / method) == 0
        current = {name: content for name, content in contents(out).items() if "set-aside" not in name}
        assert current == contents(tmp_path / method)
    assert contents(out / ".physiotorch/set-aside/1").items() >= results(tmp_path / "robust", "a").items()


def test_a_subfolder_may_lie_on_another_disk(ward, out, monkeypatch):
    replace = Path.replace

    def within_one_folder(source, target):
        if source.parent != target.parent:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", within_one_folder)
    assert run("score", ward, "--out", out) == 0
    assert len(results(out, "a")) == 8


@pytest.mark.parametrize("file", ["demo.png", "demo.html", "demo.artifacts.csv", "index.html", "summary.csv"])
def test_the_demo_keeps_a_users_file(out, file, capsys):
    (out / file).write_text(USERS)
    assert run("demo", "--out", out) == 2
    assert file in capsys.readouterr().err
    assert contents(out) == {file: USERS.encode(), ".physiotorch/lock": b""}


def test_the_demo_replaces_itself_and_no_patient(out, tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.archive.demo.DURATION_S", 60)
    assert run("demo", "--out", out) == run("demo", "--out", out) == 0
    assert not set_aside(out)
    shutil.rmtree(out / ".physiotorch")  # earlier demos wrote none, and no episodes
    (out / "demo.episodes.csv").unlink()
    before = results(out, "demo")
    assert run("demo", "--out", out) == 0
    assert before.items() <= set_aside(out).items()

    patient = save_record(tmp_path, "demo", SHORT)
    assert run("score", patient, "--out", out) == 0
    assert summary(out).index.tolist() == ["demo_2"]
    assert run("score", patient, "--out", tmp_path / "scored") == 0
    assert run("demo", "--out", tmp_path / "scored") == 2


@pytest.mark.parametrize("command", ["score", "forecast"])
def test_a_patient_who_differs_in_one_bit_has_not_moved(tmp_path, out, command):
    save_record(tmp_path / "in", "bed1", SHORT if command == "score" else simulate_trend())
    assert run(command, tmp_path / "in", "--out", out) == 0
    before = results(out, "bed1")
    (tmp_path / "in").rename(tmp_path / "in2")
    flip_middle(tmp_path / "in2/bed1.dat")
    assert run(command, tmp_path / "in2", "--out", out) == 0
    assert summary(out).index.tolist() == ["bed1", "bed1_2"]
    assert results(out, "bed1") == before


def test_namesakes_that_move_are_told_apart_and_read_once(tmp_path, out, computed, hashed):
    for folder in ("north", "south"):
        save_record(tmp_path / folder, "bed", SHORT)
    flip_middle(tmp_path / "south/bed.dat")
    assert run("score", tmp_path / "north", tmp_path / "south", "--out", out) == 0
    for old, new in (("north", "east"), ("south", "west")):
        shutil.copytree(tmp_path / old, tmp_path / new, copy_function=shutil.copy)  # with new times
        shutil.rmtree(tmp_path / old)
    for _ in range(2):
        assert run("score", tmp_path / "west", "--out", out) == 0
        assert summary(out).index.tolist() == ["bed", "bed_2"]
        manifests = [json.loads(path.read_text()) for path in out.glob(".physiotorch/score/*.json")]
        west = digest(str(tmp_path / "west/bed.hea"))
        assert [stored["record"] for stored in manifests if stored["place"] == west] == ["bed_2"]
    assert len(computed) == 2
    assert len(hashed) == 3


def test_a_touched_record_is_not_computed_again(ward, out, computed):
    assert run("score", ward, "--out", out) == 0
    (ward / "a.dat").touch()
    assert run("score", ward, "--out", out) == 0
    assert sorted(computed) == ["a", "b"]


def test_other_content_at_the_same_path_sets_the_results_aside(ward, out, computed, capsys):
    assert run("score", ward / "a", "--out", out) == 0
    before = results(out, "a")
    flip_middle(ward / "a.dat")
    assert run("score", ward / "a", "--out", out) == 0
    assert computed == ["a", "a"]
    assert set_aside(out) == before
    assert "set-aside" in capsys.readouterr().err
    save_record(ward, "a", pt.simulate(12).record)
    assert run("score", ward / "a", "--out", out) == 0
    assert len(list(out.glob(".physiotorch/set-aside/*/a.wtw"))) == 2


def test_alarms_do_not_read_a_large_record_for_its_digest(ward, out, hashed, monkeypatch):
    monkeypatch.setattr("physiotorch.archive.manifest.WHOLE_DIGEST_BYTES", 100)
    assert run("alarms", ward, "--out", out) == 0
    assert not hashed


def test_a_large_record_that_has_moved_keeps_its_name_but_not_its_results(ward, out, tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.archive.manifest.WHOLE_DIGEST_BYTES", 100)
    assert run("alarms", ward / "a", "--out", out) == 0
    shutil.copytree(ward, tmp_path / "copy", copy_function=shutil.copy)
    assert run("alarms", tmp_path / "copy/a", "--out", out) == 0
    assert summary(out).index.tolist() == ["a"]
    assert len(pt.read_results(out).set_aside()) == 1
    flip_middle(ward / "a.dat")
    assert run("alarms", ward / "a", "--out", out) == 0
    assert summary(out).index.tolist() == ["a", "a_2"]


def test_a_renamed_recording_is_listed_once_and_its_results_are_set_aside(tmp_path, out):
    pd.DataFrame({"II": SHORT["II"].samples}).to_csv(tmp_path / "a.csv", index=False)
    assert run("score", tmp_path / "a.csv", "--fs", 250, "--out", out) == 0
    before = results(out, "a")
    (tmp_path / "a.csv").rename(tmp_path / "c.csv")
    assert run("score", tmp_path / "c.csv", "--fs", 250, "--out", out) == 0
    assert summary(out).index.tolist() == ["c"]
    assert set_aside(out) == before


def test_an_old_record_that_is_still_in_its_place_keeps_its_name(ward, out, tmp_path):
    assert run("score", ward / "a", "--out", out) == 0
    make_old(out, ward)
    shutil.copytree(ward, tmp_path / "other")
    flip_middle(tmp_path / "other/a.dat")
    assert run("score", tmp_path / "other/a", "--out", out) == 0
    assert summary(out).version.to_dict() == {"a": OLD, "a_2": pt.__version__}


def test_a_folder_of_a_newer_format_is_refused(ward, out, capsys):
    assert run("score", ward / "a", "--out", out) == 0
    (out / ".physiotorch/ledger").write_text('{"format_version": 99}')
    before = contents(out)
    assert run("score", ward, "--out", out) == 2
    assert "a newer release" in capsys.readouterr().err
    assert contents(out) == before


def test_an_old_receipt_proves_no_move(ward, out, tmp_path):
    assert run("score", ward / "a", "--out", out) == 0
    make_old(out, ward)
    before = results(out, "a")
    ward.rename(tmp_path / "moved")
    assert run("score", tmp_path / "moved/a", "--out", out) == 0
    assert summary(out).index.tolist() == ["a"]
    assert before.items() <= set_aside(out).items()


def test_old_results_that_may_be_another_patients_or_edited_are_set_aside(ward, out):
    assert run("score", ward, "--out", out) == 0
    make_old(out, ward)
    (ward / "a.dat").touch()
    flip_middle(out / "b.beats.csv")
    os.utime(out / "b.beats.csv", (later := (ward / "a.dat").stat().st_mtime + 1, later))
    doubtful = results(out, "a") | results(out, "b") | results(out, "summary")
    assert run("score", ward, "--out", out) == 0
    assert set_aside(out) == doubtful


def test_an_old_run_that_was_killed_before_its_receipts_is_resumed(ward, out):
    assert run("score", ward, "--out", out) == 0
    make_old(out, ward)
    for path in [*out.glob(".physiotorch/score/*.json"), out / "summary.csv"]:
        path.unlink()
    before = results(out, "a") | results(out, "b")
    save_record(ward, "c", SHORT)
    (out / "c.artifacts.csv").write_text(USERS)
    assert run("score", ward / "a", "--out", out) == 0
    assert run("score", ward, "--out", out) == 1
    assert summary(out).status.tolist() == ["ok", "ok", "failed"]
    assert set_aside(out) == before


def test_a_table_that_an_old_release_did_not_write_is_a_users(ward, out):
    assert run("score", ward, "--out", out) == 0
    make_old(out, ward, later_tables=("trends", "stretches", "artifacts"))
    (out / "a.artifacts.csv").write_text(USERS)
    before = results(out, "a")
    assert run("score", ward, "--out", out) == 1
    assert results(out, "a") == before
    assert summary(out).version.to_dict() == {"a": OLD, "b": pt.__version__}


def test_an_upgrade_that_ends_halfway_leaves_true_summaries(ward, out, monkeypatch):
    assert run("score", ward, "--out", out) == 0
    make_old(out, ward)
    before = results(out, "a") | results(out, "b")
    with monkeypatch.context() as patch:
        stop_at(patch, out / "b.beats.csv")
        with pytest.raises(SystemExit):
            run("score", ward, "--out", out)
    assert summary(out).status.tolist() == ["failed", "failed"]
    assert run("score", ward, "--out", out) == 0
    assert summary(out).version.tolist() == [pt.__version__] * 2
    (kept,) = pt.read_results(out).set_aside()
    assert kept.summary.version.tolist() == [OLD, OLD]
    assert before.items() <= set_aside(out).items()


def test_a_call_that_is_killed_while_it_sets_aside_is_continued(ward, out, monkeypatch):
    assert run("score", ward, "--out", out) == 0
    beats = pt.read_results(out).beats()
    with monkeypatch.context() as patch:
        stop_at(patch, out / ".physiotorch/set-aside/score.partial/b.trends.csv")
        with pytest.raises(SystemExit):
            run("score", ward, "--out", out, "beats.method=pan_tompkins")
    assert run("score", ward, "--out", out, "beats.method=pan_tompkins") == 0
    (kept,) = pt.read_results(out).set_aside()
    pd.testing.assert_frame_equal(kept.beats(), beats)


@pytest.mark.parametrize(
    ("command", "table", "other"),
    [
        ("score", "beats", ["beats.method=pan_tompkins"]),
        ("score", "windows", ["quality.model=rule"]),
        ("score", "beats", ["--kind", "II=other"]),
        ("score", "beats", "release"),
        ("alarms", "alarms", ["--type", "vt"]),
        ("alarms", "alarms", ["--alarm-time", "9"]),
        ("forecast", "forecasts", ["--statistic", "share_below"]),
    ],
)
def test_results_that_differ_are_set_aside_whole(ward, out, tmp_path, capsys, command, table, other):
    if command == "forecast":
        ward = save_record(tmp_path / "trends", "a", simulate_trend()).parent
    (tmp_path / "who.csv").write_text("record,subject\na,Ann\n")
    assert run(command, ward, "--out", out, "--subjects", tmp_path / "who.csv") == run(command, ward, "--out", out) == 0
    assert not pt.read_results(out).set_aside()
    before = getattr(pt.read_results(out), table)()
    if other == "release":
        edit_manifests(out, version="10.0.0")
        other = []

    assert run(command, ward, "--out", out, *other) == run(command, ward, "--out", out, *other) == 0
    (kept,) = pt.read_results(out).set_aside()
    assert capsys.readouterr().err.count(str(kept.folder)) == 1
    pd.testing.assert_frame_equal(getattr(kept, table)()[list(before)], before)
    assert before.subject[0] == "Ann"
    assert set(pt.read_results(out).summary.status) == {"ok"}


@pytest.mark.parametrize(("command", "table"), [("score", "beats"), ("alarms", "alarms"), ("forecast", "forecasts")])
def test_calls_with_different_records_add_up(ward, out, tmp_path, command, table):
    if command == "forecast":
        for name in "ab":
            save_record(ward, name, simulate_trend())
    assert run(command, ward / "a", "--out", out, "--subjects", "folder") == 0
    assert run(command, ward / "b", "--out", out, "--subjects", "folder") == 0
    assert run(command, ward, "--out", tmp_path / "together", "--subjects", "folder") == 0
    assert contents(out) == contents(tmp_path / "together")
    assert set(getattr(pt.read_results(out), table)().subject) == {"ward"}


def test_the_summary_tells_apart_the_records_of_other_methods_and_releases(ward, out):
    assert run("score", ward / "a", "--out", out) == 0
    make_old(out, ward)
    assert run("score", ward / "b", "--out", out, "beats.method=pan_tompkins") == 0
    assert summary(out).version.tolist() == [OLD, pt.__version__]
    assert summary(out).settings.nunique() == 2


def test_no_recording_is_listed_twice(ward, out, tmp_path, computed):
    assert run("score", ward, "--out", out) == run("score", tmp_path, "--out", out) == 0
    shutil.copytree(ward, tmp_path / "copy")
    assert run("score", tmp_path / "copy", "--out", out) == 0
    assert summary(out).index.tolist() == sorted(computed) == ["a", "b"]
    (tmp_path / "copy").rename(ward / "north")
    assert run("score", ward / "north/a", ward / "north/b", "--out", out) == 0
    (tmp_path / "all").mkdir()
    (ward / "north").rename(tmp_path / "all/south")
    assert run("score", tmp_path / "all", "--out", out) == 0
    assert summary(out).index.tolist() == ["south/a", "south/b"]


def test_a_record_leaves_the_summary_when_its_files_are_deleted(ward, out):
    assert run("score", ward, "--out", out) == 0
    for name in results(out, "a"):
        (out / name).unlink()
    assert run("score", ward / "b", "--out", out) == 0
    assert summary(out).index.tolist() == ["b"]


def test_an_input_that_is_away_keeps_its_results(ward, out, tmp_path):
    assert run("alarms", ward / "a.hea", "--out", out) == 0
    before = contents(out)
    ward.rename(tmp_path / "unmounted")
    assert run("alarms", ward / "a.hea", "--out", out) == 1
    assert (out / "alarms.csv").read_bytes() == before["alarms.csv"]
    (tmp_path / "unmounted").rename(ward)
    assert run("alarms", ward / "a.hea", "--out", out) == 0
    assert contents(out) == before


@pytest.mark.parametrize("command", ["score", "demo"])
def test_a_second_call_at_once_is_refused(ward, out, monkeypatch, capsys, command):
    finish, statuses = scoring.Scoring.finish, []

    def call_again(*arguments):
        statuses.append(run(*(["demo"] if command == "demo" else [command, ward / "b"]), "--out", out))
        return finish(*arguments)

    monkeypatch.setattr(scoring.Scoring, "finish", call_again)
    assert run("score", ward / "a", "--out", out) == 0
    assert statuses == [2]
    assert "wait for it to end" in capsys.readouterr().err
    assert summary(out).index.tolist() == ["a"]


def test_manifests_of_a_newer_format_keep_their_results(ward, out):
    assert run("score", ward / "a", "--out", out) == 0
    edit_manifests(out, version="10.0.0", format_version=99, files=None)
    before = results(out, "a")
    assert run("score", ward, "--out", out) == 1
    assert results(out, "a") == before
    assert summary(out).version.to_dict() == {"a": "10.0.0", "b": pt.__version__}
    assert "upgrade physiotorch" in summary(out).message["a"]
