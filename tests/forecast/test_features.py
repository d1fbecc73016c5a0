import numpy as np
import pytest
import torch
from scipy import stats

import physiotorch as pt
from physiotorch.forecast.bins import most_volatile, volatility
from physiotorch.forecast.segments import learning_segments
from physiotorch.forecast.series import Series, aggregate, pressure_series

CPU = torch.device("cpu")


def beats(time_s, mmhg, valid=None):
    time_s = torch.tensor(time_s, dtype=torch.float64)
    mmhg = torch.tensor(mmhg, dtype=torch.float64)
    return Series(time_s, torch.ones_like(mmhg), mmhg, mmhg > 0 if valid is None else torch.tensor(valid), time_s)


def test_the_papers_volatility_example():
    assert volatility(torch.tensor([2, 5, 7, 3, 5, 1, 6, 3, 4, 3, 2, 3]) - 1) == pytest.approx(0.7727, abs=5e-5)


def test_aggregates_match_scipy():
    x = np.random.default_rng(0).gamma(4, 5, 1200) + 50
    minutes = np.arange(1200) / 60
    velocity = np.diff(x) * 60
    moments = [x.mean(), x.std(), stats.kurtosis(x, fisher=False), stats.skew(x), stats.linregress(minutes, x).slope]
    recent = [x[-60:].mean(), np.median(x[-300:].reshape(5, 60).mean(1)), x.reshape(20, 60).mean(1).min()]
    expected = [*moments, velocity.mean(), np.diff(velocity).mean() * 60, *recent]
    np.testing.assert_allclose(aggregate(beats(np.arange(1200), x), 1200, 1, 1200)[0], expected, rtol=1e-6)


def test_a_unit_needs_half_of_its_beats():
    valid = np.arange(300) % 100 < np.repeat([50, 49, 100], 100)
    units = aggregate(beats(np.arange(300), np.where(valid, 70, 250), valid), 300, 4, 100)
    np.testing.assert_allclose(units[:, 0], [np.nan, 70, np.nan, 70])


def test_breaks():
    time_s = np.r_[0:10, 14:20, 26:1000]
    series = beats(time_s, np.where((time_s >= 100) & (time_s < 800), 0, 70))
    assert series.breaks_s().tolist() == [[20, 26], [100, 800]]
    (minutely,) = pressure_series(pt.records.simulate_trend(), 0, 7200, "integral", CPU).values()
    assert not len(minutely.breaks_s())


def test_each_patient_gives_the_most_volatile_unbroken_segment(monkeypatch):
    monkeypatch.setattr("physiotorch.forecast.bins.EVENTFUL_PATIENTS", 2)
    columns = torch.tensor([1.0, 3, 2, 1, 2]), torch.tensor([5, 0, 0, 1, 9]), torch.tensor([1, 0, 1, 1, 1]).bool()
    assert most_volatile(list("aaabc"), *columns).tolist() == [False, False, True, False, True]


def test_hours_of_waveform_agree_with_their_numerics():
    waveform = pt.simulate(4.4 * 3600, fs=62.5, mean_pressure=(95, 80, 85, 62)).record.only("abp")
    minutes = waveform["ABP"].samples.view(-1, 3750).mean(-1)
    numerics = pt.Record.from_arrays({"MAP": minutes}, 1 / 60)
    from_beats, from_minutes = (learning_segments(record, 20, "integral", CPU) for record in (waveform, numerics))
    assert from_beats["unbroken"].tolist() == [True, True]
    torch.testing.assert_close(from_beats["units"][..., 0], from_minutes["units"][..., 0], atol=0.5, rtol=0)
    first, second = pt.predict_pressure([waveform, numerics])
    torch.testing.assert_close(first.map_mmhg, second.map_mmhg, atol=1, rtol=0)


def test_beats_of_real_pressure(data):
    for path in sorted((data / "challenge2014-clean").glob("*.hea"))[:4]:
        record = pt.read(path)
        (series,) = pressure_series(record, 0, record.end_s, "integral", CPU).values()
        assert len(series.time_s) == pytest.approx(len(pt.records.read_beat_times(path)), rel=0.03)
        assert series.valid.double().mean() > 0.9
        waveform_mean = record.only("abp").channels[0].samples.nanmean()
        assert series.mmhg[series.valid].mean() == pytest.approx(waveform_mean, abs=1)
