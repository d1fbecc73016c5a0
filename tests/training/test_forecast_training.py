import numpy as np
import pytest
import torch

import physiotorch as pt
from physiotorch.records import simulate_trend
from tests.helpers import events, run, save_record, weights

SMALL = (
    "experiment=forecast",
    "data.simulated=8",
    "data.batch_size=50",
    "model.network.states=3",
    "model.iterations=5",
)


def test_em_logs_checkpoints_and_resumes(fit):
    unbroken = fit("unbroken", *SMALL, "model.restarts=3")
    resumed = fit("resumed", *SMALL, "model.restarts=3", "trainer.max_epochs=3")
    state = torch.load(resumed / "checkpoints/last.ckpt", weights_only=True)["state_dict"]
    assert state["iteration"] == 3
    assert state["model.transition"].equal(weights(resumed / "checkpoints/last.ckpt")["transition"])
    for _ in range(2):  # the second time there is nothing left to do
        fit("resumed", *SMALL, "model.restarts=3")
        torch.testing.assert_close(weights(resumed / "model.pt"), weights(unbroken / "model.pt"), rtol=0, atol=0)

    log = events(unbroken)
    objectives = np.reshape([point.value for point in log.Scalars("em/objective")], (3, 5))
    assert (np.diff(objectives) > 0).all()
    best_loss = torch.load(unbroken / "checkpoints/last.ckpt", weights_only=True)["state_dict"]["best_loss"]
    assert -best_loss == pytest.approx(objectives.max())
    assert len(log.Scalars("likelihood/validation")) == 15
    assert set(log.Tags()["images"]) == {"network/transitions", "network/emissions", "error/by_lead"}


def test_the_published_model_with_another_unit(fit):
    folder = fit(
        "run", "experiment=forecast_published", "data.simulated=20", "model.network.unit_min=5", "model.restarts=1"
    )
    forecast = pt.predict_pressure(simulate_trend(), model=folder / "model.pt", lead=15, lag=30)
    assert (forecast.start_min.item(), forecast.end_min.item()) == (15, 20)
    assert 45 < forecast.map_mmhg.item() < 115


def test_the_search_for_features_and_states(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("physiotorch.evaluation.forecast.STATE_COUNTS", [1, 4])
    monkeypatch.setattr("physiotorch.evaluation.forecast.SELECTION_STATES", 3)
    monkeypatch.setattr("physiotorch.evaluation.forecast.PAPER_AGGREGATES", ["mean", "skew"])
    for seed in range(30):
        save_record(tmp_path, f"r{seed}", simulate_trend(4 * 3600, seed=seed))
    assert run("evaluate", "forecast", tmp_path, "--search") == 0
    printed = capsys.readouterr().out
    assert "mean skew" in printed
    assert "the best is 4" in printed
