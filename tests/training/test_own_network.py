"""The contract of docs/training.md for a user's own network, and for a new task."""

import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_dir

import physiotorch as pt
from examples.own_network import DeepQuality
from physiotorch.files import conf_folder
from physiotorch.models import load_model
from physiotorch.training.quality.module import QualityTraining
from physiotorch.training.run import train
from tests.helpers import events, run, save_record, weights
from tests.training.line_task import Line

CLASS = "examples.own_network.DeepQuality"
OWN = (f"model.network._target_={CLASS}", "+model.network.dropout=0.2")


def test_the_example_trains_resumes_and_reloads_as_itself(fit_quality, tmp_path):
    path = fit_quality("unbroken", *OWN) / "model.pt"
    fit_quality("resumed", *OWN, "trainer.max_epochs=1")
    checkpoint = fit_quality("resumed", *OWN) / "checkpoints/last.ckpt"
    torch.testing.assert_close(weights(checkpoint), weights(path), rtol=0, atol=0)

    record = save_record(tmp_path, "bed", pt.simulate(30).record.only("ppg"))
    with pytest.raises(ValueError, match=f"give {path}::{CLASS}"):
        pt.assess(pt.read(record), model=path)
    with pytest.raises(ValueError, match=f"model.network._target_={CLASS}"):
        fit_quality("stock", f"init={path}")
    network = QualityTraining.load_from_checkpoint(checkpoint, network=DeepQuality()).best
    assert run("score", record, "--out", tmp_path / "out", "--model", f"{path}::{CLASS}") == 0
    expected = pt.assess(pt.read(record), model=network).p_good[0].tolist()
    assert pd.read_csv(tmp_path / "out/bed.windows.csv").p_good.tolist() == pytest.approx(expected, abs=1e-4)


def test_a_plain_module_is_refused_with_the_remedy(fit_quality):
    with pytest.raises(Exception, match=r"must be a subclass of physiotorch\.quality\.network\.QualityNetwork"):
        fit_quality("run", "model.network._target_=torch.nn.Identity")


def test_a_new_task_needs_only_the_protocol(tmp_path):
    def fit(name, epochs):
        with initialize_config_dir(str(conf_folder()), version_base="1.3"):
            cfg = compose("train", ["trainer=cpu", "+trainer.precision=bf16-mixed", f"trainer.max_epochs={epochs}"])
        cfg.data = {"_target_": "tests.training.line_task.Points"}
        cfg.model = {"_target_": "tests.training.line_task.LineTraining"}
        train(cfg, tmp_path / name, "line")
        return tmp_path / name

    unbroken = fit("unbroken", 10)
    fit("resumed", 4)
    resumed = load_model(Line, fit("resumed", 10) / "model.pt")
    torch.testing.assert_close(resumed.state_dict(), weights(unbroken / "model.pt"), rtol=0, atol=0)
    assert events(unbroken).Scalars("final/validation_error")[0].value < 0.2
