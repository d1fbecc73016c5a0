import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM

from physiotorch.forecast import TemporalNetwork, hmm
from physiotorch.forecast.bins import mean_bin
from physiotorch.forecast.segments import learning_segments
from physiotorch.forecast.series import AGGREGATES
from physiotorch.records import simulate_trend

FAMILIES = [{"emissions": "autoregressive"}, {"emissions": "categorical", "features": ["mean", "kurtosis"]}]


def as_units(mmhg):
    return mmhg[..., None].double().expand(*mmhg.shape, len(AGGREGATES))


@pytest.fixture(scope="module")
def units():
    records = (simulate_trend(8 * 3600, seed=seed) for seed in range(12))
    return torch.cat([learning_segments(record, 20, "integral", torch.device("cpu"))["units"] for record in records])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_the_objective_never_falls(units, family, seed):
    missing = torch.rand(*units.shape[:2], 1, generator=torch.Generator().manual_seed(seed)) < 0.2
    holed = units.masked_fill(missing, torch.nan)
    objectives = TemporalNetwork(5, **family).fit(holed, seed, iterations=30)
    assert len(objectives) > 5
    assert np.diff(objectives).min() > -1e-9


def test_an_iteration_matches_hmmlearn(units):
    network = TemporalNetwork(4, "categorical", ["mean"], prior=0.5)
    network.randomise(0)
    priors = {f"{name}_prior": 1.5 for name in ("startprob", "transmat", "emissionprob")}
    peer = CategoricalHMM(4, n_features=10, n_iter=1, init_params="", **priors)
    ours = network.initial, network.transition, network.emissions.tables[0]
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (tensor.numpy().copy() for tensor in ours)
    peer.fit(mean_bin(units[..., 0]).view(-1, 1).numpy(), [12] * len(units))
    network.maximise(network.expect(units))
    for found, expected in zip(ours, (peer.startprob_, peer.transmat_, peer.emissionprob_), strict=True):
        np.testing.assert_allclose(found, expected)


def test_known_parameters_are_recovered():
    generator = torch.Generator().manual_seed(0)
    transition = torch.tensor([[0.9, 0.1], [0.3, 0.7]])
    memory = torch.tensor([0.9, 0.4])
    noise = torch.tensor([0.02, 0.15])
    states = hmm.sample(torch.tensor([0.5, 0.5]), transition, 30, 600, generator)
    z = noise[states] * torch.randn(states.shape, generator=generator)
    for t in range(1, 30):
        z[:, t] += memory[states[:, t]] * z[:, t - 1]

    network = TemporalNetwork(2, features=["mean"], prior=0.1)
    network.fit(as_units(80 * z.exp()))
    found = network.transition, network.emissions.weights[:, 0, 0], network.emissions.covariance[:, 0, 0].sqrt()
    torch.testing.assert_close([part.float() for part in found[:2]], [transition, memory], atol=0.04, rtol=0)
    torch.testing.assert_close(found[2].float(), noise, atol=0, rtol=0.05)

    network = TemporalNetwork(2, "categorical", ["mean"], prior=0.1)
    network.fit(as_units(60 + 20 * states + 10 * torch.rand(states.shape, generator=generator)))
    order = network.emissions.tables[0].argmax(-1).argsort()
    torch.testing.assert_close(network.transition[order][:, order].float(), transition, atol=0.04, rtol=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_constant_data_unvisited_states_and_unseen_values(family):
    network = TemporalNetwork(9, **family)
    network.fit(as_units(torch.full((2000, 12), 70.0)), iterations=10)
    torch.testing.assert_close(network.transition.sum(-1), torch.ones(9).double())
    if family["emissions"] == "autoregressive":
        assert torch.linalg.eigvalsh(network.emissions.covariance).min() >= 0.99e-5
    draws = network.sample_means(as_units(torch.tensor([[70.0] * 6, [190, 31] * 3])), 50, 100)
    assert draws.isfinite().all()
    assert draws[0, :, 0].median() == pytest.approx(71, abs=2.5)


def test_bins_are_fitted_on_training_data(units):
    network = TemporalNetwork(2, "categorical", ["mean", "sd"])
    network.emissions.calibrate(units)
    sd = units[..., 1].numpy()
    np.testing.assert_allclose(network.emissions.edges[1], np.linspace(-2, 2, 9) * sd.std() + sd.mean())
    assert network.emissions.edges[0].tolist() == list(range(55, 96, 5))
