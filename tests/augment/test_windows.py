import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import physiotorch as pt
from physiotorch.augment import devices
from physiotorch.augment.random import Random
from physiotorch.augment.synthetic import synthetic_windows
from physiotorch.augment.waves import bell
from physiotorch.augment.windows import LENGTH, PACED, RECORDED_S, recorded_windows, window_axis
from physiotorch.training.beats.batches import augment

seeds = st.integers(0, 2**31)


def recorded(seed, count=8):
    """Copies of one patient, as `BeatWindows` gives them."""
    record, beat_s, _ = pt.simulate(RECORDED_S, fs=125, irregular=True, seed=seed)
    signal = torch.zeros(5, 3250)
    beats = torch.zeros(3250)
    signal[[0, 2, 3]] = torch.stack([channel.samples for channel in record.channels])
    beats[(beat_s * 125).round().long().clamp_max(3249)] = 1
    item = {
        "signal": signal,
        "mask": signal.any(-1, keepdim=True).expand(5, 3250),
        "beats": beats,
        "rhythm": torch.ones(3250),
    }
    return recorded_windows({name: value.expand(count, *value.shape) for name, value in item.items()}, Random(seed))


@given(st.lists(st.floats(1, 10), min_size=1, max_size=5))
def test_a_stamp_is_a_sum_of_shifted_shapes(times_s):
    axis = window_axis("cpu")
    drawn = axis.stamp(torch.tensor(times_s), torch.tensor(2.0), bell(axis.shape_s, 0.1, 0.05))
    expected = sum(2 * np.exp(-0.5 * ((np.arange(LENGTH) / 125 - at_s - 0.1) / 0.05) ** 2) for at_s in times_s)
    np.testing.assert_allclose(drawn, expected, atol=0.04)


@settings(max_examples=5)
@given(seeds)
def test_labels_follow_the_signal_at_any_speed(seed):
    windows = recorded(seed)
    inside = (windows.types > 0) & (windows.beat_s > 0.5) & (windows.beat_s < 11)
    assert windows.at_beats(windows.signal[:, 0])[inside].min() > 0.2
    rise = windows.signal[:, 2:].diff()
    upstroke_s = windows.beat_s[:, None] + windows.delay_s[..., None]
    at_upstrokes = rise.gather(-1, (125 * upstroke_s).long().clamp(0, LENGTH - 2))
    assert (at_upstrokes / rise.amax(-1, keepdim=True)).transpose(1, 2)[inside].median() > 0.4


def test_a_pacemaker_adds_spikes_and_no_beat():
    windows = recorded(0, 32)
    before = windows.signal.clone()
    beats = windows.types > 0
    devices.pace(windows, Random(0))
    assert (windows.types > 0).equal(beats)
    assert windows.signal[:, 2:].equal(before[:, 2:])
    assert ((windows.signal - before).abs().amax((1, 2)) > 0.02)[(windows.types == PACED).any(-1)].all()
    assert (windows.types == PACED).any(-1).sum() > 8


def test_an_arrest_takes_the_beats_with_their_labels():
    windows = recorded(1, 32)
    before = windows.signal[:, 0].clone()
    beats = windows.types > 0
    devices.arrest(windows, Random(1))
    unchanged = windows.at_beats((windows.signal[:, 0] - before).abs()) < 0.02
    assert (beats & (windows.types == 0)).sum() > 50
    assert unchanged[windows.types > 0].float().mean() > 0.97
    assert unchanged[beats & (windows.types == 0)].float().mean() < 0.03


def test_synthetic_rates_span_20_to_300():
    windows = synthetic_windows(256, Random(0))
    rates = (windows.types > 0).sum(-1) * 60 * 125 / LENGTH
    assert rates.min() < 25
    assert rates.max() > 300


@settings(max_examples=10)
@given(seeds, st.integers(1, 6))
def test_a_batch_is_finite_and_follows_from_its_seed(seed, count):
    noise = torch.randn(2, 2, 4000, generator=torch.Generator().manual_seed(seed))
    first, second = (augment(synthetic_windows(count, Random(seed)), noise, Random(seed)) for _ in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert all(value.isfinite().all() for value in first.values())
    assert first["peak"].shape == (count, 320)
