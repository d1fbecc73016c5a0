"""A run that was killed under an earlier release goes on from its checkpoint."""

import copy
import shutil
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from tests.compatibility.common import (
    ROUNDING,
    STORED,
    assert_answers,
    assert_decisions,
    cases,
    load,
    run,
    stored,
)
from tests.compatibility.questions import patient, with_model

KILLS = [
    (release, name, epoch)
    for release, name in cases("training")
    for epoch in stored(release, "training")[name]["killed_after"]
    if epoch + 1 < stored(release, "training")[name]["epochs"]
]
# The features of these runs may change between releases, and with them the weights that they end at.
OPEN_ENDED = ("alarms", "quality", "beats")
HALF_A_QRS_S = 0.05  # a wave that the record's end cuts off sooner than this may or may not be a beat


@pytest.fixture
def epochs(monkeypatch):
    """The epochs that are trained. Training is seeded, so a run that began again would end at the same weights."""
    begun, fit = [], pl.Trainer.fit

    class Watcher(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            begun.append(trainer.current_epoch)

    def watched(trainer, *args, **options):
        if "rhythm" not in Path(trainer.default_root_dir).parts:  # the second network is a new run of its own
            trainer.callbacks.append(Watcher())
        return fit(trainer, *args, **options)

    monkeypatch.setattr(pl.Trainer, "fit", watched)
    return begun


def command_of(release, name):
    """With the upgrade steps of the changelog."""
    old = stored(release, "training")[name]
    folder = old["folder"]
    return *old["command"], "data.subjects=record", f"out={folder}", f"resume={folder}/checkpoints/last.ckpt"


def restore(folder, release, name, epoch):
    """Lay out what the kill left, and return the run's folder."""
    source = STORED / release / "training" / name
    target = folder / stored(release, "training")[name]["folder"]
    (target / "checkpoints").mkdir(parents=True)
    shutil.copyfile(source / f"epoch-{epoch}.ckpt", target / "checkpoints/last.ckpt")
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
    answers = with_model(release, model["task"], target / "model.pt")
    if name == "quality":  # its rows are computed again, so it need not end at the same weights
        (p_good,), (expected,) = answers.values(), model["answers"].values()
        assert_decisions(p_good, expected, name)
    elif name == "beats":  # nor need this one, whose augmentation has grown
        last_s = patient().duration_s - HALF_A_QRS_S
        assert_answers({"beats": [time for time in answers["beats"].tolist() if time < last_s]}, model["answers"])
    else:
        assert_answers(answers, model["answers"])


@pytest.mark.parametrize(("release", "name", "epoch"), [kill for kill in KILLS if kill[1] not in OPEN_ENDED])
def test_a_run_ends_where_the_unbroken_one_did(release, name, epoch, folder, epochs):
    unbroken = stored(release, "training")[name]
    target = restore(folder, release, name, epoch)
    by_objective = ["+trainer.limit_val_batches=0"] if release == "0.1.0" else []  # as it chose its best model
    assert run(*command_of(release, name), *by_objective) == 0
    assert epochs == list(range(epoch + 1, unbroken["epochs"]))
    old = weights(STORED / release / "training" / name)
    new = weights(target)
    torch.testing.assert_close({key: new[key] for key in old}, old, **ROUNDING)
    assert_answers_as_unbroken(release, name, target)


@pytest.mark.parametrize(("release", "name", "epoch"), [kill for kill in KILLS if kill[1] in OPEN_ENDED])
def test_a_run_goes_on_from_its_epoch_and_state(release, name, epoch, folder, epochs):
    unbroken = stored(release, "training")[name]
    target = restore(folder, release, name, epoch)
    old = load(target / "checkpoints/last.ckpt")
    steps = []

    def note(optimizer, args, options):
        parameters = [tensor.detach().clone() for group in optimizer.param_groups for tensor in group["params"]]
        steps.append((parameters, copy.deepcopy(list(optimizer.state.values()))))

    with register_optimizer_step_pre_hook(note):
        assert run(*command_of(release, name)) == 0
    assert epochs == list(range(epoch + 1, epochs[-1] + 1))
    assert epochs[-1] == unbroken["epochs"] - 1 or load(target / "checkpoints/last.ckpt")["finished"]

    parameters, states = steps[0]
    latest = {key: value for key, value in old["state_dict"].items() if key.startswith("model.")}
    assert holds(parameters, [value for key, value in latest.items() if key.endswith(("weight", "weights", "bias"))])
    old_states = old["optimizer_states"][0]["state"].values()
    for key in {key for state in old_states for key in state}:
        new_values = [state[key] for state in states if key in state]
        old_values = [state[key] for state in old_states if key in state]
        assert holds(new_values, old_values), key
    assert_answers_as_unbroken(release, name, target)
