"""`soft_distance`, `pairwise`, `search` and `barycenter`, on each back end."""

import warnings

import numpy as np
import pytest
import torch

from physiotorch import dtw

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(
    params=["numba", *(pytest.param(name, marks=pytest.mark.cuda(or_cpu=True)) for name in ("torch", "triton"))]
)
def on(request):
    """Call a function on one back end."""
    if request.param == "triton":
        pytest.importorskip("triton")
    device = "cpu" if request.param == "numba" else DEVICE

    def call(function, *series, **options):
        found = function(*(tensor.to(device) for tensor in series), backend=request.param, **options)
        return found.cpu() if isinstance(found, torch.Tensor) else [part.cpu() for part in found]

    return call


@pytest.fixture(scope="module")
def tslearn():
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("tslearn.barycenters")
        yield pytest.importorskip("tslearn")


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def soft_by_loops(x, y, weights, gamma, metric, band):
    """With tensors, so that autograd is the oracle of the gradients."""
    cells = (weights[:, None, None] * (x[:, :, None] - y[:, None]).square()).sum(0)
    cells, total = cells if metric == "sqeuclidean" else cells.sqrt(), {(-1, -1): x.new_zeros(())}
    for i, j in np.ndindex(cells.shape):
        if band is None or abs(i - j) <= band:
            before = torch.stack([total[at] for at in ((i - 1, j - 1), (i - 1, j), (i, j - 1)) if at in total])
            total[i, j] = cells[i, j] - gamma * (-before / gamma).logsumexp(0)
    return total[i, j]


@pytest.mark.parametrize(
    ("metric", "band", "gamma", "channels"),
    [
        ("sqeuclidean", None, 1.0, 1),
        ("sqeuclidean", 2, 0.05, 2),
        ("euclidean", 3, 10.0, 2),
        ("euclidean", None, 0.3, 2),
    ],
)
def test_soft_distance_and_its_gradients_match_a_double_loop(on, metric, band, gamma, channels):
    x, y, weights = noise(3, channels, 7), noise(3, channels, 9, seed=1), noise(3, channels, seed=2).abs()
    ns, ms = [7, 5, 1], [9, 4, 2]
    x[1, :, 5:] = torch.nan
    inputs = [tensor.requires_grad_() for tensor in (x, y, weights)]
    found = on(
        dtw.soft_distance, x, y, gamma=gamma, weights=weights, x_lengths=ns, y_lengths=ms, metric=metric, band=band
    )
    pairs = [(x[b, :, : ns[b]], y[b, :, : ms[b]], weights[b]) for b in range(3)]
    expected = torch.stack([soft_by_loops(*pair, gamma, metric, band) for pair in pairs])
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(cost @ noise(3), inputs) for cost in (found, expected)))


def test_soft_distance_and_divergence_match_tslearn(on, tslearn):
    x, y = noise(1, 2, 12), noise(1, 2, 15, seed=1)
    pair = x[0].T.numpy(), y[0].T.numpy()
    assert on(dtw.soft_distance, x, y, gamma=0.5, metric="sqeuclidean") == pytest.approx(
        tslearn.metrics.soft_dtw(*pair, 0.5)
    )
    normalised = tslearn.metrics.cdist_soft_dtw_normalized(pair[0][None], pair[1][None], gamma=0.5)
    assert on(dtw.soft_distance, x, y, gamma=0.5, divergence=True, metric="sqeuclidean") == pytest.approx(
        normalised[0, 0]
    )


@pytest.mark.parametrize("gamma", [1e-5, 1.0, 1e3])
def test_soft_distance_holds_in_single_precision_at_any_smoothing(gamma):
    x, y = noise(9, 1, 300), noise(9, 1, 280, seed=1)
    found = []
    for leaf in (x.float().requires_grad_(), x.clone().requires_grad_()):
        cost = dtw.soft_distance(leaf, y.to(leaf), gamma, metric="sqeuclidean")
        found.append((cost.double(), torch.autograd.grad(cost.sum(), leaf)[0].double()))
    torch.testing.assert_close(found[0][0], found[1][0], rtol=1e-4, atol=1e-2)
    assert (found[0][1] - found[1][1]).abs().mean() < 1e-2
    if gamma < 1e-3:
        torch.testing.assert_close(found[1][0], dtw.distance(x, y, metric="sqeuclidean"), rtol=1e-4, atol=0)
    if gamma > 100:  # nearly all paths count alike, and there are too many of them for a float
        assert found[1][0].max() < -gamma * 400


@pytest.mark.filterwarnings("ignore:invalid value")  # of NumPy, which Triton's interpreter computes the NaN with
def test_bad_pairs_of_soft_distance_fail_alone(on):
    x, y = noise(4, 1, 5).requires_grad_(), noise(4, 1, 5, seed=1)
    y[1, 0, 2] = torch.nan
    found = on(dtw.soft_distance, x, y, x_lengths=[5, 5, 0, 2], band=1, divergence=True)
    assert [found[0].isfinite(), found[1].isnan(), *found[2:].isposinf()] == [True] * 4
    found[0].backward()
    assert x.grad.abs().sum((1, 2)).sign().tolist() == [1, 0, 0, 0]
    with pytest.raises(ValueError, match="gamma must be a positive number, got 0"):
        dtw.soft_distance(x, y, 0)


