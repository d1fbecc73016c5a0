import numpy as np
import pandas as pd
import pytest
import torch
from scipy import ndimage, signal
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA

import physiotorch as pt
from physiotorch.alarms import arima, challenge_score, correlation, preprocessing
from physiotorch.alarms.published.rules import WIDTHS, ReportRules
from physiotorch.dsp import median_filter
from physiotorch.report import exploration


def series(ar, ma=(), d=0, length=4000, seed=0):
    x = signal.lfilter([1, *ma], [1, *-np.array(ar)], np.random.default_rng(seed).standard_normal(length))
    return x.cumsum() if d else x + 5


@pytest.mark.filterwarnings("ignore:.*starting")
@pytest.mark.parametrize(
    ("ar", "ma", "d"),
    [([0.5, -0.3, 0.2, 0.1, -0.2, 0.1], [], 0), ([0.7], [0.4], 0), ([], [-0.5, 0.3], 1), ([0.6, -0.4], [0.5], 1)],
)
def test_arima_agrees_with_statsmodels(ar, ma, d):
    x = series(ar, ma, d)
    order = (len(ar), d, len(ma))
    peer = ARIMA(x, order=order).fit()
    batch = torch.tensor(np.stack([x, x * 0]))
    model = arima.fit(batch, order)
    np.testing.assert_allclose(torch.cat([model.ar[0], model.ma[0]]), np.r_[peer.arparams, peer.maparams], atol=0.005)
    errors = arima.one_step_errors(batch, model)
    np.testing.assert_allclose(errors[0, 50:], peer.resid[50:], atol=0.02)
    assert errors[1].eq(0).all()


def test_rolling_errors_are_those_of_refitted_models():
    x = series([0.8, -0.3], length=1250)
    errors = arima.rolling_errors(torch.tensor(x), (2, 0, 0), 1000, 100)
    assert len(errors) == 250
    for first in (0, 100, 200):
        constant, *ar = AutoReg(x[first : first + 1000], 2).fit().params
        t = first + 1040
        assert errors[first + 40] == pytest.approx(x[t] - constant - ar[0] * x[t - 1] - ar[1] * x[t - 2], abs=0.005)


def test_the_order_search_finds_each_series_own():
    x = torch.tensor(np.stack([series([0.2, 0, -0.6]), series([], [0.9])]))
    assert arima.search_order(x, [(1, 0, 0), (3, 0, 0), (0, 0, 1), (1, 1, 0)]).tolist() == [1, 2]


def test_preprocessing_agrees_with_scipy():
    x = series([0.95], length=5000)
    wander = signal.sosfiltfilt(signal.butter(2, 1, fs=250, output="sos"), x)
    found = preprocessing.remove_baseline_wander(torch.tensor(x), 250)
    np.testing.assert_allclose(found[1000:-1000], (x - wander)[1000:-1000], atol=1e-6)
    np.testing.assert_array_equal(median_filter(torch.tensor(x), 5), ndimage.median_filter(x, 5, mode="nearest"))
    np.testing.assert_array_equal(preprocessing.downsample(torch.tensor(x)), x[::2])


def test_spikes_go_and_beats_stay():
    ecg = pt.simulate(10).record["II"].samples
    spiked = ecg.index_add(0, torch.tensor([300, 1100]), torch.tensor([3.0, -3]))
    torch.testing.assert_close(preprocessing.remove_pacemaker_spikes(spiked), ecg, atol=0.05, rtol=0)


def test_correlations_agree_with_pandas():
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((40, 3)))
    x = torch.tensor(frame.to_numpy().T)
    np.testing.assert_allclose(correlation.between_channels(x[0], x[1], 5), frame[0].rolling(5).corr(frame[1])[4:])
    np.testing.assert_allclose(correlation.between_rows(x), frame.corrwith(frame.shift(), axis=1)[1:])
    following = frame[0].rolling(8).corr(frame[0].shift(8))[15:]
    np.testing.assert_allclose(correlation.successive_windows(x[0], 8, 1), following)
    np.testing.assert_allclose(correlation.successive_windows(x[0], 8), following[::8])


def test_the_challenge_score():
    verdict = torch.tensor([True, True, False, False, False])
    label = torch.tensor([1.0, 0, 1, 0, 0])
    assert challenge_score(verdict, label) == pytest.approx(100 * 3 / (3 + 1 + 5))


def test_each_type_gets_its_own_thresholds_and_best_method():
    label = torch.tensor([1.0, 1, 0, 0] * 2)
    rows = {name: torch.zeros(8, width) for name, width in WIDTHS.items()} | {"label": label}
    rows["type"] = torch.tensor([0] * 4 + [3] * 4)
    rows["arima2"][2, 0] = rows["arima2"][3, 4] = 1
    rows["column"][4:, 0] = torch.tensor([5.0, 6, 8, 9])
    rules = ReportRules().fit(rows)
    assert rules.verdicts(rows)["best_per_type"].equal(label.bool())
    assert rules.column[3] == 7


def test_the_exploratory_figures():
    record = pt.simulate(10).record
    whole, *parts = (axes.lines[0].get_ydata() for axes in exploration.decomposition_figure(record["ABP"], 0.8).axes)
    np.testing.assert_allclose(sum(parts), whole, atol=1e-3)
    assert len(exploration.lag_figure(record["II"], 0.02).axes[0].lines[0].get_xdata()) == 2495
    figure = exploration.rolling_correlation_figure(record["II"], record["II"], 2)
    assert figure.axes[-1].lines[0].get_ydata().min() > 0.999
