import re
import shlex
import sys

import pytest
import torch

from physiotorch.models import SHIPPED
from tests.helpers import events, run, weights


@pytest.mark.parametrize(
    ("task", "learnt", "kept"), [("quality", "hidden.weight", "centre"), ("alarms", "raw_weights", "centre")]
)
def test_a_shipped_classifier_is_fine_tuned_with_its_own_scaling(fit_task, task, learnt, kept):
    tuned = weights(fit_task(task, "run", "init=shipped", "model.optimizer.lr=0.001") / "model.pt")
    shipped = weights(SHIPPED / f"{task}.pt")
    assert 0 < (tuned[learnt] - shipped[learnt]).abs().max() < 0.05
    assert tuned[kept].equal(shipped[kept])


def test_em_starts_once_from_the_given_weights(fit_task):
    tuned, afresh = events(fit_task("forecast", "tuned", "init=shipped")), events(fit_task("forecast", "afresh"))
    assert [tag for tag in tuned.Tags()["scalars"] if tag.startswith("em/")] == ["em/objective/start_1"]
    first = [log.Scalars("likelihood/train/start_1")[0].value for log in (tuned, afresh)]
    assert first[0] > first[1]


def test_weights_of_other_settings_are_refused_with_the_remedy(fit_quality, fit_task):
    init = f"init={fit_task('levenberg', 'first') / 'model.pt'}"
    with pytest.raises(ValueError, match=r"model\.pt: the weights are of a network with other settings") as refusal:
        fit_quality("tuned", init)
    remedy = shlex.split(str(refusal.value).partition("; give ")[2])
    assert weights(fit_quality("tuned", init, *remedy) / "model.pt")["hidden.weight"].shape == (2, 6)
    with pytest.raises(ValueError, match="expected a model for alarms, got one for quality"):
        fit_task("alarms", "other", init)


def test_init_has_its_own_run_folder(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["physiotorch"])
    for init in ("null", "shipped", "a.pt"):
        assert run("train", f"init={init}", "--cfg", "job", "--resolve") == 0
    assert len(set(re.findall(r"^out: .*", capsys.readouterr().out, re.MULTILINE))) == 3


@pytest.mark.parametrize("task", ["quality", "forecast"])
def test_resuming_a_finished_run_on_new_records_points_to_init(fit_task, task):
    checkpoint = fit_task(task, "first") / "checkpoints/last.ckpt"
    with pytest.raises(ValueError, match=f"finished run with other records or labels.*init={checkpoint}"):
        fit_task(task, "second", "data.simulated=7", f"resume={checkpoint}")


def test_on_new_records_the_old_best_loss_is_no_mark(fit_quality):
    path = fit_quality("first") / "checkpoints/last.ckpt"
    checkpoint = torch.load(path)
    checkpoint["state_dict"]["_extra_state"]["best_loss"] = 0.0
    torch.save(checkpoint, path)
    second = fit_quality("second", "data.simulated=7", f"resume={path}", "trainer.max_epochs=4")
    assert not weights(second / "model.pt")["output.bias"].equal(weights(path)["output.bias"])
