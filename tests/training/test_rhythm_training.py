import re

import numpy as np
import pytest
import torch

import physiotorch as pt
from physiotorch.augment.random import Random
from physiotorch.augment.records import LabelledRecord
from physiotorch.augment.rhythms import with_sinus_swings
from physiotorch.beats.rhythm_network import RhythmNetwork
from physiotorch.beats.sequence import Intervals, describe_intervals
from physiotorch.datasets.rhythm_labels import Reference
from physiotorch.models import load_model
from physiotorch.records import write_beat_annotations
from physiotorch.records.wfdb.annotations import RhythmMark, write_annotations
from physiotorch.training.beats import interval_runs, rhythm_examples
from physiotorch.training.beats.rhythm_examples import rhythm_rows
from physiotorch.training.beats.rhythm_module import RhythmTraining
from tests.beats.helpers import assert_same_beats
from tests.compatibility.common import STORED
from tests.helpers import save_record

SHORT = ("experiment=beats", "data.batch_size=2", "data.batches=1", "trainer.max_epochs=1", "~callbacks.figures")
SAME_FIRST_NETWORK = (*SHORT, "init=shipped", "model.optimizer.lr=0")


def test_a_run_trains_the_rhythm_network_too_and_its_model_holds_both(fit, capsys, monkeypatch):
    monkeypatch.setattr(rhythm_examples, "ONE_PULSE_CHANCE", 0)  # with such copies, this short run reaches only 0.94
    afresh = "rhythm.init=null", "rhythm.model.optimizer.lr=0.006", "rhythm.trainer.max_epochs=15"
    sizes = "data.simulated=2", "rhythm.data.simulated=24", "rhythm.data.copies=1", "rhythm.data.batch_size=8"
    model = fit("run", *SAME_FIRST_NETWORK, *afresh, *sizes) / "model.pt"
    scores = dict(line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("validation_"))
    assert float(scores["validation_augmented_ventricular_f1"]) > 0.9
    assert float(scores["validation_augmented_beat_f1"]) > 0.95

    record = pt.simulate(30).record
    trained, shipped = pt.segment(record, model=model), pt.segment(record)
    torch.testing.assert_close(trained.time_s, shipped.time_s, atol=0.002, rtol=0)
    assert not torch.equal(trained.p_types, shipped.p_types)
    found = pt.nn.Segmenter(model)(pt.Signals.from_records(record))
    torch.testing.assert_close(found.p_types[found.mask], trained.p_types, atol=0.01, rtol=0)


def test_a_rhythm_network_without_a_timing_branch_is_fine_tuned_with_one():
    module = RhythmTraining(RhythmNetwork(8, 8, 8))
    module.start_from(STORED / "0.3.0/training/beats/model.pt")
    for network in (module.model, module.best):
        torch.testing.assert_close(network.timing.state_dict(), load_model(RhythmNetwork, None).timing.state_dict())


def test_a_model_without_a_rhythm_network_is_paired_with_the_shipped_one(fit):
    folder = fit("run", *SAME_FIRST_NETWORK, "data.simulated=2", "rhythm=null")
    assert not (folder / "rhythm").exists()
    record = pt.simulate(30).record
    assert torch.equal(pt.segment(record, model=folder / "model.pt").p_types, pt.segment(record).p_types)


@pytest.mark.parametrize("seed", range(8))
def test_labels_follow_their_beats_through_the_augmentation(seed, monkeypatch):
    monkeypatch.setattr(rhythm_examples, "RUN_CHANCE", 1)
    for name in ("CORRUPTION", "SPIKES", "MARKERS", "SLOW", "LOSS", "HISS"):
        monkeypatch.setattr(rhythm_examples, f"{name}_CHANCE", 0)
    record, time_s, ectopic = pt.simulate(70, heart_rate=60, ectopic_share=0.1)
    reference = Reference(time_s.numpy(), np.where(ectopic, "V", "N"), np.empty((0, 2)), np.empty(0, str))
    piece = LabelledRecord.of(record.only("ecg").crop(20, 70), reference)
    piece = rhythm_examples.augmented(piece, [], Random(seed))
    (rows,) = rhythm_rows(load_model(pt.beats.BeatNetwork, None), [piece], torch.device("cpu"))

    allowed = rows["allowed"][rows["real"]][1:-1]
    assert (allowed.sum(-1) == 1).all()  # so every beat was found where it is labelled
    _, supraventricular, ventricular, _ = allowed.T
    p_ventricular = rows["types"][rows["real"]][1:-1, 1].exp()
    assert supraventricular.any()
    assert torch.equal(ventricular, p_ventricular > 0.5)


def test_both_networks_leave_out_the_same_records(fit, tmp_path, capsys):
    for seed in range(6):
        record, beat_s, _ = pt.simulate(12, seed=seed)
        flat = pt.Record.from_arrays({"II": np.zeros(3000)}, 250)  # it gives the rhythm network no row
        path = save_record(tmp_path / "in", f"r{seed}", flat if seed == 0 else record)
        write_beat_annotations(path.with_suffix(".atr"), beat_s, 250)
    shares = "data.validation_share=0", "data.test_share=0.5", "data.subjects=record"
    fit("run", *SAME_FIRST_NETWORK, f"data.path={tmp_path / 'in'}", *shares, "data.simulated=1", "rhythm.data.copies=0")
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith(("test,", "test:"))]
    first, second = (set(re.findall(r"r\d", line)) for line in lines)
    assert len(first) == 3
    assert second == first - {"r0"}


