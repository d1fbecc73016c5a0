"""The CPU kernels against the tensor code, which other devices and float64 take."""

import numpy as np
import pytest
import scipy.signal
import torch

from physiotorch.dsp import butterworth, resample, windows
from physiotorch.dsp.kernels import TILE
from physiotorch.dsp.masked import any_along, as_float, bridge, moving_median, quantile

SLIDES = windows.moving_sum, windows.moving_max, windows.moving_min


def assert_as_in_float64(function, x, *arguments, tolerance=0.0):
    found, expected = function(x, *arguments), function(x.double(), *arguments)
    assert found.dtype == x.dtype
    torch.testing.assert_close(found.double(), expected, atol=tolerance, rtol=0, equal_nan=True)


@pytest.mark.parametrize("length", [1, 2, 7, TILE, TILE + 1, 2 * TILE + 300])
def test_sliding_windows(length):
    generator = torch.Generator().manual_seed(length)
    x = torch.randint(-50, 50, (2, 2, 2 * length), generator=generator).float()[..., ::2]
    x[0, 0, length // 2] = torch.nan
    for before, after in [
        (0, 0),
        (0, 1),
        (3, 0),
        (7, 8),
        (2 * TILE, 5),
        *np.random.default_rng(0).integers(99, size=(5, 2)),
    ]:
        for slide in SLIDES:
            assert_as_in_float64(slide, x, int(before), int(after))
        for slide in SLIDES[1:]:
            assert_as_in_float64(slide, x > 40, int(before), int(after))


@pytest.mark.parametrize("stride", [1, 2, 5])
def test_excerpts_and_their_shapes(stride):
    generator = torch.Generator().manual_seed(stride)
    x, centres = torch.randn(2, 3, 50, generator=generator), torch.randint(-20, 70, (2, 3, 40), generator=generator)
    x[0, 0] = 2
    assert_as_in_float64(windows.excerpts, x, centres, 8, 13, stride)
    assert_as_in_float64(windows.excerpts, x > 0, centres, 8, 13, stride)
    assert_as_in_float64(windows.unit_shape, x[..., ::stride], tolerance=1e-6)


def test_bridge_and_quantile():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(40, 12, generator=generator)
    missing = torch.rand(40, 12, generator=generator) < torch.linspace(0, 1, 40)[:, None]
    assert_as_in_float64(bridge, x.masked_fill(missing, torch.nan), missing, tolerance=1e-6)
    assert_as_in_float64(quantile, x, ~missing, 0.6)


def test_a_moving_median_takes_only_the_chosen():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(30, generator=generator)
    chosen = torch.rand(30, generator=generator) < torch.linspace(0, 1, 30)
    nearby = [x[max(i - 2, 0) : i + 3][chosen[max(i - 2, 0) : i + 3]] for i in range(30)]
    assert moving_median(x, chosen, 2).tolist() == [float(part.median()) if len(part) else 0 for part in nearby]


def test_masks_as_bytes():
    mask = (torch.rand(3, 4, 50, generator=torch.Generator().manual_seed(0)) < 0.2)[..., ::3]
    assert torch.equal(any_along(mask, 1), mask.any(1))
    assert torch.equal(as_float(mask), mask.float())


@pytest.mark.parametrize("fs", [125, 128, 200, 250, 360, 1000])
@pytest.mark.parametrize(("length", "first"), [(None, 0), (30_000, 0), (100, 7), (25_000, 1000), (1, 0)])
def test_the_polyphase_form_resamples_as_the_filter_and_the_interpolation_do(fs, length, first):
    x = 80 + torch.randn(2, 1, 10_011, generator=torch.Generator().manual_seed(0))
    assert_as_in_float64(resample, x, fs, 125.0, length, first / fs, tolerance=2e-5)


def test_no_rows():
    assert windows.moving_mean(torch.empty(0, 5), 2).shape == windows.unit_shape(torch.empty(0, 5)).shape == (0, 5)


def test_vmap_takes_the_tensor_code():
    x = torch.arange(12.0).view(2, 6)
    torch.testing.assert_close(torch.vmap(windows.moving_mean, (0, None))(x, 1), windows.moving_mean(x, 1))


@pytest.mark.parametrize(
    ("fs", "low_hz", "high_hz", "order"),
    [(250, None, 50, 6), (125, None, 50, 6), (101, None, 50, 6), (125, None, 60, 2), (250, 49, 51, 2), (125, 5, 20, 2)],
)
def test_a_long_signal_is_filtered_without_seams_however_long_the_filter_rings(fs, low_hz, high_hz, order):
    x = torch.randn(2, 20_001, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    band = ([low_hz, high_hz], "bandpass") if low_hz else (high_hz, "lowpass")
    expected = scipy.signal.sosfiltfilt(scipy.signal.butter(order, *band, fs=fs, output="sos"), x)
    inside = np.s_[:, 3000:-3000]
    np.testing.assert_allclose(butterworth(x, fs, low_hz, high_hz, order)[inside], expected[inside], atol=1e-6)
