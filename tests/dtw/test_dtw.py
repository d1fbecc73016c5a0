import os
import subprocess
import sys
from importlib import import_module
from itertools import pairwise

import numpy as np
import pytest
import torch

from physiotorch import dtw
from physiotorch.dtw import solver
from physiotorch.dtw.prefix import match_prefix

MOVES = {"classic": [(1, 1), (1, 0), (0, 1)], "slope": [(1, 1), (1, 2), (1, 3), (2, 1), (3, 1)]}
CASES = [pytest.param((name, "cpu"), id=name) for name in ("numba", "torch")]
CASES += [pytest.param(("torch", "cuda"), id="torch-cuda", marks=pytest.mark.cuda)]
TRITON = "triton", "cuda" if torch.cuda.is_available() else "cpu"
CASES += [pytest.param(TRITON, id="triton", marks=pytest.mark.cuda(or_cpu=True))]
CASES += [pytest.param((*TRITON, "lanes"), id="triton-lanes", marks=pytest.mark.cuda(or_cpu=True))]


@pytest.fixture(params=CASES, scope="module")
def align(request):
    """`dtw.align` on one back end, checked to have run there and, if short, against `dtw.distance`."""
    backend, device, *in_lanes = request.param
    if backend == "triton":
        pytest.importorskip("triton")
    module = import_module(f"physiotorch.dtw.{backend}_backend")

    def run(x, y, **options):
        x, y, calls, accumulate = x.to(device), y.to(device), [], module.accumulate
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(module, "accumulate", lambda *args: calls.append(1) or accumulate(*args))
            if backend == "triton" and device == "cpu":
                patch.setattr(module, "WIDEST_TILE", 4)  # several tiles at lengths that the interpreter can afford
            if in_lanes:
                patch.setattr(module, "MANY_PAIRS", 1)
                patch.setattr(module, "STRIP", 4)
                patch.setattr(module, "WIDEST_BAND", 5)  # a wider band goes in strips
            result = dtw.align(x, y, backend=backend, **options)
            if x.shape[-1] + y.shape[-1] < 100:
                alone = dtw.distance(x, y, backend=backend, **options)
                torch.testing.assert_close(alone, result.distance, equal_nan=True)
        assert calls
        return dtw.Alignment(*(field.cpu() for field in result))

    return run


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def cell_costs(x, y, weights, metric="euclidean", band=None):
    cells = np.einsum("c,cij->ij", weights, (x.numpy()[:, :, None] - y.numpy()[:, None]) ** 2.0)
    i, j = np.indices(cells.shape)
    return np.where(band is None or abs(i - j) <= band, cells if metric == "sqeuclidean" else np.sqrt(cells), np.inf)


def naive_last_row(cells, step):
    total = {(0, 0): cells[0, 0]}
    for i, j in np.ndindex(cells.shape):
        for down, across in MOVES[step]:
            if (i - down, j - across) in total:
                charged = cells[i - max(down - 1, 0) : i + 1, j - max(across - 1, 0) : j + 1].sum()
                total[i, j] = min(total.get((i, j), np.inf), total[i - down, j - across] + charged)
    return np.array([total.get((len(cells) - 1, j), np.inf) for j in range(cells.shape[1])])


@pytest.mark.parametrize("step", MOVES)
@pytest.mark.parametrize("seed", range(8))
def test_matches_a_double_loop(align, step, seed):
    metric, band = ["euclidean", "sqeuclidean"][seed % 2], [None, 2, 0, None, 4, 1, None, 3][seed]
    open_end, dtype = seed in (1, 2, 6), [torch.float32, torch.float64][seed // 4]
    random = np.random.default_rng(seed)
    channels, n = 1 + seed % 3, random.integers(1, 10)
    m = max(n + random.integers(-2, 3), 1)
    x, y = noise(2, channels, n, seed=seed).to(dtype), noise(2, channels, m, seed=seed + 1).to(dtype)
    weights, ns, ms = random.uniform(0, 2, (2, channels)), [n, random.integers(n) + 1], [m, random.integers(m) + 1]
    options = {"step": step, "metric": metric, "band": band, "open_end": open_end}
    result = align(x, y, weights=weights, x_lengths=ns, y_lengths=ms, **options)
    assert result.distance.dtype == dtype
    for b, (distance, padded, length) in enumerate(zip(*result, strict=True)):
        cells = cell_costs(x[b, :, : ns[b]], y[b, :, : ms[b]], weights[b], metric, band)
        last_row = naive_last_row(cells, step)
        expected, path = last_row.min() if open_end else last_row[-1], padded[:length].numpy()
        assert distance.item() == pytest.approx(expected, rel=1e-5 if dtype == torch.float32 else 1e-12)
        assert (padded[length:] == -1).all()
        assert bool(length) == np.isfinite(expected)
        if length:
            assert (*path[0], path[-1, 0]) == (0, 0, ns[b] - 1)
            assert all(tuple(after - before) in MOVES["classic"] for before, after in pairwise(path))
            assert cells[tuple(path.T)].sum() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("band", [None, 2])
def test_twelve_leads_match_a_double_loop(align, band):
    x, y, weights = noise(2, 12, 6).float(), noise(2, 12, 7, seed=1).float(), noise(2, 12, seed=2).abs()
    found = align(x, y, weights=weights, band=band).distance
    expected = [naive_last_row(cell_costs(x[b], y[b], weights[b].numpy(), band=band), "classic")[-1] for b in (0, 1)]
    assert found.tolist() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 1025), (1023, 1024), (1025, 1024), (4096, 9)])