def test_of_two_candidates_at_one_beat_the_nearer_is_it():
    reference = Reference(np.array([1.0, 2, 3]), np.array(list("NNN")), np.array([[5.0, 6]]), np.array(["VF"]))
    is_beat = rhythm_examples._is_beat(np.array([0.88, 1.02, 1.5, 2.12, 3.0, 5.5]), reference)
    np.testing.assert_array_equal(is_beat, [0, 1, 0, np.nan, 1, np.nan])


def save_beats(folder, name, irregular, seed):
    """A record without a signal, as those of ltafdb are stored."""
    time_s = pt.simulate(120, fs=20, irregular=irregular, seed=seed).beat_time_s.numpy()
    folder.mkdir(exist_ok=True, parents=True)
    (folder / f"{name}.hea").write_text(f"{name} 0 250 30000\n# subject: {name}\n")
    marks = [RhythmMark(0.0, "+", "(AFIB" if irregular else "(N")]
    write_annotations(folder / f"{name}.atr", time_s, np.full(len(time_s), "normal"), marks, 250)


def test_the_timing_is_learned_from_beats_without_a_signal(fit, tmp_path):
    record, beat_s, _ = pt.simulate(12)
    write_beat_annotations(save_record(tmp_path / "in/signals", "bed", record).with_suffix(".atr"), beat_s, 250)
    for seed in range(6):
        save_beats(tmp_path / "in/holter", f"h{seed}", seed % 2 == 0, seed)
    data = f"data.path={tmp_path / 'in'}", "data.sources={signals:1}", "data.validation_share=0", "data.simulated=0"
    rhythm = "rhythm.init=null", "rhythm.data.timing={holter:1}", "rhythm.data.copies=40", "rhythm.data.batch_size=14"
    steps = "rhythm.trainer.max_epochs=30", "rhythm.model.optimizer.lr=0.01"
    network = load_model(RhythmNetwork, fit("run", *SAME_FIRST_NETWORK, *data, *rhythm, *steps) / "model.pt")

    def log_odds(**rhythm):
        time_s = pt.simulate(60, fs=20, seed=99, **rhythm).beat_time_s.float()[None]
        intervals = describe_intervals(Intervals.of(time_s, time_s >= 0))
        return network.read_timing(intervals, time_s >= 0, 0 * time_s).atrial_fibrillation.median()

    assert log_odds(irregular=True) > 0 > log_odds()


LOG_RR = 7  # its place among the features of the intervals


@pytest.mark.parametrize("seed", range(4))
def test_a_run_keeps_each_label_on_its_beat(seed, monkeypatch):
    for name in ("BREATHING", "EXERCISE", "ERRORS", "PULSE", "TACHYCARDIA", "HALVED"):
        monkeypatch.setattr(interval_runs, f"{name}_CHANCE", 0)
    is_early = np.random.default_rng(seed).random(400) < 0.1
    time_s = np.where(is_early, 0.4, 1.0).cumsum()
    allowed = np.where(is_early, rhythm_examples.SUPRAVENTRICULAR, rhythm_examples.NORMAL)
    beats = interval_runs.AnnotatedBeats(time_s, allowed, np.zeros(400), np.empty(0, int), np.flatnonzero(is_early))
    runs = interval_runs.draw_runs([[beats]], [1], 8, seed)
    judged = runs["run_real"][:, 1:]
    interval_s = runs["run_intervals"][:, 1:, LOG_RR].exp()
    assert torch.equal((interval_s < 0.63)[judged], runs["run_allowed"][:, 1:, 1][judged])


def test_irregular_beats_without_a_rhythm_mark_do_not_teach_that_af_is_none():
    time_s = np.r_[pt.simulate(100, fs=20).beat_time_s, 100 + pt.simulate(100, fs=20, irregular=True).beat_time_s]
    reference = Reference(time_s, np.array(["V", *"N" * (len(time_s) - 1)]), np.empty((0, 2)), np.empty(0, str))
    rhythms = rhythm_examples.with_unmarked_af(reference).rhythm_at(np.array([20.0, 60, 130, 170]))
    np.testing.assert_array_equal(rhythm_examples.af_labels(rhythms, True), [0, 0, np.nan, np.nan])


@pytest.mark.parametrize("seed", range(4))
def test_sinus_swings_keep_the_labels_on_their_beats(seed):
    record, time_s, _ = pt.simulate(200, fs=128, heart_rate=60)
    reference = Reference(time_s.numpy(), np.full(len(time_s), "N"), np.empty((0, 2)), np.empty(0, str))
    swung, labels = with_sinus_swings(LabelledRecord.of(record.only("ecg"), reference), Random(seed))
    assert swung.duration_s < 199
    assert_same_beats(pt.segment(swung).time_s, labels.beat_time_s, 0.03)
