from itertools import product

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given
from hypothesis import strategies as st

from physiotorch.forecast import hmm
from physiotorch.forecast.emissions import random_rows


def model(seed, states, symbols=4):
    generator = torch.Generator().manual_seed(seed)
    return [random_rows(*shape, generator=generator) for shape in [(states,), (states, states), (states, symbols)]]


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 5))
def test_inference_matches_enumeration(seed, states, steps):
    initial, transition, _ = model(seed, states)
    log_likelihood = 3 * torch.randn(2, 5, states, generator=torch.Generator().manual_seed(seed)).double()
    log_likelihood[0, 1] = torch.nan
    arguments = initial, transition, log_likelihood, torch.tensor([steps, 5])

    paths = torch.tensor(list(product(range(states), repeat=steps + 1)))  # one step more, to predict
    emitted = log_likelihood[0, torch.arange(steps), paths[:, :-1]].nan_to_num().sum(-1).exp()
    joint = initial[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(-1) * emitted
    visits = torch.eye(states).double()[paths]
    marginals = torch.einsum("p,ptk->tk", joint / joint.sum(), visits)

    filtered = hmm.forward_filter(*arguments)
    smoothed = hmm.smooth(*arguments)
    torch.testing.assert_close(smoothed.log_evidence[0], joint.sum().log())
    torch.testing.assert_close(smoothed.smoothed[0, :steps], marginals[:-1])
    torch.testing.assert_close(hmm.predict(filtered.filtered[0, steps - 1], transition, 2)[0], marginals[-1])
    pairs = torch.einsum("p,pti,ptj->ij", joint / joint.sum(), visits[:, :-2], visits[:, 1:-1])
    torch.testing.assert_close(smoothed.transitions - hmm.smooth(initial, transition, log_likelihood[1:])[2], pairs)
    best = paths[::states][joint.view(-1, states).sum(-1).argmax(), :-1]
    assert hmm.viterbi(*arguments)[0].tolist() == best.tolist() + [-1] * (5 - steps)


@pytest.mark.parametrize("steps", [12, 10_000])
def test_inference_matches_hmmlearn(steps):
    initial, transition, emission = model(0, 7, 10)
    peer = CategoricalHMM(7, n_features=10)
    peer.startprob_ = initial.numpy()
    peer.transmat_ = transition.numpy()
    peer.emissionprob_ = emission.numpy()
    symbols, _ = peer.sample(steps, random_state=0)
    arguments = initial, transition, emission.log().T[symbols.T]
    log_evidence, smoothed, _ = hmm.smooth(*arguments)
    assert float(log_evidence) == pytest.approx(peer.score(symbols))
    np.testing.assert_allclose(smoothed[0], peer.predict_proba(symbols), atol=1e-8)
    path = hmm.viterbi(*arguments)[0]
    found = arguments[2][0]
    log_joint = initial[path[0]].log() + transition[path[:-1], path[1:]].log().sum() + found[range(steps), path].sum()
    assert float(log_joint) == pytest.approx(peer.decode(symbols)[0])


def test_samples_follow_the_prediction():
    initial, transition, _ = model(1, 3)
    paths = hmm.sample(initial, transition, 4, 20_000, torch.Generator().manual_seed(0))
    frequencies = torch.eye(3).double()[paths[:, 1:]].mean(0)
    torch.testing.assert_close(frequencies, hmm.predict(initial, transition, 3), atol=0.015, rtol=0)


def test_unreachable_states_and_impossible_symbols_give_no_nan():
    initial = torch.tensor([1.0, 0])
    transition = torch.eye(2)
    log_likelihood = torch.tensor([[[-5000.0, 0], [-1, -1]], [[-torch.inf, 0], [-1, -1]]])
    log_evidence, smoothed, _ = hmm.smooth(initial, transition, log_likelihood)
    assert log_evidence.tolist() == [-5001, -torch.inf]
    assert smoothed[..., 0].eq(1).all()
