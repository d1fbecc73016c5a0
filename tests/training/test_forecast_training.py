import numpy as np
import pytest
import torch

import physiotorch as pt
from physiotorch.forecast import TemporalNetwork
from physiotorch.models import load_model
from physiotorch.records import simulate_trend
from physiotorch.training.data import RecordData
from physiotorch.training.forecast.examples import ForecastExamples
from physiotorch.training.forecast.module import ForecastTraining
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
    for _ in range(2):  # the second time there is nothing left to do
        fit("resumed", *SMALL, "model.restarts=3")
        torch.testing.assert_close(weights(resumed / "model.pt"), weights(unbroken / "model.pt"), rtol=0, atol=0)

    log = events(unbroken)
    objectives, likelihoods = (
        np.array([[point.value for point in log.Scalars(f"{name}/start_{start}")] for start in (1, 2, 3)])
        for name in ("em/objective", "likelihood/validation")
    )
    assert objectives.shape == likelihoods.shape == (3, 5)
    assert (np.diff(objectives) > 0).all()
    assert set(log.Tags()["images"]) == {"network/transitions", "network/emissions", "error/by_lead"}


@pytest.mark.parametrize("share", [0.25, 0])
def test_the_best_model_is_chosen_by_validation_or_else_by_the_objective(fit, tmp_path, share):
    overfitting = ("model.network.states=12", "model.iterations=12", f"data.validation_share={share}")
    folder = fit("run", *SMALL, *overfitting, "~callbacks.figures")
    log, name = events(folder), "likelihood/validation" if share else "em/objective"
    curves = [[point.value for point in log.Scalars(f"{name}/start_{start}")] for start in (1, 2)]
    module = ForecastTraining.load_from_checkpoint(folder / "checkpoints/last.ckpt")
    assert -module.best_loss == pytest.approx(max(map(max, curves)))
    if share:
        assert max(map(max, curves)) > max(curve[-1] for curve in curves)
        data = RecordData(ForecastExamples(20, "integral"), None, 8, tmp_path / "cache", share, 0.05, None, 0)
        data.setup("validate")
        found = load_model(TemporalNetwork, folder / "model.pt").expect(data.sample("validation")["units"])
        assert found.log_evidence / found.sequences == pytest.approx(-module.best_loss)


def test_the_progress_bar_counts_no_epochs_below_zero(fit, capsys, monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    fit("run", *SMALL, "model.restarts=1", "trainer.enable_progress_bar=true", "~callbacks.figures")
    printed = capsys.readouterr().out
    assert "Epoch 4" in printed
    assert "/-2" not in printed


def test_the_published_model_with_another_unit(fit):
    folder = fit(
        "run", "experiment=forecast_published", "data.simulated=20", "model.network.unit_min=5", "model.restarts=1"
    )
    forecast = pt.predict_pressure(simulate_trend(), model=folder / "model.pt", lead=15, lag=30)
    assert (forecast.start_min.item(), forecast.end_min.item()) == (15, 20)
    assert 45 < forecast.map_mmhg.item() < 115


def test_nothing_is_fitted_in_folds_of_unknown_subjects(tmp_path, capsys):
    for seed in range(6):
        save_record(tmp_path / "ABC"[seed // 2], f"r{seed}", simulate_trend(4 * 3600, seed=seed))
    assert run("evaluate", "forecast", tmp_path, "--cross-validate") == 2
    assert "the subject of A/r0 is unknown" in capsys.readouterr().err
    for subjects in ([], ["--subjects", "folder"]):
        assert run("evaluate", "forecast", tmp_path, *subjects) == 0
        rows = {line.partition(" ")[0] for line in capsys.readouterr().out.splitlines()}
        assert ("model" in rows, "ridge" in rows) == (True, bool(subjects))


def test_the_search_for_features_and_states(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("physiotorch.training.forecast.scores.STATE_COUNTS", [1, 4])
    monkeypatch.setattr("physiotorch.training.forecast.scores.SELECTION_STATES", 3)
    monkeypatch.setattr("physiotorch.training.forecast.scores.PAPER_AGGREGATES", ["mean", "skew"])
    for seed in range(30):
        save_record(tmp_path, f"r{seed}", simulate_trend(4 * 3600, seed=seed))
    assert run("evaluate", "forecast", tmp_path, "--search", "--subjects", "record") == 0
    printed = capsys.readouterr().out
    assert "mean skew" in printed
    assert "the best is 4" in printed
