import re
import subprocess
import sys

import pandas as pd
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score, r2_score, roc_auc_score

import physiotorch as pt
from physiotorch.records import corrupt
from physiotorch.training.windows.module import WindowTraining
from physiotorch.windows import WindowNetwork
from tests.helpers import contents, events, run, save_record, start, weights

RHYTHMS = {"=slow": 50, "AF": 80, "fast": 130}
QUIET = ("~callbacks.figures", "trainer.max_epochs=2")


class Spectrum(WindowNetwork):
    def build(self):
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(round(self.length_s * self.fs), self.outputs))


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Fifteen patients with two records each, and the settings that train on them."""
    folder = tmp_path_factory.mktemp("cohort")
    rows = []
    for seed in range(30):
        rhythm = list(RHYTHMS)[seed // 2 % 3]
        pressure = 60 + 3 * (seed // 2)
        options = {"heart_rate": RHYTHMS[rhythm], "irregular": rhythm == "AF", "mean_pressure": pressure}
        save_record(folder / "records", f"r{seed}", pt.simulate(40, fs=125, seed=seed, **options).record)
        rows.append({"record": f"r{seed}", "subject": f"s{seed // 2}", "rhythm": rhythm, "pressure": pressure})
    table = pd.DataFrame(rows)
    table.to_csv(folder / "subjects.csv")
    table["af"] = (table.rhythm == "AF").astype(int)
    for name in ("rhythm", "pressure", "af"):
        table[["subject"]].assign(label=table[name]).to_csv(folder / f"{name}.csv")
    return folder


def settings(cohort, labels):
    given = {"path": "records", "subjects": "subjects.csv", "labels": f"{labels}.csv", "cache": "cache"}
    return "experiment=windows", "data.batch_size=8", *(f"data.{key}={cohort / name}" for key, name in given.items())


def printed(capsys):
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("test_")]
    return {name: float(value) for name, value in lines}


def test_a_classifier_is_trained_tested_and_applied(fit, cohort, tmp_path, capsys):
    folder = fit("run", *settings(cohort, "rhythm"), "trainer.max_epochs=10")
    scores = printed(capsys)
    tested = pd.read_csv(folder / "test_windows.csv")
    assert scores["test_window_auroc"] > 0.9
    assert scores["test_window_balanced_accuracy"] == pytest.approx(
        balanced_accuracy_score(tested.label, tested.prediction), abs=1e-4
    )
    by_subject = pd.read_csv(folder / "test_subjects.csv")
    assert (sorted(by_subject.label), by_subject.windows.tolist()) == (["'=slow", "AF", "fast"], [8] * 3)
    assert scores["test_subject_accuracy"] == pytest.approx(
        (by_subject.label == by_subject.prediction).mean(), abs=1e-4
    )
    assert {"curves/confusion", "worst_windows/1"} <= set(events(folder).Tags()["images"])

    save_record(tmp_path / "new", "flat", corrupt(pt.simulate(30).record, "II", "interruption", 12, 18))
    save_record(tmp_path / "new", "finger", pt.simulate(30).record.only("ppg"))
    assert run("predict", cohort / "records", tmp_path / "new", "--model", folder / "model.pt", "--out", tmp_path) == 1
    results = pt.read_results(tmp_path)
    applied = tested.merge(results.predictions(), on=["record", "start_s"])
    assert len(applied) == len(tested)
    assert (applied.p_AF_x - applied.p_AF_y).abs().max() < 1e-3
    assert set(results.predictions().prediction) == {*RHYTHMS, ""}
    assert results.predictions("flat").p_AF.isna().tolist() == [False, True, False]
    assert "lacks the model's channels ['ecg']" in results.summary.set_index("record").message["finger"]


def test_a_regressor_learns_the_level_of_a_pressure(fit, cohort, capsys):
    options = (
        "data.channels=[abp]",
        "model.network.features=scratch",
        "trainer.max_epochs=15",
        "model.optimizer.lr=0.01",
    )
    folder = fit("run", *settings(cohort, "pressure"), *options)
    tested = pd.read_csv(folder / "test_windows.csv")
    scores = printed(capsys)
    assert scores["test_window_r2"] == pytest.approx(r2_score(tested.label, tested.prediction), abs=1e-3)
    assert scores["test_subject_mae"] < 7  # the mean of all would be wrong by 11 mmHg
    assert "curves/predicted_against_labelled" in events(folder).Tags()["images"]


def test_ones_own_network_on_labels_of_0_and_1(fit, cohort, capsys):
    folder = fit("run", *settings(cohort, "af"), *QUIET, f"model.network._target_={__name__}.Spectrum")
    tested = pd.read_csv(folder / "test_windows.csv")
    assert printed(capsys)["test_window_auroc"] == pytest.approx(roc_auc_score(tested.label, tested.p_1), abs=0.01)
    predicted = pt.predict_windows(pt.simulate(20).record, f"{folder}/model.pt::{__name__}.Spectrum", stride_s=5)
    assert predicted.start_s.tolist() == [0, 5, 10]


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
@pytest.mark.parametrize("workers", [0, 1])
def test_a_resumed_run_equals_an_unbroken_one(fit, cohort, workers, monkeypatch):
    given = *settings(cohort, "af"), *QUIET, "model.network.features=scratch", f"data.workers={workers}"
    unbroken = fit("unbroken", *given)
    with monkeypatch.context() as early:
        early.setattr(WindowTraining, "on_validation_end", lambda self: setattr(self.trainer, "should_stop", True))
        broken = fit("broken", *given)
    assert torch.load(broken / "checkpoints/last.ckpt")["epoch"] == 0
    fit("broken", *given)
    latest = [torch.load(folder / "checkpoints/last.ckpt")["state_dict"] for folder in (broken, unbroken)]
    torch.testing.assert_close(*({k: v for k, v in state.items() if k.startswith("model.")} for state in latest))


def test_two_ranks_in_mixed_precision_with_a_log_of_progress(cohort, tmp_path):
    several = "trainer=ddp", "trainer.devices=2", "+trainer.precision=bf16-mixed", "data.channels=[ecg,ppg]", "out=run"
    process = start("train", *settings(cohort, "af"), *QUIET, *several, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
    log, _ = process.communicate(timeout=300)
    assert process.returncode == 0
    assert log.count("epoch 1 of 2, batch 9 of 9, loss/validation") == 1
    assert len(pd.read_csv(tmp_path / "run/test_windows.csv")) == 24
    assert all(weight.isfinite().all() for weight in weights(tmp_path / "run/model.pt").values())


@pytest.mark.parametrize(
    ("overrides", "cause"), [(["data.labels=null"], "give both"), (["data.channels=[Resp]"], "features=scratch")]
)
def test_wrong_settings_are_named(fit, cohort, overrides, cause):
    with pytest.raises(Exception, match=cause):
        fit("run", *settings(cohort, "af"), *overrides)


def test_patients_folders_are_held_out_only_on_the_users_word(fit, tmp_path):
    names = [f"{patient}/day{day}" for patient in "ABCDEF" for day in range(2)]
    for name in names:
        save_record(tmp_path / "ward" / name[0], name[2:], pt.simulate(10).record.only("ecg"), ["Name: Ann Smith"])
    pd.DataFrame({"record": names, "label": [0] * 6 + [1] * 6}).to_csv(tmp_path / "labels.csv")
    given = "experiment=windows", f"data.path=[{tmp_path / 'ward'}]", f"data.labels={tmp_path / 'labels.csv'}"
    with pytest.raises(ValueError, match="the subject of A/day0 is unknown"):
        fit("run", *given)
    assert len(list(tmp_path.glob("cache/windows/*.bin"))) == 1

    folder = fit("run", *given, "data.subjects=folder", "trainer.max_epochs=1", "logger=[tensorboard,csv]")
    assert pd.read_csv(folder / "test_subjects.csv").windows.tolist() == [2]
    written = contents(folder) | contents(tmp_path / "cache")
    assert [name for name, data in written.items() if str(tmp_path).encode() in data] == [".hydra/config.yaml"]
    assert not any(b"Smith" in data for data in written.values())


def test_a_subject_of_two_sources_is_on_one_side(fit, tmp_path, capsys):
    for source, subjects in {"north": "abcd", "south": "ABCDEFGH"}.items():
        for i, subject in enumerate(reversed(subjects)):
            save_record(tmp_path / "in" / source, f"r{i}", pt.simulate(12).record, [f"subject: {subject}"])
    given = "experiment=beats", f"data.path={tmp_path / 'in'}", "data.rule_labels=true", "data.validation_share=0.5"
    fit("run", *given, "data.sources={north: 1, south: 1}", "trainer.max_epochs=0", "rhythm=null")
    north, south = (set(names.lower().split()) for names in re.findall(r"subjects \((.*)\)", capsys.readouterr().out))
    assert north == south & set("abcd")


PROGRAM = """
import sys, torch, physiotorch as pt
data = pt.WindowDataModule(sys.argv[1], ["ecg"], labels=sys.argv[2], subjects=sys.argv[3])
import lightning as L

