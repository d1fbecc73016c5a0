"""Machines, settings and labels on which a run could only go wrong."""

import pandas as pd
import pytest
import torch
from pytorch_lightning.accelerators import MPSAccelerator

import physiotorch as pt
from physiotorch.training.run import make_trainer
from tests.helpers import run, save_record


@pytest.mark.parametrize(
    ("task", "setting", "cause"),
    [
        ("quality", "+trainer.precision=bf16-true", "precision must be one of .* got bf16-true"),
        ("forecast", "+trainer.precision=16-true", "precision must be one of"),
        ("levenberg", "+trainer.precision=bf16-mixed", "precision must be one of 32-true, 64-true here"),
        ("quality", "trainer.accelerator=mps", "MPS lacks the float64"),
        ("rules", "init=shipped", "init does not apply"),
    ],
)
def test_a_setting_is_refused_at_the_start(fit_task, tmp_path, task, setting, cause):
    with pytest.raises(ValueError, match=cause):
        fit_task(task, "run", setting)
    assert not (tmp_path / "run/checkpoints").exists()


def test_a_users_model_file_is_not_replaced(fit_quality, tmp_path):
    model = tmp_path / "run/model.pt"
    model.parent.mkdir()
    torch.save({"weight": torch.ones(1)}, model)
    with pytest.raises(ValueError, match="The run would replace it"):
        fit_quality("run", "resume=false")
    pt.quality.QualityNetwork().save(model)
    before = model.read_bytes()
    with pytest.raises(ValueError, match="no checkpoint beside it"):
        fit_quality("run")
    with pytest.raises(ValueError, match="is the `init` of this run"):
        fit_quality("run", f"init={model}", "resume=false")
    assert model.read_bytes() == before


def test_lbfgs_is_refused_on_two_ranks(fit_quality, monkeypatch):
    monkeypatch.setattr("pytorch_lightning.Trainer.world_size", 2)
    with pytest.raises(ValueError, match="LBFGS needs one process"):
        fit_quality("run", "model.optimizer._target_=torch.optim.LBFGS")


@pytest.mark.filterwarnings("ignore:GPU available but not used")
def test_a_mac_computes_on_its_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert make_trainer({"accelerator": "auto"}, tmp_path, [], []).strategy.root_device.type == "cpu"
    with pytest.raises(ValueError, match="MPS lacks the float64"):
        pt.segment(pt.simulate(10).record, device="mps")


@pytest.mark.parametrize(
    ("tasks", "on_a_node", "devices", "nodes", "cause"),
    [
        (1, None, 2, 1, "started 1 tasks, but trainer.devices=2"),
        (2, 2, 1, 1, "started 2 tasks, but trainer.devices=1"),
        (2, None, 2, 1, "Give --ntasks-per-node"),
        (4, 2, 2, 1, "started 4 tasks, but .* trainer.num_nodes=1"),
        (4, 2, 2, 2, None),
    ],
)
def test_slurm_must_start_a_task_for_each_device(tmp_path, monkeypatch, tasks, on_a_node, devices, nodes, cause):
    job = {"NTASKS": tasks, "NTASKS_PER_NODE": on_a_node, "JOB_NAME": "train", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in job.items():
        if value is not None:
            monkeypatch.setenv(f"SLURM_{name}", str(value))
    options = {"accelerator": "cpu", "devices": devices, "num_nodes": nodes}
    if cause is None:
        assert make_trainer(options, tmp_path, [], []).world_size == tasks
    else:
        with pytest.raises(ValueError, match=cause):
            make_trainer(options, tmp_path, [], [])


@pytest.mark.parametrize(
    ("start_s", "end_s", "cause"),
    [
        (18_000, 36_000, r"artifacts\.csv: the mark from 18000 to 36000 s lies outside the record 0, which lasts 30 s"),
        (0, 31, r"ward: the \d+ rows to train on are of one class: none is 'good'"),
    ],
)
def test_labels_that_teach_nothing_are_refused(fit, tmp_path, start_s, end_s, cause):
    for name in "012":
        save_record(tmp_path / "ward", name, pt.simulate(30).record.only("ppg"))
    pd.DataFrame({"record": list("012"), "start_s": start_s, "end_s": end_s}).to_csv(tmp_path / "ward/artifacts.csv")
    with pytest.raises(ValueError, match=cause):
        fit("run", "experiment=quality", f"data.path={tmp_path / 'ward'}", "data.subjects=record")


def test_an_interrupted_run_says_how_to_go_on(tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("physiotorch.training.module.Trainable.training_step", interrupt)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # Lightning would ignore Ctrl-C from then on
    monkeypatch.setattr("logging.root.handlers", [])  # Hydra replaces them
    with pytest.raises(SystemExit, match="130"):
        run("train", "experiment=quality", "data.simulated=6", "trainer=cpu")
    assert "same command again" in capsys.readouterr().err
