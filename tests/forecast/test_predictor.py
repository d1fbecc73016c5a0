import numpy as np
import pandas as pd
import pytest
import torch

import physiotorch as pt
from physiotorch.forecast.futures import forecast_units
from physiotorch.forecast.plan import Plan
from physiotorch.forecast.series import aggregate, pressure_series
from physiotorch.records import find_records, simulate_trend
from tests.helpers import run, save_record


def trend(mmhg, name="ABPMean", fs=1 / 60):
    return pt.Record.from_arrays({name: np.asarray(mmhg, float)}, fs)


def steady(mmhg, count):
    """A value that never changes would count as stuck."""
    return mmhg + 0.2 * np.sin(np.arange(count))


def test_the_default_is_six_windows_with_consistent_figures():
    low, high = pt.predict_pressure([trend(steady(58, 120)), trend(steady(100, 7200), "MAP", 1)])
    assert low.start_min.tolist() == list(range(0, 120, 20))
    assert (low.end_min - low.start_min == 20).all()
    assert (low.map_mmhg[0], high.map_mmhg[0]) == pytest.approx((58, 100), abs=2.5)
    assert ((low.low_mmhg < low.map_mmhg) & (low.map_mmhg < low.high_mmhg)).all()
    assert (low.high_mmhg - low.low_mmhg)[-1] > (low.high_mmhg - low.low_mmhg)[0]
    cumulative = low.p_bins.cumsum(-1)[:, [1, 2, 9]]  # up to 60 mmHg, up to 65, and all bins
    torch.testing.assert_close(cumulative, torch.stack([low.p_below_60, low.p_below_65, torch.ones(6)], -1))
    assert low.p_below_65[0] > 0.8 > 0.05 > high.p_below_65[0]


def test_lead_lag_and_window():
    record = simulate_trend(5 * 3600)
    assert pt.predict_pressure(record, window=60).end_min.tolist() == [60, 120]
    assert pt.predict_pressure(record, lead=(240, 20), window=40).end_min.tolist() == [280, 60]
    short, cropped = (pt.predict_pressure(source, lag=40) for source in (record, record.crop(260 * 60, 300 * 60)))
    assert short.map_mmhg.equal(cropped.map_mmhg)
    assert not short.map_mmhg.equal(pt.predict_pressure(record, lag=300).map_mmhg)


def test_the_model_forecasts_through_a_missing_last_unit():
    plan = Plan.of(None, None, None, None)
    values = simulate_trend()["ABPMean"].samples.numpy()[:100]

    def history(record):
        (series,) = pressure_series(record, 0, record.end_s, "integral", torch.device("cpu")).values()
        return aggregate(series, record.end_s, plan.horizon.lag, 20 * 60)

    units = torch.stack([history(trend(mmhg)) for mmhg in (np.r_[values, [0] * 20], values)])
    holed, early = forecast_units(plan.network, units, plan.horizon)["map_mmhg"]
    torch.testing.assert_close(holed[:-1], early[1:], atol=0.5, rtol=0)


@pytest.mark.parametrize("mmhg", [[80] * 30, [0] * 500, [80] * 80 + [np.nan] * 40], ids=["short", "invalid", "stale"])
def test_too_little_history_says_how_much_is_needed(mmhg):
    with pytest.raises(pt.RecordError, match="at least 60 min of valid pressure in the last 120 min"):
        pt.predict_pressure(trend(mmhg))


@pytest.mark.parametrize("name", ["NBPMean", "PAPMean", "ABPSys", "HR"])
def test_other_trends_are_not_taken_for_the_mean(name):
    with pytest.raises(pt.RecordError, match=f"needs an arterial pressure.*{name}"):
        pt.predict_pressure(trend([80] * 120, name))


@pytest.mark.parametrize(
    "option", [{"lead": 32}, {"lead": -20}, {"lag": 0}, {"window": np.nan}, {"lead": 1e9}], ids=str
)
def test_times_must_be_whole_units(option):
    with pytest.raises(ValueError, match=r"must be a multiple of (5|20) min"):
        pt.predict_pressure(simulate_trend(), **option)


def test_costs_move_the_decision():
    forecast = pt.predict_pressure(trend(steady(72, 120)))
    assert forecast.decide().equal(forecast.p_bins.argmax(-1))
    assert forecast.decide([1, 1000] + [1] * 8)[-1] == 1


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    on_cpu, on_cuda = (pt.predict_pressure(simulate_trend(), device=device).map_mmhg for device in ("cpu", "cuda"))
    torch.testing.assert_close(on_cpu, on_cuda, atol=0.1, rtol=0)


def test_the_command(tmp_path):
    for name, minutes in (("long", 150), ("short", 20)):
        save_record(tmp_path, name, simulate_trend(60 * minutes))
    assert run("forecast", tmp_path, "--out", tmp_path / "out") == 1
    table, summary = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("forecast", "summary"))
    expected = pt.predict_pressure(pt.read(tmp_path / "long")).to_pandas()
    pd.testing.assert_frame_equal(table[list(expected)[:-1]], expected.iloc[:, :-1], atol=1e-4)
    assert set(table.record) == {"long"}
    assert "at least 60 min" in summary.message[1]
    assert run("forecast", tmp_path / "long", "--out", tmp_path / "out", "--lead", 60, "--window", 40) == 0
    assert pd.read_csv(tmp_path / "out/forecast.csv").end_min.tolist() == [100]
    assert run("forecast", tmp_path, "--out", tmp_path / "out", "--lag", 52) == 2


def test_the_shipped_model_on_real_numerics(data, capsys):
    assert run("evaluate", "forecast", *(item.path for item in find_records(data / "mimic2-numerics")[::12])) == 0
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()[2:5]}
    *errors, gain, covered = map(float, rows["model"])
    assert all(error < float(held) for error, held in zip(errors, rows["persistence"], strict=False))
    # The cross-validated error is 12.8% below persistence, and the published model's is 3.1% above it.
    assert gain > 5
    # The interval is meant to cover 80%. The margin allows for this small sample and for retraining.
    assert 74 <= covered <= 86