class Own(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1250, 3)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.layer(batch["signal"][:, 0]), batch["label"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

trainer = L.Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
trainer.fit(Own(), data)
assert trainer.global_step == 2
"""


def test_the_data_module_serves_the_package_lightning(cohort, tmp_path):
    files = (cohort / name for name in ("records", "rhythm.csv", "subjects.csv"))
    assert subprocess.run([sys.executable, "-c", PROGRAM, *files], cwd=tmp_path, timeout=300).returncode == 0


@pytest.mark.parametrize("kinds", [("ecg", "abp", "ppg"), ("ppg",)])
def test_features_have_gradients_and_are_what_beats_are_found_from(kinds):
    simulation = pt.simulate(10.1)
    signals = pt.Signals.from_records([simulation.record.only(*kinds)] * 2)
    segmenter = pt.nn.Segmenter()
    features = segmenter.extract_features(signals)
    assert features.shape == (2, 316, 32)
    p_near = segmenter.network.fusion.head(features[0])[:, 1].sigmoid()
    assert p_near[(simulation.beat_time_s[1:-1] / 0.032).long()].mean() > 3 * p_near.median()
    features.square().mean().backward()
    assert all(weight.grad is not None for weight in segmenter.parameters() if weight.requires_grad)
    assert segmenter.network.pulse.stem.weight.grad.any()
    with torch.no_grad():
        torch.testing.assert_close(segmenter.extract_features(signals), features.detach(), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("experiment", ["beats", "quality"])
def test_every_training_takes_subjects(fit, cohort, capsys, experiment):
    short = {
        "beats": ["rhythm=null", "data.rule_labels=true"],
        "quality": ["data.examples.labels=rule", "data.examples.copies=1"],
    }
    given = f"experiment={experiment}", f"data.path={cohort / 'records'}", "trainer.max_epochs=0", *short[experiment]
    with pytest.raises(ValueError, match=r"the subject of r\d+ is unknown.*data.subjects="):
        fit("unknown", *given)
    fit("all", *given, "~callbacks.figures", "data.validation_share=0", "data.test_share=0")
    fit("listed", *given, "~callbacks.figures", f"data.subjects={cohort / 'subjects.csv'}")
    log = capsys.readouterr()
    assert "4 subjects (s" in log.out
