from dataclasses import replace

import numpy as np
import pytest
import torch

import physiotorch as pt
from physiotorch.augment import motion, records
from physiotorch.augment.random import Random
from physiotorch.augment.records import LabelledRecord
from physiotorch.datasets.labels import MarkedArtifacts
from physiotorch.datasets.rhythm_labels import Reference
from physiotorch.training.beats.batches import FAULTS
from physiotorch.training.quality import copies
from tests.second_device import DEVICE, SecondDevice

TRANSFORMS = [fault for fault, *_ in FAULTS] + list(copies.BEDSIDE_ODDS)


def labelled(fs):
    record, time_s, _ = pt.simulate(20, fs=fs, heart_rate=60)
    return LabelledRecord.of(
        record, Reference(time_s.numpy(), np.full(len(time_s), "N"), np.empty((0, 2)), np.empty(0))
    )


@pytest.mark.parametrize("transform", TRANSFORMS, ids=lambda transform: transform.__name__)
def test_each_row_gets_its_own_draws_at_any_rate_and_on_any_device(transform):
    x = torch.linspace(0, 60, 3001).sin().repeat(4, 1)
    changed = transform(x, 360.0, Random(0))
    assert changed.shape == x.shape
    assert changed.isfinite().all()
    assert len(changed.unique(dim=0)) == 4
    with SecondDevice():
        torch.testing.assert_close(transform(x.to(DEVICE), 360.0, Random(0, DEVICE)).cpu(), changed)


def test_noise_has_unit_variance_and_stays_in_its_band():
    noise = motion.noise_like(torch.zeros(3, 10_000), 100.0, Random(0), 2.0, 8.0)
    power = torch.fft.rfft(noise).abs().square()
    hz = torch.fft.rfftfreq(10_000, 1 / 100)
    assert noise.std(-1).tolist() == pytest.approx([1, 1, 1])
    assert power[:, (hz > 1.7) & (hz < 9.5)].sum() > 0.99 * power.sum()


@pytest.mark.parametrize("fs", [125.0, 360.0])
def test_a_balloon_marker_follows_each_beat_in_the_leads_alone(fs):
    before = labelled(fs)
    after = records.with_balloon_markers(before, Random(0))
    added = (after.record["II"].samples - before.record["II"].samples).abs()
    lags_s = [float(added[round(s * fs) :][: round(0.6 * fs)].argmax()) / fs for s in before.reference.beat_time_s[:-1]]
    assert 0.25 < min(lags_s) <= max(lags_s) < 0.39
    assert after.record["ABP"].samples.equal(before.record["ABP"].samples)


def test_missing_samples_stay_missing_and_a_flat_channel_stays_flat():
    clean = labelled(125.0)
    lead, pressure, _ = clean.record.channels
    lead.samples[100:200] = torch.nan
    record = replace(clean.record, channels=(lead, replace(pressure, samples=torch.ones(2500))))
    noisy = records.with_hiss(clean._replace(record=record), Random(0)).record
    assert noisy["II"].samples.isnan().equal(lead.samples.isnan())
    assert noisy[pressure.name].samples.equal(torch.ones(2500))


def test_a_copy_of_a_pulse_wave_is_spoiled_where_it_is_marked(monkeypatch):
    for name in ("WEARABLE_SHARE", "IRREGULAR_SHARE"):
        monkeypatch.setattr(copies, name, 0)
    monkeypatch.setattr(copies, "BEDSIDE_ODDS", {motion.flatten: 1})
    pulse = copies.MarkedPulse(pt.simulate(200, fs=125).record["ABP"], MarkedArtifacts(np.empty((0, 2))))
    channel, marked, *_ = copies.augmented_copy(pulse, Random(0))
    flat_s = (channel.samples.diff() == 0).nonzero()[:, 0].numpy() / channel.fs
    inside = (flat_s[:, None] > marked.artifacts_s[:, 0] - 0.01) & (flat_s[:, None] < marked.artifacts_s[:, 1])
    assert inside.any(1).mean() > 0.99
    assert len(flat_s) / channel.fs == pytest.approx(np.diff(marked.artifacts_s).sum(), rel=0.02)
