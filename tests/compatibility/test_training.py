"""A run that was killed under an earlier release goes on with the same command, and its feature cache still serves."""

import copy
import shutil

import pytest
import pytorch_lightning as pl
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from tests.compatibility.common import ROUNDING, STORED, assert_answers, cases, load, program_of, stored
from tests.compatibility.surface import run

KILLS = [
    (release, name, epoch)
    for release, name in cases("training")
    for epoch in stored(release, "training")[name]["killed_after"]
]
# The features of these runs may change between releases, and with them the weights that they end at.
OPEN_ENDED = [("0.1.0", "alarms"), ("0.2.0", "alarms"), ("0.2.0", "quality"), ("0.2.0", "beats")]
FIRST = STORED / "0.1.0"
FIRST_RUNS = stored("0.1.0", "training")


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


def restore(folder, release, name, epoch):
    """Lay out what the kill left, and return the run's folder."""
    source = STORED / release / "training" / name
    target = folder / stored(release, "training")[name]["folder"]
    (target / "checkpoints").mkdir(parents=True)
    shutil.copyfile(source / f"epoch-{epoch}.ckpt", target / "checkpoints/last.ckpt")
    if (source / "cache").exists():
        shutil.copytree(source / "cache", folder / "runs/cache")
    return target


def weights(folder):
    return load(folder / "model.pt")["physiotorch"]["state"]


def holds(new, old):
    """Whether each number of the tensors `old` is among `new`. By value, since features may add weights anywhere."""
    new_values = torch.cat([tensor.flatten() for tensor in new])
    old_values = torch.cat([tensor.flatten() for tensor in old])
    return torch.isin(old_values, new_values).all()


def assert_answers_as_unbroken(release, name, target):
    model = stored(release, "models")[f"training/{name}/model.pt"]
    answers = program_of(release).with_model(model["task"], target / "model.pt")
    assert_answers(answers, model["answers"])


@pytest.mark.parametrize(("release", "name", "epoch"), [kill for kill in KILLS if kill[:2] not in OPEN_ENDED])
def test_a_run_ends_where_the_unbroken_one_did(release, name, epoch, folder, epochs):
    unbroken = stored(release, "training")[name]
    target = restore(folder, release, name, epoch)
    assert run(*unbroken["command"]) == 0
    assert epochs == list(range(epoch + 1, unbroken["epochs"]))
    old = weights(STORED / release / "training" / name)
    new = weights(target)
    torch.testing.assert_close({key: new[key] for key in old}, old, **ROUNDING)
    assert_answers_as_unbroken(release, name, target)


@pytest.mark.parametrize(("release", "name", "epoch"), [kill for kill in KILLS if kill[:2] in OPEN_ENDED])
def test_a_run_goes_on_from_its_epoch_and_state(release, name, epoch, folder, epochs):
    unbroken = stored(release, "training")[name]
    target = restore(folder, release, name, epoch)
    old = load(target / "checkpoints/last.ckpt")
    steps = []

    def note(optimizer, args, options):
        parameters = [tensor.detach().clone() for group in optimizer.param_groups for tensor in group["params"]]
        steps.append((parameters, copy.deepcopy(list(optimizer.state.values()))))

    with register_optimizer_step_pre_hook(note):
        assert run(*unbroken["command"]) == 0
    assert epochs == list(range(epoch + 1, unbroken["epochs"]))

    parameters, states = steps[0]
    latest = {key: value for key, value in old["state_dict"].items() if key.startswith("model.")}
    assert holds(parameters, [value for key, value in latest.items() if key.endswith(("weight", "weights", "bias"))])
    old_states = old["optimizer_states"][0]["state"].values()
    for key in {key for state in old_states for key in state}:
        new_values = [state[key] for state in states if key in state]
        old_values = [state[key] for state in old_states if key in state]
        assert holds(new_values, old_values), key
    assert_answers_as_unbroken(release, name, target)


@pytest.mark.parametrize("name", ["quality", "forecast"])
def test_a_new_run_succeeds_beside_the_cache_of_0_2_0(name, folder):
    """Whether its rows are read or computed again is the cache's own affair."""
    shutil.copytree(STORED / "0.2.0/training" / name / "cache", folder / "runs/cache")
    assert run(*stored("0.2.0", "training")[name]["command"], "trainer.max_epochs=1", "out=new") == 0
    assert (folder / "new/model.pt").exists()


@pytest.mark.parametrize(("name", "watched"), [("quality", "records/*"), ("forecast", "**/*.*")])
def test_no_features_are_computed_again(name, watched, folder):
    """The quality run has simulated records, and the forecast run has records on disk."""

    def written():
        return {path: path.stat().st_mtime_ns for path in (folder / "runs/cache").glob(watched)}

    shutil.copytree(FIRST / "training" / name / "cache", folder / "runs/cache")
    before = written()
    assert run(*FIRST_RUNS[name]["command"], "trainer.max_epochs=1") == 0
    assert before
    assert written() == before


def test_training_reads_the_cached_rows(folder):
    """With their labels swapped, the model learns the opposite."""
    shutil.copytree(FIRST / "training/quality/cache", folder / "runs/cache")
    for file in (folder / "runs/cache/records").iterdir():
        rows = load(file)
        rows["table"]["label"] = 1 - rows["table"]["label"]
        torch.save(rows, file)
    assert run(*FIRST_RUNS["quality"]["command"], "model.network.monotone=false", "out=swapped") == 0
    swapped = program_of("0.1.0").with_model("quality", folder / "swapped/model.pt")["close p_good"]
    usual = torch.tensor(stored("0.1.0", "models")["training/quality/model.pt"]["answers"]["close p_good"])
    assert swapped[usual > 0.5].max() < 0.5


@pytest.mark.parametrize(("revised", "files"), [("forecast", 8), ("quality", 4)])
def test_a_job_gives_up_its_own_rows_alone(revised, files, folder, monkeypatch):
    examples = stored("0.1.0", "settings")[f"train experiment={revised}"]["data.examples._target_"]
    monkeypatch.setattr(f"{examples}.revision", 1000, raising=False)
    shutil.copytree(FIRST / "training/forecast/cache", folder / "runs/cache")
    assert run(*FIRST_RUNS["forecast"]["command"], "trainer.max_epochs=1") == 0
    assert len(list((folder / "runs/cache/records").iterdir())) == files
