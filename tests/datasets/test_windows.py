import errno
import gc
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
import wfdb
from torch.utils.data import DataLoader

import physiotorch as pt
from physiotorch.datasets.store import WindowCache
from physiotorch.records import corrupt, write_beat_annotations
from tests.datasets.lookalikes import save_lookalike
from tests.helpers import save_record


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """Five patients with two records each. One record has a gap, and one a moving finger and then a noisy lead."""
    folder = tmp_path_factory.mktemp("ward")
    for seed in range(10):
        record, beat_s, _ = pt.simulate(60, seed=seed, second_lead=seed == 0)
        if seed == 1:
            record["PLETH"].samples[25 * 250 : 26 * 250] = torch.nan
        if seed == 2:
            record = corrupt(corrupt(record, "PLETH", "low_frequency", 12, 18), "II", "high_frequency", 42, 48)
        path = save_record(folder / f"p1000000{seed // 2}", f"r{seed}", record)
        write_beat_annotations(path.with_suffix(".atr"), beat_s, 250)
    return folder


def starts(data, record):
    return [item["start_s"] for item in data if item["record"].endswith(record)]


def test_windows_hold_the_recording_and_no_gap(ward):
    data = pt.WindowDataset(ward, ["ppg", "II"], length_s=10, fs=250, stride_s=5)
    assert starts(data, "r0") == list(range(0, 55, 5))
    assert starts(data, "r1") == [0, 5, 10, 15, 30, 35, 40, 45, 50]
    for item in (data[3], data[-1]):
        first = round(250 * item["start_s"])
        expected = wfdb.rdrecord(ward / item["record"], first, first + 2500, channel_names=["PLETH", "II"]).p_signal
        np.testing.assert_allclose(item["signal"].T, expected, atol=1e-6)


def test_a_long_record_has_no_seams_at_any_rate(tmp_path):
    time_s = np.arange(800 * 50) / 50
    record = pt.Record.from_arrays({"ABP": 12 + np.sin(time_s), "CO2": np.zeros(len(time_s))}, 50, units={"ABP": "kPa"})
    data = pt.WindowDataset(save_record(tmp_path, "long", record), ["abp", "CO2"], length_s=100, fs=62.47)
    signal = torch.cat([item["signal"][0] for item in data])
    assert len(data) == 8
    np.testing.assert_allclose(signal[:-9], 7.50062 * (12 + np.sin(np.arange(len(signal) - 9) / 62.47)), atol=0.01)


def test_quality_gates_pulses_and_leads(ward):
    data = pt.WindowDataset(ward / "p10000001", ["ecg", "ppg"], length_s=6, min_quality=0.5)
    assert starts(data, "r3") == list(range(0, 60, 6))
    assert {0, 30, 54} <= set(starts(data, "r2")) <= set(range(0, 60, 6)) - {12, 42}


@pytest.mark.parametrize("beats", ["atr", "detected"])
def test_beats_and_marks_are_targets(ward, tmp_path, beats):
    (tmp_path / "marks.csv").write_text("record,start_s,end_s\nr0,18,21\n")
    item = pt.WindowDataset(ward / "p10000000", ["ecg"], beats=beats, marks=tmp_path / "marks.csv")[1]
    true_s = pt.simulate(60, seed=0).beat_time_s
    np.testing.assert_allclose(
        10 + item["beats"].nonzero()[:, 0] / 125, true_s[(true_s > 10) & (true_s < 20)], atol=0.01
    )
    assert item["marks"].nonzero()[:, 0].tolist() == list(range(1000, 1250))


def test_absent_channels_are_skipped_or_masked(ward):
    both = pt.WindowDataset(ward, ["ecg", "ecg"])
    assert {item["record"] for item in both} == {"p10000000/r0"}
    assert "lacks the channels ['ecg']" in both.skipped["p10000000/r1"]
    item = pt.WindowDataset(ward, ["ecg", "ecg", "ppg"], complete=False)[8]
    assert item["mask"].sum(-1).tolist() == [1250, 0, 1125]
    assert not item["signal"][~item["mask"]].any()


def test_bad_records_fail_alone_and_are_named(tmp_path):
    save_record(tmp_path, "good", pt.simulate(20).record)
    (tmp_path / "broken.hea").write_text("nonsense")
    with pytest.warns(UserWarning, match="left out"):
        data = pt.WindowDataset(tmp_path, ["ecg"])
    assert len(data) == 2
    assert "broken.hea" in data.skipped["broken"]
    with pytest.raises(ValueError, match=r"none of the 1 records can be used.*lacks the channels \['EEG'\]"):
        pt.WindowDataset(tmp_path / "good", ["EEG"])
    with pytest.raises(ValueError, match="its 20 s are less than a window"):
        pt.WindowDataset(tmp_path / "good", ["ecg"], length_s=30)


