import math

import numpy as np
import pytest
import scipy.signal
import torch

import physiotorch as pt
from physiotorch.dsp import grid
from physiotorch.records.record import view
from tests.helpers import run, save_record


def tone(fs, seconds=8):
    return np.sin(2 * np.pi * 3 * np.arange(round(seconds * fs)) / fs)


def test_records_of_any_rates_lengths_and_channels_share_a_batch():
    first = pt.Record.from_arrays({"II": tone(360), "RESP": tone(62.5)}, fs={"II": 360, "RESP": 62.5})
    second = pt.Record.from_arrays({"ABP": 12 + tone(100, 4)}, fs=100, units={"ABP": "kPa"})
    signals = pt.Signals.from_records([first, second], device="cpu")
    assert signals.kinds == (("ecg", "other"), ("abp",))
    assert signals.is_kind("ecg", "abp").tolist() == [[True, False], [True, False]]
    np.testing.assert_allclose(signals.samples[0, :, 20:-20], np.tile(tone(125)[20:-20], (2, 1)), atol=2e-3)
    np.testing.assert_allclose(signals.samples[1, 0, 20:480], 7.50062 * (12 + tone(125)[20:480]), atol=2e-2)
    np.testing.assert_allclose(signals.mask.sum(-1), [[1000, 1000], [500, 0]], atol=1)


def test_a_tensor_gives_what_its_records_do_and_is_left_alone():
    records = [pt.simulate(12, seed=seed).record for seed in range(2)]
    records[0]["ABP"].samples[500:1000] = math.nan
    x = torch.stack([torch.stack([channel.samples for channel in record.channels]) for record in records])
    before = x.clone()
    ours, theirs = pt.Signals.from_tensor(x, ["ecg", "abp", "ppg"], 250.0), pt.Signals.from_records(records, "cpu")
    for name in ("samples", "mask"):
        torch.testing.assert_close(getattr(ours, name), getattr(theirs, name))
    assert (~ours.mask).nonzero().tolist() == [[0, 1, i] for i in range(250, 500)]
    torch.testing.assert_close(x, before, equal_nan=True)


def test_what_is_too_fast_for_the_grid_does_not_alias():
    x = torch.tensor(scipy.signal.chirp(np.arange(4000) / 500, 90, 8, 240))[None, None]
    assert pt.Signals.from_tensor(x, ["ecg"], 500).samples[..., 50:-50].abs().max() < 0.01


@pytest.mark.parametrize(
    ("x", "kinds", "fs", "cause"),
    [
        (torch.zeros(2, 100), ["ecg"], 250, r"shape \(batch, channel, time\)"),
        (torch.zeros(1, 2, 100), ["ecg"], 250, "for each of 2 channels"),
        (torch.zeros(1, 1, 100), ["eeg"], 250, "one of ecg, abp"),
        (torch.zeros(1, 1, 100), ["ecg"], 0, "fs must be a positive"),
        (np.zeros((1, 1, 100)), ["ecg"], 250, "x must be a tensor"),
    ],
)
def test_a_wrong_tensor_is_named(x, kinds, fs, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        pt.Signals.from_tensor(x, kinds, fs)


def test_a_view_shares_its_samples_and_a_crop_does_not():
    record = pt.simulate(10).record
    shared, copied = view(record, 2, 4), record.crop(2, 4)
    assert shared == copied
    record["II"].samples.zero_()
    assert not shared["II"].samples.any()
    assert copied["II"].samples.any()


@pytest.mark.parametrize("command", [["score"], ["alarms", "--type", "vt"]])
def test_a_command_grids_each_channel_once(tmp_path, monkeypatch, command):
    rows, bridge_gaps = [], grid.bridge_gaps
    monkeypatch.setattr(
        grid, "bridge_gaps", lambda x, fs, **options: rows.append(len(x)) or bridge_gaps(x, fs, **options)
    )
    assert run(*command, save_record(tmp_path, "bed", pt.simulate(40).record), "--out", tmp_path / "out") == 0
    assert sum(rows) == 3
