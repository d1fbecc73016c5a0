"""A run that was killed under release 0.1.0 goes on with the same command, and its feature cache still serves."""

import copy
import shutil

import pytest
import pytorch_lightning as pl
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from tests.compatibility import program
from tests.compatibility.common import ROUNDING, STORED, assert_answers, load, stored
from tests.compatibility.surface import run

RUNS, MODELS = stored("training"), stored("models")
KILLS = [(name, epoch) for name, own in RUNS.items() for epoch in own["killed_after"]]


@pytest.fixture
def epochs(monkeypatch):
    """The epochs that are trained. Training is seeded, so a run that began again would end at the same weights."""
    begun, fit = [], pl.Trainer.fit

    class Watcher(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            begun.append(trainer.current_epoch)

    def watched(trainer, *args, **options):
        trainer.callbacks.append(Watcher())
        return fit(trainer, *args, **options)

    monkeypatch.setattr(pl.Trainer, "fit", watched)
    return begun


def restore(folder, name, epoch):
    """Lay out what the kill left, and return the run's folder."""
    source, target = STORED / "training" / name, folder / RUNS[name]["folder"]
    (target / "checkpoints").mkdir(parents=True)
    shutil.copyfile(source / f"epoch-{epoch}.ckpt", target / "checkpoints/last.ckpt")
    if (source / "cache").exists():
        shutil.copytree(source / "cache", folder / "runs/cache")
    return target


def weights(folder):
    return load(folder / "model.pt")["physiotorch"]["state"]


def assert_answers_as_unbroken(name, target):
    model = MODELS[f"training/{name}/model.pt"]
    assert_answers(program.with_model(model["task"], target / "model.pt"), model["answers"])


@pytest.mark.parametrize(("name", "epoch"), [kill for kill in KILLS if kill[0] != "alarms"])
def test_a_run_ends_where_the_unbroken_one_did(name, epoch, folder, epochs):
    target = restore(folder, name, epoch)
    assert run(*RUNS[name]["command"]) == 0
    assert epochs == list(range(epoch + 1, RUNS[name]["epochs"]))
    old, new = weights(STORED / "training" / name), weights(target)
    torch.testing.assert_close({key: new[key] for key in old}, old, **ROUNDING)
    assert_answers_as_unbroken(name, target)


def test_an_alarm_run_goes_on_from_its_epoch_and_state(folder, epochs):
    """Its features may change between releases, and with them the weights that it ends at."""
    (epoch,) = RUNS["alarms"]["killed_after"]
    target, steps = restore(folder, "alarms", epoch), []
    old = load(target / "checkpoints/last.ckpt")

    def note(optimizer, args, options):
        parameters = [own.detach().clone() for group in optimizer.param_groups for own in group["params"]]
        steps.append((parameters, copy.deepcopy(list(optimizer.state.values()))))

    def holds(new, old):
        """By value, since new features may add weights anywhere."""
        return torch.isin(*(torch.cat([tensor.flatten() for tensor in own]) for own in (old, new))).all()

    with register_optimizer_step_pre_hook(note):
        assert run(*RUNS["alarms"]["command"]) == 0
    assert epochs == list(range(epoch + 1, RUNS["alarms"]["epochs"]))
    parameters, adam = steps[0]
    assert holds(parameters, [old["state_dict"][f"model.{key}"] for key in ("raw_weights", "bias")])
    for key in ("step", "exp_avg", "exp_avg_sq"):
        assert holds([own[key] for own in adam], [own[key] for own in old["optimizer_states"][0]["state"].values()]), (
            key
        )
    assert_answers_as_unbroken("alarms", target)


@pytest.mark.parametrize(("name", "watched"), [("quality", "records/*"), ("forecast", "**/*.*")])
def test_no_features_are_computed_again(name, watched, folder):
    """The quality run has simulated records, and the forecast run has records on disk."""

    def written():
        return {path: path.stat().st_mtime_ns for path in (folder / "runs/cache").glob(watched)}

    shutil.copytree(STORED / "training" / name / "cache", folder / "runs/cache")
    before = written()
    assert run(*RUNS[name]["command"], "trainer.max_epochs=1") == 0
    assert before
    assert written() == before


def test_training_reads_the_cached_rows(folder):
    """With their labels swapped, the model learns the opposite."""
    shutil.copytree(STORED / "training/quality/cache", folder / "runs/cache")
    for file in (folder / "runs/cache/records").iterdir():
        rows = load(file)
        rows["table"]["label"] = 1 - rows["table"]["label"]
        torch.save(rows, file)
    assert run(*RUNS["quality"]["command"], "model.network.monotone=false", "out=swapped") == 0
    swapped = program.with_model("quality", folder / "swapped/model.pt")["close p_good"]
    usual = torch.tensor(MODELS["training/quality/model.pt"]["answers"]["close p_good"])
    assert swapped[usual > 0.5].max() < 0.5


@pytest.mark.parametrize(("revised", "files"), [("forecast", 8), ("quality", 4)])
def test_a_job_gives_up_its_own_rows_alone(revised, files, folder, monkeypatch):
    examples = stored("settings")[f"train experiment={revised}"]["data.examples._target_"]
    monkeypatch.setattr(f"{examples}.revision", 1000, raising=False)
    shutil.copytree(STORED / "training/forecast/cache", folder / "runs/cache")
    assert run(*RUNS["forecast"]["command"], "trainer.max_epochs=1") == 0
    assert len(list((folder / "runs/cache/records").iterdir())) == files