def test_matches_dtaidistance_at_awkward_lengths(align, n, m, request):
    dtw_ndim = pytest.importorskip("dtaidistance.dtw_ndim")
    if request.node.callspec.id.startswith("triton") and not torch.cuda.is_available():
        n, m = (
            size if size < 10 else size // 128 + size % 2 for size in (n, m)
        )  # the interpreter's tiles are as much smaller
    x, y = noise(1, 2, n), noise(1, 2, m, seed=1)
    expected = dtw_ndim.distance_fast(x[0].T.contiguous().numpy(), y[0].T.contiguous().numpy(), use_pruning=False)
    assert align(x, y, metric="sqeuclidean").distance.item() == pytest.approx(expected**2, rel=1e-10)


@pytest.mark.parametrize("step", MOVES)
@pytest.mark.parametrize("seed", range(25))
def test_numba_matches_the_reference_across_its_strips(step, seed):
    band = [None, 0, 1, 100, *np.random.default_rng(0).integers(2, 100, 21).tolist()][seed]
    x, y = noise(5, 2, 180, seed=seed), noise(5, 2, 200, seed=seed + 1)
    options = {"step": step, "band": band, "x_lengths": [180, 168, 85, 70, 99], "y_lengths": [200, 169, 84, 1, 200]}
    torch.testing.assert_close(*(dtw.align(x, y, backend=backend, **options) for backend in ("numba", "torch")))


@pytest.mark.parametrize("channels", [1, 3])
def test_a_long_pair_alone_equals_itself_in_a_batch(channels):
    x, y, lengths = noise(9, channels, 70), noise(9, channels, 300, seed=1), [70, 1, 0, 40] + [9] * 5
    together = dtw.distance(x, y, x_lengths=lengths, open_end=channels == 1)
    torch.testing.assert_close(dtw.distance(x[:4], y[:4], x_lengths=lengths[:4], open_end=channels == 1), together[:4])


def test_bad_items_fail_alone(align):
    x, y = noise(5, 2, 6), noise(5, 2, 7, seed=1)
    expected = align(x, y, x_lengths=[6, 6, 4, 6, 6]).distance
    x[1, 0, 2] = x[2, 1, 5] = torch.nan
    result = align(x, y, x_lengths=[6, 6, 4, 0, 6], y_lengths=[7, 7, 7, 7, 0])
    expected[1], expected[3:] = torch.nan, torch.inf
    torch.testing.assert_close(result.distance, expected, equal_nan=True)
    assert (result.path_lengths > 0).tolist() == [True, False, True, False, False]
    assert align(x[:0], y[:0]).distance.shape == (0,)
    assert align(x[:1, :, :0], y[:1]).distance.isinf().all()


@pytest.mark.parametrize("step", MOVES)
def test_ties_go_the_same_way_on_every_back_end(align, step):
    x, y = noise(2, 1, 9).round(), noise(2, 1, 11, seed=1).round()
    assert torch.equal(align(x, y, step=step).path, dtw.align(x, y, step=step, backend="torch").path)


