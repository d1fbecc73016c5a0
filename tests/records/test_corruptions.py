import numpy as np
import pytest
import torch
from scipy.signal import find_peaks

from physiotorch.records import Corruption, Record, add_noise, corrupt, simulate


@pytest.mark.parametrize("snr_db", [20, 0, -10])
def test_noise_has_the_asked_power_in_the_asked_channels(snr_db):
    clean = simulate().record
    noisy = add_noise(clean, snr_db, channels=["II", "ABP"])
    for name in ("II", "ABP"):
        signal = clean[name].samples
        assert 10 * torch.log10(signal.var() / (noisy[name].samples - signal).var()) == pytest.approx(snr_db, abs=0.2)
    assert noisy["PLETH"] == clean["PLETH"]
    assert noisy == add_noise(clean, snr_db, channels=["II", "ABP"]) != add_noise(clean, snr_db, seed=1)


@pytest.mark.parametrize("corruption", Corruption)
def test_a_corruption_misleads_a_peak_picker_inside_its_span_only(corruption):
    clean = simulate().record.crop(10, 60)
    spoilt = corrupt(clean, "II", corruption, 20, 40)
    assert clean == simulate().record.crop(10, 60)
    assert (spoilt.crop(0, 20), spoilt.crop(40, 60)) == (clean.crop(0, 20), clean.crop(40, 60))
    assert spoilt.channels[1:] == clean.channels[1:]
    true, found = (len(find_peaks(r.crop(20, 40)["II"].samples, prominence=0.7)[0]) for r in (clean, spoilt))
    assert abs(found - true) > 0.3 * true


@pytest.mark.parametrize("corruption", Corruption)
def test_missing_samples_stay_missing(corruption):
    record = Record.from_arrays({"II": [1, np.nan, 1, 1], "V": [np.nan] * 4}, 250)
    spoilt = add_noise(corrupt(corrupt(record, "V", corruption, 0, 1), "II", corruption, 0, np.inf), 0)
    assert spoilt["II"].samples.isnan().tolist() == [False, True, False, False]
    assert spoilt["V"] == record["V"]


def test_an_unknown_corruption_lists_the_known():
    with pytest.raises(ValueError, match=r"one of interruption, damping.*got 'rust'"):
        corrupt(simulate(2).record, "II", "rust", 0, 1)
