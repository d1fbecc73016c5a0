import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

from physiotorch.dsp import butterworth, median_filter, resample
from physiotorch.dsp.grid import to_grid
from physiotorch.dsp.masked import bridge, running_quantile
from physiotorch.dsp.windows import moving_max, moving_mean
from physiotorch.records import Channel, Kind

seeds = st.integers(0, 2**31)


def noise(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize(("low", "high", "kind"), [(5, 15, "bandpass"), (None, 10, "low"), (1, None, "high")])
@pytest.mark.parametrize("order", [2, 4])
def test_butterworth_is_scipys_forward_backward_filter(low, high, kind, order):
    x = noise(0, 2, 5000) + 100
    band = (low, high) if low and high else low or high
    expected = scipy.signal.sosfiltfilt(scipy.signal.butter(order, band, kind, fs=125, output="sos"), x.numpy())
    np.testing.assert_allclose(butterworth(x, 125, low, high, order)[:, 900:-900], expected[:, 900:-900], atol=1e-6)


@given(seeds, st.integers(1, 60), st.integers(0, 6))
def test_windows_match_scipy(seed, length, radius):
    x, width = noise(seed, length), 2 * radius + 1
    for ours, theirs in [
        (median_filter(x, width), scipy.ndimage.median_filter),
        (moving_max(x, radius, radius), scipy.ndimage.maximum_filter),
        (moving_mean(x, radius), scipy.ndimage.uniform_filter),
    ]:
        np.testing.assert_allclose(ours, theirs(x.numpy()[None], (1, width), mode="nearest")[0], atol=1e-12)


@pytest.mark.parametrize("fs", [62.4725, 125, 360, 999.99])
def test_resampling_does_not_drift(fs):
    def wave(count, rate, start_s=0.0):
        return torch.sin(2 * torch.pi * 3 * (torch.arange(count, dtype=torch.float64) / rate + start_s))

    result = resample(wave(int(300 * fs), fs), fs, 125, 37000, 0.013)
    np.testing.assert_allclose(result[100:], wave(37000, 125, 0.013)[100:], atol=2e-3)


@given(seeds)
def test_bridge_is_linear_interpolation(seed):
    x, missing = noise(seed, 40), noise(seed + 1, 40) > 0
    expected = np.interp(np.arange(40), np.flatnonzero(~missing), x[~missing])
    np.testing.assert_allclose(bridge(x.masked_fill(missing, torch.nan), missing), expected, atol=1e-6)


def test_running_quantile_reaches_across_unchosen_values():
    values = torch.tensor([1.0, 99, 2, 3, 99, 99, 10, 20])
    assert running_quantile(values, values < 99, 3).tolist() == [2, 2, 2, 3, 3, 3, 10, 10]


def test_grid_marks_long_gaps_and_flat_lines_only():
    x = noise(0, 2500).float()
    x[250:500], x[1000:1002], x[1500:2000] = torch.nan, torch.nan, 7
    signal, live = to_grid([Channel("II", Kind.ECG, 250.0, x)], [0.0], 1200, 125.0, torch.device("cpu"))
    assert signal.isfinite().all()
    assert (~live[0]).nonzero()[:, 0].tolist() == [*range(125, 250), *range(750, 1000)]