@pytest.mark.parametrize("step", MOVES)
@pytest.mark.parametrize("chunk", [2**26, 2**15])
def test_a_batch_equals_its_items(step, chunk, monkeypatch):
    monkeypatch.setitem(solver.CHUNK_BYTES, "cpu", chunk)
    monkeypatch.setattr("physiotorch.dtw.numba_backend.THREAD_CELLS", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    x, y, lengths = noise(70, 3, 20).float(), noise(70, 3, 25, seed=1).float(), torch.arange(70) % 12 + 9
    singly = [dtw.align(x[[b]], y[[b]], x_lengths=lengths[[b]], step=step) for b in range(70)]
    for together, alone in zip(dtw.align(x, y, x_lengths=lengths, step=step), zip(*singly, strict=True), strict=True):
        assert torch.equal(together, torch.cat(alone))


@pytest.mark.parametrize("step", MOVES)
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean"])
def test_gradients(step, metric):
    inputs = [t.requires_grad_() for t in (noise(2, 2, 6), noise(2, 2, 8, seed=1), noise(2, 2).abs() + 0.1)]
    options = {"step": step, "metric": metric, "x_lengths": [6, 5]}
    assert torch.autograd.gradcheck(lambda x, y, w: dtw.distance(x, y, weights=w, **options), inputs)


def test_gradients_are_finite_at_zero_cost_and_in_padding(align):
    x = noise(1, 1, 6)
    x[..., 5] = torch.nan
    align(x.requires_grad_(), x.detach(), x_lengths=[5], y_lengths=[5]).distance.sum().backward()
    assert x.grad.count_nonzero() == 0


def test_a_prefix_is_chosen_by_its_mean_cost():
    x, y = noise(1, 2, 8), noise(1, 2, 20, seed=1)
    means = naive_last_row(cell_costs(x[0], y[0], np.ones(2)), "slope") / (np.arange(1, 21) + 8)
    match = match_prefix(x, y, length_offset=8)
    assert (match.cost.item(), match.end.item()) == pytest.approx((means.min(), means.argmin() + 1))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"x": torch.zeros(2, 5)}, r"shapes \(batch, channels, n\).*got \(2, 5\)"),
        ({"y": torch.zeros(2, 3, 5)}, r"got \(2, 1, 5\) and \(2, 3, 5\)"),
        ({"weights": [[1.0], [-2.0]]}, "weights must not be negative, got -2"),
        ({"weights": [1.0, 1.0]}, "weights must have shape"),
        ({"x_lengths": [5, 6]}, "x_lengths must lie between 0 and 5, got 6"),
        ({"y_lengths": [1.5, 2]}, "y_lengths must be integers"),
        ({"band": -1}, "band must be"),
        ({"step": "long"}, "step must be one of .*classic.*slope.*, got 'long'"),
        ({"metric": "cosine"}, "metric must be one of"),
        ({"backend": "jax"}, "backend must be one of"),
    ],
)
def test_errors_name_the_cause(wrong, message):
    with pytest.raises(ValueError, match=message):
        dtw.distance(**{"x": torch.zeros(2, 1, 5), "y": torch.zeros(2, 1, 5)} | wrong)


def run_python(code, **settings):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"} | settings
    return subprocess.check_output([sys.executable, "-c", code], env=environment, timeout=900, text=True)


def test_numba_is_safe_in_forked_workers():
    code = """
import torch
from physiotorch import dtw
x = torch.randn(64, 1, 400)
torch.get_num_threads = lambda: 2
def measure(_):
    return dtw.distance(x, x.flip(-1))
expected = measure(None)
loader = torch.utils.data.DataLoader(range(2), num_workers=2, collate_fn=measure, multiprocessing_context="fork")
print([torch.equal(result, expected) for result in loader])
"""
    assert run_python(code).strip() == "[True, True]"


def test_more_channels_compile_no_further_kernel_and_a_terminal_is_told_once(tmp_path):
    pytest.importorskip("triton")
    code = """
import sys, triton
from benchmarks.dtw_kernels import TARGETS, backend, launches, problem, resources
sys.stderr, sys.stdout.isatty = sys.stdout, lambda: True
list(launches(lambda: backend.try_out("cpu")))
for channels in (6, 12, 1):
    (launch,) = launches(lambda: backend.accumulate(problem(channels, 32, 2), False))
    resources(*launch, TARGETS["sm_90"])
"""
    assert run_python(code, TRITON_CACHE_DIR=str(tmp_path)).count("compiling the GPU kernels") == 1
    assert len(list(tmp_path.rglob("*.cubin"))) == 2


def test_triton_kernels_compile_for_real_gpus_and_the_lanes_spill_nothing(tmp_path):
    pytest.importorskip("triton")
    lines = run_python("from benchmarks.dtw_kernels import main; main()", TRITON_CACHE_DIR=str(tmp_path)).splitlines()
    rows = [line.split("|") for line in lines]
    assert {row[1].strip() for row in rows} == {"sm_80", "sm_90", "gfx942"}
    assert {row[2].strip() for row in rows} == {
        *("lanes.sweep", "diagonals.sweep", "diagonals.walk", "diagonals.scan", "soft.forward", "soft.backward"),
        *("viterbi_gpu.best_paths", "trigger_gpu.fire"),
        *("segments_gpu.approximate", "segments_gpu.match_knots", "segments_gpu.stretch"),
    }
    assert all("spills 0, barriers 0" in row[3] for row in rows if "lanes.sweep" in row[2])
    assert all("spills 0" in row[3] for row in rows if "_gpu." in row[2])