def test_pairwise_matches_tslearn(on, tslearn):
    x, y = noise(2, 2, 6), noise(3, 2, 6, seed=1)
    expected = tslearn.metrics.cdist_dtw(
        x.mT.numpy(), y.mT.numpy(), global_constraint="sakoe_chiba", sakoe_chiba_radius=2
    )
    np.testing.assert_allclose(on(dtw.pairwise, x, y, metric="sqeuclidean", band=2), expected**2)


def test_pairwise_is_the_distance_of_each_pair_with_its_gradient():
    x, y, weights = inputs = [
        tensor.requires_grad_() for tensor in (noise(5, 2, 6), noise(7, 2, 8, seed=1), noise(2).abs())
    ]
    lengths = torch.arange(7) + 2
    found = dtw.pairwise(x, y, weights=weights, y_lengths=lengths)
    rows = [dtw.distance(row.expand(7, -1, -1), y, weights=weights.expand(7, -1), y_lengths=lengths) for row in x]
    torch.testing.assert_close(found, torch.stack(rows))
    torch.testing.assert_close(
        *(torch.autograd.grad(cost.square().sum(), inputs) for cost in (found, torch.stack(rows)))
    )
    assert dtw.pairwise(x).diagonal().count_nonzero() == 0
    assert dtw.pairwise(x[:0], y).shape == (0, 7)


def test_search_finds_matches_that_do_not_overlap(on, tslearn):
    query, series = noise(2, 2, 4), noise(2, 2, 30, seed=1)
    series[1, 0, 10] = torch.nan
    cost, start, end = on(dtw.search, query, series, k=4, metric="sqeuclidean", x_lengths=[4, 3], y_lengths=[30, 25])
    path, root = tslearn.metrics.dtw_subsequence_path(query[0].T.numpy(), series[0].T.numpy())
    assert (cost[0, 0], start[0, 0], end[0, 0]) == (pytest.approx(root**2), path[0][1], path[-1][1] + 1)
    assert (cost.diff() >= 0).all()
    assert end[1].max() <= 25
    for b, length in enumerate((4, 3)):
        covered = [j for first, stop in zip(start[b], end[b], strict=True) for j in range(first, stop)]
        assert len(covered) == len(set(covered))
        for match_cost, first, stop in zip(cost[b], start[b], end[b], strict=True):
            alone = dtw.distance(query[[b], :, :length], series[[b], :, first:stop], metric="sqeuclidean")
            assert float(alone) == pytest.approx(float(match_cost))


def test_search_pads_where_too_few_fit(on):
    cost, start, end = on(dtw.search, torch.ones(1, 1, 3), torch.tensor([[[2.0, 1.0]]]), k=3)
    assert (cost.tolist(), start.tolist(), end.tolist()) == ([[0, 3, torch.inf]], [[1, 0, -1]], [[2, 1, -1]])


def test_barycenter_matches_tslearn(on, tslearn):
    x = noise(4, 2, 7)
    expected = tslearn.barycenters.dtw_barycenter_averaging_petitjean(x.mT.numpy(), max_iter=3, tol=0)
    np.testing.assert_allclose(on(dtw.barycenter, x, iterations=3).T, expected)


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_barycenter_lowers_the_distances_and_leaves_out_nan(metric):
    x, options = noise(6, 2, 20), {"metric": metric, "band": 6}
    lengths, spoilt = torch.tensor([20, 18, 20, 16, 20, 20]), torch.full((1, 2, 20), torch.nan)
    centres = [dtw.barycenter(x, x_lengths=lengths, iterations=count, **options) for count in (0, 1, 10)]
    sums = dtw.pairwise(torch.stack(centres), x, y_lengths=lengths, **options).sum(1)
    assert sums[0] > sums[1] > sums[2]
    found = dtw.barycenter(torch.cat([x, spoilt]), x_lengths=[*lengths, 20], iterations=1, **options)
    torch.testing.assert_close(found, centres[1])


def test_barycenter_leaves_out_a_series_with_one_nan_or_a_nan_weight():
    x = torch.randn(4, 1, 8, generator=torch.Generator().manual_seed(0))
    spoilt = torch.full((1, 1, 8), 100.0).index_fill(2, torch.tensor(3), torch.nan)
    torch.testing.assert_close(dtw.barycenter(torch.cat([x, spoilt])), dtw.barycenter(x))
    weights, options = torch.tensor([[1], [1], [1], [torch.nan]]), {"start": x[0], "iterations": 3}
    torch.testing.assert_close(dtw.barycenter(x, weights=weights, **options), dtw.barycenter(x[:3], **options))


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("function", [dtw.distance, dtw.soft_distance])
def test_an_infinite_sample_gives_nan_for_its_pair(on, function):
    x = torch.tensor([[[0, torch.inf, 1]], [[0, 2, 1]]])
    assert on(function, x, x).isnan().tolist() == [True, False]
