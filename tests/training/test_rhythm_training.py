import numpy as np
import pandas as pd
import pytest
import torch

import physiotorch as pt
from physiotorch.cli import main
from physiotorch.datasets import rhythm_augmentation
from physiotorch.datasets.rhythm_augmentation import Piece
from physiotorch.datasets.rhythm_examples import rhythm_rows
from physiotorch.datasets.rhythm_labels import Reference
from physiotorch.datasets.splits import split_subjects
from physiotorch.models import load_model
from physiotorch.training.rhythm import RhythmData, RhythmExamples

SMALL = ("experiment=rhythm", "data.simulated=14", "data.examples.copies=1", "data.batch_size=8")


def test_a_run_learns_and_its_model_serves_wherever_a_model_of_beats_does(fit, capsys):
    model = fit("run", *SMALL, "trainer.max_epochs=15") / "model.pt"
    scores = dict(line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("validation_"))
    assert float(scores["validation_ventricular_f1"]) > 0.9

    record = pt.simulate(30).record
    own, shipped = pt.segment(record, model=model), pt.segment(record)
    assert torch.equal(own.time_s, shipped.time_s)
    assert not torch.equal(own.p_af, shipped.p_af)
    found = pt.nn.Segmenter(model)(pt.Signals.from_records(record))
    torch.testing.assert_close(found.p_types[found.mask], own.p_types, atol=0.01, rtol=0)


@pytest.mark.parametrize("seed", range(8))
def test_labels_follow_their_beats_through_the_augmentation(seed, monkeypatch):
    for name, chance in {"RUN": 1, "CORRUPTION": 0, "SPIKES": 0}.items():
        monkeypatch.setattr(rhythm_augmentation, f"{name}_CHANCE", chance)
    record, time_s, ectopic = pt.simulate(70, heart_rate=60, ectopic_share=0.1)
    reference = Reference(time_s.numpy(), np.where(ectopic, "V", "N"), np.empty((0, 2)), np.empty(0, str))
    piece = Piece.of(record.only("ecg").crop(20, 70), reference)
    piece = rhythm_augmentation.augmented(piece, [], np.random.default_rng(seed))
    (rows,) = rhythm_rows(load_model(pt.beats.BeatNetwork, None), [piece], torch.device("cpu"))

    allowed = rows["allowed"][rows["real"]][1:-1]
    assert (allowed.sum(-1) == 1).all()  # so every beat was found where it is labelled
    _, supraventricular, ventricular, _ = allowed.T
    p_ventricular = rows["types"][rows["real"]][1:-1, 1].exp()
    assert supraventricular.any()
    assert torch.equal(ventricular, p_ventricular > 0.5)


def test_a_record_without_beats_does_not_change_who_is_left_out(tmp_path):
    names = [f"r{i}" for i in range(10)]
    (tmp_path / "in").mkdir()
    for seed, name in enumerate(names):
        samples = pt.simulate(10, seed=seed).record["II"].samples.numpy() * (name != "r3")
        pd.DataFrame({"time": np.arange(2500) / 250, "II": samples}).to_csv(tmp_path / f"in/{name}.csv", index=False)
    pd.DataFrame({"record": names, "start_s": 0, "end_s": 10, "rhythm": "SR"}).to_csv(tmp_path / "in/rhythms.csv")
    data = RhythmData(RhythmExamples(copies=0), str(tmp_path / "in"), 0, str(tmp_path / "cache"), 0, 0.5, 8, seed=1)
    data.setup("fit")
    assert "r3" not in data.table.names
    expected = set(np.compress(split_subjects(names, 0, 0.5, 1)["test"], names)) - {"r3"}
    assert set(np.compress(data.split_records()["test"], data.table.names)) == expected


def test_a_folder_with_only_rhythms_is_evaluated(tmp_path, capsys):
    for name, irregular in {"a": True, "b": False}.items():
        samples = pt.simulate(30, irregular=irregular).record["II"].samples.numpy()
        pd.DataFrame({"time": np.arange(7500) / 250, "II": samples}).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "rhythms.csv").write_text("record,start_s,end_s,rhythm\na,0,30,af\nb,0,30,SR\n")
    assert main(["evaluate", "beats", str(tmp_path)]) == 0
    (gross,) = (line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("gross"))
    assert float(gross[7]) > 90
    assert float(gross[8]) == 100
