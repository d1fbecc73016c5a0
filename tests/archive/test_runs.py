import errno
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import edfio
import numpy as np
import pandas as pd
import pytest
import torch

import physiotorch as pt
from physiotorch.archive import scoring
from physiotorch.archive.forecasting import Forecasting
from physiotorch.archive.manifest import Origin
from physiotorch.archive.pipeline import process as work_through
from physiotorch.archive.plan import PlannedRecord
from physiotorch.archive.reporting import Reporting
from physiotorch.archive.run import shards_to_do
from physiotorch.archive.workers import Resources
from physiotorch.quality import QualityNetwork
from physiotorch.ranks import Ranks
from physiotorch.records import Found, simulate_trend
from tests.helpers import contents, kill_when, run, save_record, start, torchrun

RECORDS = 7


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """As in the other processes, so that their bytes can be compared."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ward")
    for seed in range(RECORDS):
        save_record(
            folder / f"bed{seed % 2}", f"r{seed // 2}", pt.simulate(30 + 10 * seed, seed=seed).record, ["Asystole"]
        )
    return folder


@pytest.fixture(scope="module")
def unbroken(ward, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    assert run("score", ward, "--out", out) == 0
    return contents(out)


@pytest.fixture
def computed(monkeypatch):
    """The names of the records in each batch."""
    batches, compute = [], scoring.Scoring.compute

    def spy(job, spans):
        batches.append([span.record.name for span in spans])
        return compute(job, spans)

    monkeypatch.setattr(scoring.Scoring, "compute", spy)
    return batches


def test_two_nodes_write_what_one_process_does(ward, unbroken, tmp_path):
    assert torchrun("score", ward, "--out", tmp_path, nodes=2) == [0, 0]
    assert contents(tmp_path) == unbroken


def test_two_ranks_fill_one_table(tmp_path):
    for seed in range(3):
        save_record(tmp_path / "trends", f"t{seed}", simulate_trend(seed=seed))
    assert run("forecast", tmp_path / "trends", "--out", tmp_path / "one") == 0
    assert torchrun("forecast", tmp_path / "trends", "--out", tmp_path / "two") == [0]
    assert contents(tmp_path / "two") == contents(tmp_path / "one")


def test_a_run_that_is_killed_again_and_again_ends_the_same(ward, unbroken, tmp_path):
    for pattern, count in (("*.beats.csv", 1), ("*.wtw", 4)):
        process = start("score", ward, "--out", tmp_path)
        kill_when(process, lambda pattern=pattern, count=count: len(list(tmp_path.glob(f"bed*/{pattern}"))) >= count)
    (tmp_path / "bed0/.r0.wtw.1.physiotorch-partial").write_text("half")
    assert run("score", ward, "--out", tmp_path) == 0
    assert contents(tmp_path) == unbroken


def test_only_what_changed_is_done_again(ward, tmp_path, computed):
    ward, out = Path(shutil.copytree(ward / "bed1", tmp_path / "ward")), tmp_path / "out"

    def redone(*words):
        computed.clear()
        assert run("score", ward, "--out", out, *words) == 0
        assert len(pd.read_csv(out / "summary.csv")) == 3
        return sorted(name for batch in computed for name in batch)

    assert redone() == ["r0", "r1", "r2"]
    assert redone("run.workers=2") == []
    save_record(ward, "r0", pt.simulate(20).record)
    (out / "r2.pulses.csv").write_text("cut")
    assert redone() == ["r0", "r2"]
    assert len(redone("beats.method=pan_tompkins")) == 3
    for _ in range(2):  # the same path, but other weights
        QualityNetwork().save(tmp_path / "model.pt")
        assert len(redone("--model", tmp_path / "model.pt")) == 3
    manifest = json.loads(next(out.glob(".physiotorch/score/*.json")).read_text())
    assert (manifest["version"], manifest["settings"]["beats.method"]) == (pt.__version__, "robust")


def test_records_of_one_name_never_overwrite_each_other(ward, tmp_path):
    for inputs in (["bed0"], ["bed1"], ["bed1", "bed0"], ["bed0", "bed1"]):
        assert run("score", *(ward / bed / "r0" for bed in inputs), "--out", tmp_path) == 0
    assert pd.read_csv(tmp_path / "summary.csv", index_col="record").duration_s.to_dict() == {"r0": 30, "r0_2": 40}
    assert len(list(tmp_path.glob("*.wtw"))) == 2


def test_another_command_keeps_the_summary_of_the_first_release(ward, tmp_path):
    (tmp_path / "summary.csv").write_text(old := "record,status,message,format_version\na,ok,,1\n")
    assert run("alarms", ward / "bed0/r0", "--out", tmp_path) == 0
    assert (tmp_path / "summary.score.csv").read_text() == old


def test_a_full_disk_loses_nothing_and_is_named(ward, unbroken, tmp_path, monkeypatch):
    replace, written = Path.replace, []

    def fill_up(partial, path):
        if sum(file.suffix == ".wtw" and "drafts" not in file.parts for file in written) >= 2 and any(
            tmp_path.rglob("*.reserve")
        ):
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(path)
        return replace(partial, path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fill_up)
        assert run("score", ward, "--out", tmp_path) == 1
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert (summary.status == "ok").sum() == 2
    assert summary.message.dropna().str.contains("No space left").sum() == RECORDS - 2
    left = {
        name: content for name, content in contents(tmp_path).items() if not name.endswith(("summary.csv", "ledger"))
    }
    assert left.items() <= unbroken.items()
    assert run("score", ward, "--out", tmp_path) == 0
    assert contents(tmp_path) == unbroken


def test_a_long_record_streams_in_batches_that_shrink_when_memory_runs_out(tmp_path, computed, monkeypatch):
    path, compute = save_record(tmp_path, "long", pt.simulate(1500, fs=125).record), scoring.Scoring.compute

    def small_memory(job, spans):
        if len(spans) > 2:
            raise torch.OutOfMemoryError
        return compute(job, spans)

    monkeypatch.setattr(scoring.Scoring, "compute", small_memory)
    assert run("score", path, "--out", tmp_path / "out", "run.batch_mb=2", "output.format=parquet") == 0
    assert [len(batch) for batch in computed] == [2, 2, 1]
    record = pt.read(path)
    for name, table in (("beats", pt.segment(record).to_pandas()), ("windows", pt.assess(record).to_pandas())):
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / f"out/long.{name}.parquet"), table, atol=1e-3)


def test_a_size_that_ran_out_of_memory_is_not_tried_again(tmp_path, monkeypatch):
    path = save_record(tmp_path, "long", pt.simulate(4000, fs=125).record.only("ecg"))
    compute, sizes = scoring.Scoring.compute, []

    def small_memory(job, spans):
        sizes.append(len(spans))
        if len(spans) > 2:
            raise RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")
        return compute(job, spans)

    monkeypatch.setattr(scoring.Scoring, "compute", small_memory)
    assert run("score", path, "--out", tmp_path / "out", "run.batch_mb=0.75") == 0
    assert sizes[0] == 4
    assert max(sizes[1:]) == 2


def test_a_fatal_device_error_stops_the_run_and_blames_no_record(ward, tmp_path, monkeypatch, capsys):
    compute, calls = scoring.Scoring.compute, []

    def dying(job, spans):
        calls.append(len(spans))
        if len(calls) > 2:
            raise RuntimeError("CUDA error: an illegal memory access was encountered\nFor debugging consider...")
        return compute(job, spans)

    with monkeypatch.context() as patch:
        patch.setattr(scoring.Scoring, "compute", dying)
        assert run("score", ward, "--out", tmp_path) == 1
    assert len(calls) == 3
    assert capsys.readouterr().err.count("illegal memory access") == 1
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert (summary.status == "ok").sum() == 2
    assert summary.message[summary.status != "ok"].str.startswith("not done").all()
    assert run("score", ward, "--out", tmp_path) == 0


@pytest.mark.parametrize("command", ["score", "alarms"])
def test_processes_write_what_threads_do_for_each_format_and_for_a_bad_record(command, ward, tmp_path):
    ward = Path(shutil.copytree(ward / "bed0", tmp_path / "ward"))
    lead = pt.simulate(40).record.channels[0]
    pd.DataFrame({"time": np.arange(len(lead.samples)) / lead.fs, "II": lead.samples}).to_csv(
        ward / "t.csv", index=False
    )
    edfio.Edf([edfio.EdfSignal(lead.samples.double().numpy(), lead.fs, label="II")]).write(ward / "e.edf")
    (ward / "bad.hea").write_text("bad 1 250 5000\nabsent.dat 16 200 16 0 0 0 0 II\n")
    words = [command, ward, *(["--type", "vt"] if command == "alarms" else [])]

    assert run(*words, "--out", tmp_path / "threads") == 1
    assert run(*words, "--out", tmp_path / "processes", "run.processes=2") == 1
    assert contents(tmp_path / "processes") == contents(tmp_path / "threads")
    assert pd.read_csv(tmp_path / "processes/summary.csv").status.tolist() == ["failed", *["ok"] * 6]


def test_processes_join_a_long_record_from_its_parts_on_disk(tmp_path, monkeypatch):
    path = save_record(tmp_path, "long", pt.simulate(1100, fs=125).record.only("ecg"))
    monkeypatch.setattr("physiotorch.archive.pipeline.LONG_PARTS", 2)
    for name, count in (("threads", 0), ("processes", 2)):
        assert run("score", path, "--out", tmp_path / name, "run.batch_mb=0.5", f"run.processes={count}") == 0
    assert contents(tmp_path / "processes") == contents(tmp_path / "threads")


def test_a_process_that_dies_stops_the_run_and_blames_no_record(ward, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(scoring.Scoring, "finish", lambda *_: os._exit(1))
        assert run("score", ward, "--out", tmp_path, "run.processes=2") == 1
    assert capsys.readouterr().err.count("run.processes") == 1
    assert pd.read_csv(tmp_path / "summary.csv").message.str.startswith("not done").all()
    assert run("score", ward, "--out", tmp_path, "run.processes=2") == 0


def test_a_device_that_fails_under_worker_processes_stops_the_run_with_a_summary(ward, tmp_path, monkeypatch, capsys):
    def dead(*_):
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    monkeypatch.setattr(scoring, "analyze_staged", dead)
    monkeypatch.setattr(torch.cuda, "empty_cache", dead)
    assert run("score", ward, "--out", tmp_path, "run.processes=2") == 1
    assert capsys.readouterr().err.count("illegal memory access") == 1
    assert pd.read_csv(tmp_path / "summary.csv").message.str.startswith("not done").all()


def test_an_interrupted_run_lists_the_records_whose_outcomes_were_still_on_their_way(ward, tmp_path, monkeypatch):
    def unheard(*arguments):
        list(work_through(*arguments))
        yield []
        raise KeyboardInterrupt

    monkeypatch.setattr("physiotorch.archive.run.process", unheard)
    assert run("score", ward, "--out", tmp_path, "run.processes=2") == 130
    assert pd.read_csv(tmp_path / "summary.csv").status.tolist() == ["ok"] * RECORDS


def test_a_workers_failures_are_told_by_the_process_that_has_the_terminal(tmp_path, capsys):
    (tmp_path / "bad.hea").write_text("bad 1 250 5000\nabsent.dat 16 200 16 0 0 0 0 II\n")
    assert run("score", tmp_path / "bad.hea", "--out", tmp_path / "out", "run.processes=1") == 1
    assert "failed: " in capsys.readouterr().err


def test_no_process_outlives_a_run_that_is_killed(ward, tmp_path):
    process = start("score", ward, "--out", tmp_path, "run.processes=2", stdout=subprocess.PIPE)
    while process.poll() is None and not any(tmp_path.rglob("*.wtw")):
        time.sleep(0.002)
    process.kill()
    process.communicate(timeout=60)  # the children hold its output open for as long as they live
    assert process.returncode == -signal.SIGKILL


def test_a_gpu_gets_the_spare_cores_unless_the_job_needs_it_outside_its_batches(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")

    def processes(kind, device):
        job = SimpleNamespace(device=torch.device(device), computes_outside_batches=kind.computes_outside_batches)
        return Resources.of(job, batch_mb=1).processes

    assert processes(scoring.Scoring, "meta") == processes(Forecasting, "meta") == 7
    assert processes(scoring.Scoring, "cpu") == 0
    assert processes(Reporting, "meta") == 0


def test_ranks_get_about_equal_shares():
    sizes = [9, 1, 4, 4, 3, 3, 2]
    shares = [Ranks(rank, 2).share(sizes) for rank in range(2)]
    assert sorted(shares[0] + shares[1]) == list(range(7))
    assert [sum(sizes[i] for i in share) for share in shares] == [13, 13]


def test_a_shard_that_was_cut_short_is_computed_whole():
    records = [
        PlannedRecord(Found(Path(), str(i)), Origin("", [("", 100 - i, 0)]), i < 5 and i != 1) for i in range(32)
    ]
    first, second, *_ = ([int(record.found.name) for record in shard] for shard in shards_to_do(records, 30, 8))
    assert (first, second) == ([1], [4, 5, 6, 7])
