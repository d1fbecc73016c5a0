"""The modules under Lightning's own callbacks, loggers, verbs and options."""

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from torch.optim.optimizer import register_optimizer_step_pre_hook

from physiotorch.files import conf_folder
from physiotorch.training.quality.module import QualityTraining
from physiotorch.training.run import NEEDLESS_ADVICE
from tests.helpers import events, weights

TASKS = ["quality", "levenberg", "forecast", "alarms", "rules"]
OWN_TRAINER = pytest.mark.filterwarnings(f"ignore:{NEEDLESS_ADVICE}", "ignore:Couldn't infer the batch indices")
OVERFITTING = ("model.optimizer.lr=0.3", "trainer.max_epochs=60")


def curve(folder, tag):
    return {point.step: point.value for point in events(folder).Scalars(tag)}


@OWN_TRAINER
@pytest.mark.parametrize("task", TASKS)
def test_a_users_own_trainer_runs_all_four_verbs(task, small, tmp_path):
    with initialize_config_dir(str(conf_folder()), version_base="1.3"):
        cfg = compose("train", small[task])
    module, data = (instantiate(cfg[key], _convert_="all") for key in ("model", "data"))
    saver, stopper = ModelCheckpoint(tmp_path, monitor="loss/validation"), EarlyStopping("loss/validation")
    options = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=3, callbacks=[saver, stopper], **options)
    trainer.fit(module, data)
    assert stopper.best_score == saver.best_model_score == module.best_loss

    arguments = {"optimizer": module.make_optimizer} if task == "levenberg" else {}  # it decides the loss
    loaded = type(module).load_from_checkpoint(saver.best_model_path, **arguments)
    torch.testing.assert_close(loaded.model.state_dict(), module.best.state_dict())
    assert loaded.hparams == module.hparams
    (scores,) = pl.Trainer(**options).validate(loaded, data, verbose=False)
    assert scores["loss/validation"] == pytest.approx(module.best_loss)
    assert "loss/test" in trainer.test(module, data, ckpt_path="best", verbose=False)[0]
    records = torch.cat([batch["record"] for batch in trainer.predict(module, data)])
    assert records.bincount().tolist() == data.table.counts.tolist()


@OWN_TRAINER
def test_the_example_of_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (conf_folder().parent / "docs/training.md").read_text()
    exec(page.partition("```python")[2].partition("```")[0], {})
    assert "hidden.weight" in weights(tmp_path / "model.pt")


def test_a_stock_checkpoint_callback_saves_the_model_of_its_epoch(fit_quality, tmp_path):
    saver = f"{{_target_: pytorch_lightning.callbacks.ModelCheckpoint, dirpath: {tmp_path / 'all'}, save_top_k: -1}}"
    folder = fit_quality("run", *OVERFITTING, "model.patience=2", f"+callbacks.all={saver}")
    *_, best, _, last = sorted((tmp_path / "all").iterdir(), key=lambda path: torch.load(path)["epoch"])
    for path in (folder / "model.pt", folder / "checkpoints/last.ckpt"):
        torch.testing.assert_close(weights(path), weights(best))
    assert not weights(last)["output.bias"].equal(weights(best)["output.bias"])


def test_patience_counts_epochs_when_validation_is_rarer(fit_quality):
    settings = (*OVERFITTING, "model.patience=4", "+trainer.check_val_every_n_epoch=2")
    folder = fit_quality("run", *settings)
    losses = curve(folder, "loss/validation")
    best_epoch = min(losses, key=losses.get)
    assert max(curve(folder, "loss/train")) == best_epoch + 4

    resumed = fit_quality("resumed", *settings, f"trainer.max_epochs={best_epoch + 1}")
    torch.testing.assert_close(weights(folder / "model.pt"), weights(resumed / "model.pt"), rtol=0, atol=0)
    for epochs in (best_epoch + 4, 60, 60):  # the last time, it has stopped for good
        fit_quality("resumed", *settings, f"trainer.max_epochs={epochs}")
    assert curve(resumed, "loss/train") == curve(folder, "loss/train")


def test_without_patience_a_run_takes_all_its_epochs(fit_quality):
    folder = fit_quality("run", *OVERFITTING, "trainer.max_epochs=15", "model.patience=null")
    assert len(curve(folder, "loss/train")) == 15


def test_a_limit_of_time_does_not_end_a_run_for_good(fit_quality):
    fit_quality("run", "+trainer.max_time={seconds: 0.001}")
    with pytest.warns(UserWarning, match="Timer"):
        assert max(curve(fit_quality("run"), "loss/train")) == 2


def test_gradients_are_clipped(fit_quality):
    norms = []

    def note(optimizer, arguments, options):
        closure = options["closure"]

        def noting():
            loss = closure()
            norms.append(torch.nn.utils.get_total_norm([weight.grad for weight in optimizer.param_groups[0]["params"]]))
            return loss

        return arguments, {"closure": noting}

    with register_optimizer_step_pre_hook(note):
        fit_quality("run", "+trainer.gradient_clip_val=0.001")
    assert max(norms) == pytest.approx(0.001, rel=0.01)


def test_other_loggers(fit_quality):
    folder = fit_quality("csv", "logger=csv")
    table = pd.read_csv(folder / "csv/version_0/metrics.csv")
    assert table[["loss/train", "loss/validation", "final/validation_accuracy"]].count().tolist() == [3, 3, 1]
    assert not list(folder.rglob("*tfevents*"))
    for name, setting in {"none": "~logger", "off": "+trainer.logger=false"}.items():
        assert {path.name for path in fit_quality(name, setting).glob("[!.]*")} == {"checkpoints", "model.pt"}


def test_hparams_declare_no_columns_that_would_hide_those_of_other_tasks(fit_quality):
    folder = fit_quality("run", "logger=[tensorboard,csv]")
    assert list(events(folder).PluginTagToContent("hparams")) == ["_hparams_/session_start_info"]
    assert "model.network.hidden: 16" in (folder / "hparams.yaml").read_text()


@pytest.mark.parametrize(
    ("task", "precision"),
    [(task, "64-true") for task in TASKS] + [(task, "bf16-mixed") for task in ("quality", "forecast", "alarms")],
)
def test_another_precision_learns_much_the_same(fit_task, task, precision):
    usual, other = fit_task(task, "usual"), fit_task(task, "other", f"+trainer.precision={precision}")
    torch.testing.assert_close(weights(other / "model.pt"), weights(usual / "model.pt"), rtol=0.05, atol=0.1)


def test_lbfgs_lowers_the_loss(fit_quality):
    lbfgs = ("model.optimizer._target_=torch.optim.LBFGS", "model.optimizer.lr=0.1", "data.batch_size=null")
    losses = curve(fit_quality("run", *lbfgs, "model.network.monotone=false"), "loss/train")
    assert losses[2] < 0.8 * losses[0]


def test_a_run_that_diverges_writes_no_model(fit_quality, tmp_path):
    with pytest.raises(ValueError, match=r"model\.pt was not written: the loss is NaN"):
        fit_quality("run", "model.optimizer.lr=inf")
    assert not (tmp_path / "run/model.pt").exists()


def test_load_from_checkpoint_opens_that_of_release_0_1_0():
    path = conf_folder().parent / "tests/compatibility/stored/0.1.0/training/quality/epoch-8.ckpt"
    module, old = QualityTraining.load_from_checkpoint(path), torch.load(path)["state_dict"]
    assert module.model.output.bias == old["model.output.bias"]
    assert module.best.output.bias == old["best.output.bias"]
