import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import physiotorch as pt
from physiotorch.records import corrupt
from physiotorch.training.cache import FeatureCache
from tests.helpers import events, run, save_record, weights

SMALL = ("experiment=quality", "data.simulated=8", "data.batch_size=32")


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ward")
    for i in range(6):
        record = corrupt(pt.simulate(60, seed=i).record.only("ppg"), "PLETH", "low_frequency", 18, 36, seed=i)
        save_record(folder, f"0{i}", record, [f"subject: {i}"])
    pd.DataFrame({"record": [f"0{i}" for i in range(6)], "start_s": 18, "end_s": 36}).to_csv(folder / "artifacts.csv")
    (folder / "broken.hea").write_text("nonsense")
    return folder


def test_train_inspect_resume_and_score(fit, tmp_path, ward, monkeypatch):
    unbroken = fit("unbroken", *SMALL, "trainer.max_epochs=6")
    monkeypatch.delattr(FeatureCache, "_compute")  # from here on the cache must serve
    fit("resumed", *SMALL, "trainer.max_epochs=3")
    resumed = fit("resumed", *SMALL, "trainer.max_epochs=6")
    torch.testing.assert_close(weights(resumed / "model.pt"), weights(unbroken / "model.pt"), rtol=0, atol=0)

    log = events(resumed)
    losses = log.Scalars("loss/train")
    assert [loss.step for loss in losses] == list(range(6))
    assert losses[-1].value < losses[0].value
    assert {f"validation/{name}" for name in ("accuracy", "sensitivity", "specificity")} <= set(log.Tags()["scalars"])
    assert set(log.Tags()["images"]) > {"curves/roc", "curves/precision_recall", "curves/confusion", "worst_windows/1"}
    assert b"model.network.hidden" in log.PluginTagToContent("hparams")["_hparams_/session_start_info"]

    checkpoint = resumed / "checkpoints/last.ckpt"
    assert run("score", ward / "00", "--out", tmp_path / "out", "--model", checkpoint) == 0
    expected = pt.assess(pt.read(ward / "00"), model=resumed / "model.pt").p_good[0]
    assert pd.read_csv(tmp_path / "out/00.windows.csv").p_good.tolist() == pytest.approx(expected.tolist(), abs=1e-4)
    with pytest.raises(ValueError, match="other settings and records or labels"):
        fit("resumed", *SMALL, "data.simulated=9", run_id="another")


def test_levenberg_marquardt_on_a_users_folder(fit, ward, capsys):
    folder = fit("run", "experiment=quality_four_inputs", f"data.path={ward}")
    assert "left out: " in capsys.readouterr().err
    assert len(events(folder).Scalars("loss/train")) < 200
    good = pt.assess(pt.read(ward / "00"), model=folder / "model.pt").p_good[0] > 0.5
    assert good.tolist() == [True] * 3 + [False] * 3 + [True] * 4


def test_the_default_settings_learn_from_a_small_set(fit, data, capsys):
    """Eight runners give fewer windows than one batch, so the whole run has only 50 steps."""
    fit("run", "experiment=quality", f"data.path={data / 'troika'}", "~callbacks.figures")
    scores = dict(line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("validation_"))
    assert float(scores["validation_auroc"]) >= 0.9


def test_a_sweep_through_joblib(tmp_path):
    script = Path(__file__).parents[2] / "train.py"
    call = [sys.executable, script, "experiment=quality_leave_one_out", "data.simulated=4", "trainer.max_epochs=1"]
    subprocess.run(
        [*call, "~callbacks.figures", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    models = [torch.load(path, weights_only=True)["physiotorch"] for path in tmp_path.rglob("model.pt")]
    assert len({tuple(model["settings"]["inputs"]) for model in models}) == 6


def test_cross_validation(ward, capsys, monkeypatch):
    monkeypatch.setattr("physiotorch.training.quality.scores.HIDDEN_SIZES", [2])
    assert run("evaluate", "quality", ward, "--cross-validate") == 1
    rows = capsys.readouterr().out.splitlines()[1:]
    assert len(rows) == 4
    assert [float(row.split()[-7]) > 75 for row in rows] == [True] * 4