def test_the_cache_serves_until_a_record_or_its_own_file_changes(tmp_path, monkeypatch):
    for seed in range(3):
        save_record(tmp_path / "in", f"r{seed}", pt.simulate(20, seed=seed).record)
    added, add = [], WindowCache.add
    monkeypatch.setattr(
        WindowCache, "add", lambda self, found, *rest: added.append(found.name) or add(self, found, *rest)
    )

    def count(**options):
        added.clear()
        return len(pt.WindowDataset(tmp_path / "in", ["ecg"], cache=tmp_path / "cache", **options)), len(added)

    assert (count(), count(length_s=5)) == ((6, 3), (12, 0))
    next(tmp_path.glob("cache/*/*.bin")).write_bytes(b"cut")
    assert count() == (6, 1)
    save_record(tmp_path / "in", "r1", pt.simulate(30).record)
    assert count() == (7, 1)


def test_the_cache_tells_lookalikes_and_releases_apart(tmp_path, monkeypatch):
    def first_window(ward):
        return pt.WindowDataset(tmp_path / ward, ["ecg"], cache=tmp_path / "cache")[0]["signal"]

    slow, fast = (pt.simulate(10, heart_rate=rate).record.only("ecg") for rate in (50, 120))
    save_lookalike(tmp_path / "a", slow)
    save_lookalike(tmp_path / "b", fast)
    assert not first_window("a").equal(first_window("b"))
    save_lookalike(tmp_path / "a", fast)
    assert first_window("a").equal(first_window("b"))
    monkeypatch.setattr("physiotorch.records.finding.__version__", "next")
    first_window("a")
    assert len(list(tmp_path.glob("cache/windows/*.bin"))) == 4


def test_a_spent_quota_leaves_no_record_out(ward, monkeypatch):
    def add(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(WindowCache, "add", add)
    with pytest.raises(OSError, match="quota"):
        pt.WindowDataset(ward, ["ecg"])


def test_no_subject_is_in_two_splits(ward):
    splits = pt.WindowDataset(ward, ["ecg"]).split(0.2, 0.2, seed=1)
    subjects = [{item["record"].partition("/")[0] for item in split} for split in splits.values()]
    assert list(map(len, subjects)) == [3, 1, 1]
    assert len(set.union(*subjects)) == 5
    assert sum(map(len, splits.values())) == 60


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_workers_shuffle_and_collate_every_window_once(ward):
    data = pt.WindowDataset(ward, ["ecg", "abp"], beats="atr")
    folder = data._store.folder
    assert pickle.loads(pickle.dumps(data))[5]["signal"].equal(data[5]["signal"])  # as a spawned worker gets it
    batches = list(DataLoader(data, batch_size=16, shuffle=True, num_workers=2))
    assert batches[0]["signal"].shape == (16, 2, 1250)
    seen = [pair for batch in batches for pair in zip(batch["record"], batch["start_s"].tolist(), strict=True)]
    assert sorted(seen) == [(item["record"], item["start_s"]) for item in data] != seen
    del data
    gc.collect()
    assert not folder.exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"channels": "ecg"}, "channels must"), ({"length_s": 0.001}, "length_s must"), ({"min_quality": 50}, "0 to 1")],
)
def test_wrong_arguments_are_named(ward, options, cause):
    with pytest.raises(ValueError, match=cause):
        pt.WindowDataset(ward, **{"channels": ["ecg"]} | options)


PROGRAM = """
import sys, pytorch_lightning as pl, torch, physiotorch as pt

class Own(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Conv1d(1, 1, 1)

    def step(self, split, batch):
        with open(f"{split}.{self.global_rank}", "a") as file:
            file.writelines(f"{name},{start}\\n" for name, start in zip(batch["record"], batch["start_s"]))
        return self.layer(batch["signal"]).square().mean()

    def training_step(self, batch):
        return self.step("train", batch)

    def validation_step(self, batch):
        self.step("validation", batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

data = pt.WindowDataModule(sys.argv[1], ["ecg"], length_s=20, cache="cache", subjects="record", batch_size=2)
options = {"logger": False, "enable_checkpointing": False, "num_sanity_val_steps": 0}
pl.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, **options).fit(Own(), data)
"""


def test_two_ranks_share_the_windows_without_repeats(tmp_path):
    for seed in range(4):
        save_record(tmp_path / "in", f"r{seed}", pt.simulate(60, seed=seed).record.only("ecg"))
    (tmp_path / "own.py").write_text(PROGRAM)
    subprocess.run([sys.executable, "own.py", "in"], cwd=tmp_path, check=True, capture_output=True, timeout=300)
    for split, counts in {"train": [4, 4], "validation": [2, 1]}.items():
        shares = [(tmp_path / f"{split}.{rank}").read_text().split() for rank in range(2)]
        assert list(map(len, shares)) == counts
        assert len({*shares[0], *shares[1]}) == sum(counts)
