import numpy as np
import pytest
import torch

from physiotorch import dtw
from physiotorch.dtw.prefix import match_prefix

pytestmark = pytest.mark.parametrize("step", ["classic", "slope"])
every_backend = pytest.mark.parametrize("backend", ["torch", "numba"])


def naive_last_row(cost, step):
    total = {}
    moves = [(1, 1), (1, 0), (0, 1)] if step == "classic" else [(1, 1), (2, 1), (3, 1), (1, 2), (1, 3)]
    for i, j in np.ndindex(cost.shape):
        arrivals = [
            total[i - a, j - b] + cost[i - max(a, 1) + 1 : i + 1, j - max(b, 1) + 1 : j + 1].sum()
            for a, b in moves
            if a <= i and b <= j
        ]
        total[i, j] = min(arrivals, default=np.inf) if i or j else cost[0, 0]
    return [total.get((len(cost) - 1, j), np.inf) for j in range(cost.shape[1])] or [np.inf]


@every_backend
@pytest.mark.parametrize(("batch", "band", "open_end"), [(70, None, False), (70, 2, False), (9, 3, True), (1, 4, True)])
def test_distances_and_paths_match_a_double_loop(backend, step, batch, band, open_end):
    rng = np.random.default_rng(1)
    x, y, w = rng.normal(size=(batch, 2, 11)), rng.normal(size=(batch, 2, 13)), rng.random((batch, 2))
    ns, ms = rng.integers(0, 12, batch), rng.integers(0, 14, batch)
    for k in range(batch):
        x[k, :, ns[k] :] = y[k, :, ms[k] :] = np.nan
    found = dtw.align(
        x, y, weights=w, x_lengths=ns, y_lengths=ms, step=step, band=band, open_end=open_end, backend=backend
    )
    for k in range(batch):
        cost = np.sqrt(np.tensordot(w[k], (x[k, :, : ns[k], None] - y[k, :, None, : ms[k]]) ** 2, 1))
        cost[abs(np.subtract(*np.indices(cost.shape))) > (band or np.inf)] = np.inf
        row = naive_last_row(cost, step)
        expected = min(row) if open_end else row[-1]
        path = found.path[k, : found.path_lengths[k]].numpy()
        assert found.distance[k].item() == pytest.approx(expected)
        assert (cost[*path.T].sum() if len(path) else np.inf) == pytest.approx(expected)
        assert not path[:1].any()


@every_backend
def test_gradients(backend, step):
    torch.manual_seed(0)
    inputs = [torch.rand(shape).double().requires_grad_() for shape in [(2, 2, 4), (2, 2, 5), (2, 2)]]
    assert torch.autograd.gradcheck(lambda x, y, w: dtw.distance(x, y, weights=w, step=step, backend=backend), inputs)


@every_backend
def test_nan_stays_in_its_item_and_an_empty_batch_works(backend, step):
    x = torch.zeros(2, 1, 5)
    x[0, 0, 2] = torch.nan
    assert dtw.distance(x, x, step=step, backend=backend).isnan().tolist() == [True, False]
    assert dtw.align(x[:0], x[:0], step=step, backend=backend).distance.shape == (0,)


def test_match_prefix_finds_where_x_ends(step):
    y = torch.arange(12.0)[None, None]
    assert match_prefix(y[..., :7], y, step=step, length_offset=3).end.item() == 7
