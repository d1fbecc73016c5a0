import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

from physiotorch.ranks import Ranks, patient_ranks
from physiotorch.records import simulate_trend
from physiotorch.training.cache import FeatureCache
from physiotorch.training.forecast.examples import ForecastExamples
from tests.helpers import kill_when, save_record, start, torchrun, weights

QUIET = ("trainer.enable_progress_bar=false", "~callbacks.figures")
# No rank count divides these batches, and the last one of the forecasts leaves a rank with no row at all.
EXPERIMENTS = {
    "forecast": ("data.simulated=7", "data.batch_size=31", "model.network.states=3", "model.iterations=4"),
    "quality": ("data.simulated=7", "data.batch_size=33", "trainer.max_epochs=3"),
}


@pytest.mark.parametrize(("name", "nodes"), [("forecast", 2), ("quality", 0)])
def test_two_ranks_learn_what_one_process_does(fit, tmp_path, name, nodes):
    settings = (f"experiment={name}", *EXPERIMENTS[name], *QUIET)
    alone = fit("alone", *settings)
    if nodes:
        assert torchrun("train", *settings, "trainer=nodes", "trainer.devices=1", nodes=nodes, cwd=tmp_path) == [0, 0]
    else:
        assert start("train", *settings, "trainer=ddp", "trainer.devices=2", cwd=tmp_path).wait(300) == 0
    (folder,) = (tmp_path / "runs" / name).iterdir()
    assert sorted(path.name for path in folder.iterdir() if "tfevents" not in path.name) == [
        ".hydra",
        ".physiotorch",
        "checkpoints",
        "hparams.yaml",
        "model.pt",
    ]
    tolerance = 1e-9 if name == "forecast" else 2e-3
    torch.testing.assert_close(weights(folder / "model.pt"), weights(alone / "model.pt"), atol=tolerance, rtol=0)


def test_training_that_is_killed_ends_the_same(fit, tmp_path):
    settings = ("experiment=forecast", *EXPERIMENTS["forecast"], "model.restarts=8", *QUIET)
    unbroken, checkpoint = fit("unbroken", *settings), tmp_path / "run/checkpoints/last.ckpt"
    call = ("train", *settings, "out=run", "data.cache=cache")
    kill_when(
        start(*call, cwd=tmp_path),
        lambda: checkpoint.exists() and torch.load(checkpoint, weights_only=True)["epoch"] > 9,
    )
    fit("run", *settings, run_id=torch.load(checkpoint, weights_only=True)["run"]["settings"])
    torch.testing.assert_close(weights(tmp_path / "run/model.pt"), weights(unbroken / "model.pt"), atol=1e-12, rtol=0)


def wait_longer_than_the_limit(rank, store):
    dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=20), world_size=2, rank=rank)
    dist.barrier()
    dist.distributed_c10d._set_pg_timeout(timedelta(seconds=0.2))
    with patient_ranks() as ranks:
        time.sleep(rank)
        ranks.wait()
        assert ranks.from_first(lambda: time.sleep(1) or rank) == 0
    dist.destroy_process_group()


def test_a_rank_waits_for_the_cache_beyond_the_limit_of_ddp(tmp_path):
    ranks = torch.multiprocessing.start_processes(
        wait_longer_than_the_limit, (tmp_path / "store",), nprocs=2, join=False, start_method="fork"
    )
    while not ranks.join(60):
        pass
    assert [process.exitcode for process in ranks.processes] == [0, 0]


def test_ranks_share_the_missing_records_by_size(tmp_path, monkeypatch):
    for name, hours in zip("abcd", (16, 5, 5, 5), strict=True):
        save_record(tmp_path / "ward", name, simulate_trend(hours * 3600))
    monkeypatch.setattr(Ranks, "from_first", lambda self, make: make())
    monkeypatch.setattr(Ranks, "wait", lambda self: None)
    cache = FeatureCache(tmp_path / "cache", ForecastExamples(20, "integral"), [tmp_path / "ward"], 0)
    assert cache.open(Ranks(1, 2), torch.device("cpu")).names == ["b", "c", "d"]


def test_a_sweep_through_submitit(tmp_path):
    settings = ("experiment=forecast", *EXPERIMENTS["forecast"], *QUIET, "hydra/launcher=submitit_local")
    assert start("train", "-m", *settings, cwd=tmp_path).wait(300) == 0
    (model,) = tmp_path.rglob("model.pt")
    assert weights(model)["transition"].shape == (3, 3)
