"""Runs that end early, and runs that meet in one folder."""

import os
import resource
import signal
import subprocess

import pytest
import pytorch_lightning as pl
import torch

from physiotorch.files import holding
from physiotorch.training.checkpoints import LAST_CHECKPOINT
from tests.helpers import ROOT, contents, start, weights

BATCHES = {"quality": "data.batch_size=16", "forecast": "data.batch_size=8"}


class Steps(pl.Callback):
    """Notes the epoch and the batch of each step. At one of them, it sends SIGTERM or uses up the time."""

    taken: list[tuple[int, int]] = []  # noqa: RUF012

    def __init__(self, stop_at=(), by="sigterm", rank=0):
        self.stop_at, self.by, self.rank = tuple(stop_at), by, rank
        self.taken.clear()

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.taken.append((trainer.current_epoch, index))
        if self.taken[-1] == self.stop_at and trainer.global_rank == self.rank:
            if self.by == "time":
                trainer.should_stop = True
            else:
                (os.killpg if self.by == "group" else os.kill)(os.getpid(), signal.SIGTERM)


class FullDisk(pl.Callback):
    """From the second epoch on, no file may grow beyond `size` bytes."""

    def __init__(self, size):
        self.size = size

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (self.size, self.size))


def watch(options=""):
    return f"+callbacks.steps={{_target_: {__name__}.Steps{options}}}"


def command(*settings, cwd):
    """The exit status and the errors of a run in a process of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT))
        patch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # under a limit on the size of files, Python would leave it cut
        process = start("train", "trainer=cpu", "out=run", *settings, cwd=cwd, stderr=subprocess.PIPE, text=True)
    _, errors = process.communicate(timeout=300)
    return process.returncode, errors


@pytest.mark.parametrize("task", BATCHES)
@pytest.mark.parametrize("epoch", [0, 1])
@pytest.mark.parametrize("by", ["sigterm", "time"])
def test_an_epoch_that_is_cut_short_is_trained_again(fit_task, tmp_path, capsys, task, epoch, by):
    unbroken = fit_task(task, "unbroken", BATCHES[task], watch())
    planned = Steps.taken.copy()
    stop = watch(f", stop_at: [{epoch}, 1], by: {by}")
    if by == "time":
        fit_task(task, "run", BATCHES[task], stop)
    else:
        with pytest.raises(SystemExit, match="143"):
            fit_task(task, "run", BATCHES[task], stop)
    assert Steps.taken[-1] == (epoch, 1)
    assert f"resumes at the start of epoch {epoch + 1}" in capsys.readouterr().err
    if (task, epoch) == ("quality", 0):
        assert torch.load(tmp_path / "run" / LAST_CHECKPOINT)["optimizer_states"][0]["state"][0]["step"] == 2

    resumed = fit_task(task, "run", BATCHES[task], watch())
    assert Steps.taken == planned[planned.index((epoch, 0)) :]
    if epoch:
        torch.testing.assert_close(weights(resumed / "model.pt"), weights(unbroken / "model.pt"), rtol=0, atol=0)


def test_sigterm_to_one_rank_stops_all(small, tmp_path):
    two = "trainer=ddp", "trainer.devices=2", BATCHES["quality"]
    status, errors = command(*small["quality"], *two, watch(", stop_at: [0, 1], rank: 1"), cwd=tmp_path)
    assert (status, errors.count("start of epoch 1"), "Traceback" in errors) == (143, 1, False)
    assert (tmp_path / "run" / LAST_CHECKPOINT).exists()


def test_sigterm_may_reach_the_workers_too(fit, tmp_path):
    settings = "experiment=windows", "data.simulated=8", "data.batch_size=4", "trainer.max_epochs=1", "data.cache=cache"
    status, errors = command(*settings, "data.workers=1", watch(", stop_at: [0, 1], by: group"), cwd=tmp_path)
    assert (status, "Traceback" in errors) == (143, False), errors
    run_id = torch.load(tmp_path / "run" / LAST_CHECKPOINT)["run"]["settings"]
    fit("run", *settings[:-1], "~callbacks.figures", watch(), run_id=run_id)
    assert Steps.taken == [(0, batch) for batch in range(12)]


@pytest.mark.parametrize("size", [100, 5000], ids=["the log", "the checkpoint"])
def test_a_full_disk_is_one_message_and_keeps_the_checkpoint(small, tmp_path, size):
    full = f"+callbacks.disk={{_target_: {__name__}.FullDisk, size: {size}}}"
    status, errors = command(*small["quality"], full, cwd=tmp_path)
    assert (status, errors.count("File too large"), "Traceback" in errors) == (2, 1, False), errors
    assert [torch.load(path)["epoch"] for path in (tmp_path / "run/checkpoints").iterdir()] == [0]


def test_under_slurm_a_fresh_run_ignores_lightnings_own_checkpoint(fit_quality, monkeypatch):
    folder = fit_quality("run")
    (folder / "hpc_ckpt_1.ckpt").write_bytes((folder / LAST_CHECKPOINT).read_bytes())
    for name, value in {"NTASKS": 1, "JOB_NAME": "train", "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    fit_quality("run", "resume=false", watch())
    assert Steps.taken[0] == (0, 0)


def test_another_run_is_refused_or_sets_the_earlier_one_aside(fit_quality):
    folder = fit_quality("run")
    before = contents(folder)
    with pytest.raises(ValueError, match="other settings"):
        fit_quality("run", "seed=1", run_id="other")
    assert contents(folder) == before

    fit_quality("run", "seed=1", "resume=false", run_id="other")
    assert contents(folder / "earlier/1") == {name: data for name, data in before.items() if "lock" not in name}
    assert (folder / "model.pt").read_bytes() != before["model.pt"]
    assert "seed: 1" in (folder / "hparams.yaml").read_text()
    fit_quality("run", "seed=1", run_id="other")
    assert not (folder / "earlier/2").exists()


def test_two_runs_cannot_share_a_folder(fit_quality, tmp_path):
    with holding(tmp_path / "run"), pytest.raises(BlockingIOError, match="another call"):
        fit_quality("run")
    assert (fit_quality("run") / "model.pt").exists()
