"""The steps that go from item to item. Each test has one body for all three back ends."""

from functools import partial
from itertools import combinations, pairwise

import numpy as np
import pytest
import torch

from physiotorch.beats.viterbi import LOOKBACK, best_path
from physiotorch.dsp.windows import unit_shape
from physiotorch.quality.segments import warp_onto
from physiotorch.quality.trigger import trigger


@pytest.fixture(params=["torch", "numba", pytest.param("triton", marks=pytest.mark.cuda(or_cpu=True))])
def on_backend(request):
    """Calls a step there, with the tensors on the GPU if Triton has one."""
    if request.param == "triton":
        pytest.importorskip("triton")
    device = "cuda" if request.param == "triton" and torch.cuda.is_available() else "cpu"

    def call(step, *arguments):
        moved = (value.to(device) if isinstance(value, torch.Tensor) else value for value in arguments)
        return step(*moved, backend=request.param).cpu()

    return call


def draws(seed):
    return partial(torch.rand, generator=torch.Generator().manual_seed(seed))


def test_the_best_path_is_that_of_an_enumeration(on_backend):
    spans, count, draw = 12, LOOKBACK + 3, draws(0)
    score = 4 * draw(spans, count) - 2 - torch.arange(spans)[:, None] % 3
    score[1, 1:-1] = -9  # which leaves a pause
    score[1, [0, -1]] = 9
    step, pause = 2 * draw(spans, count, LOOKBACK), draw(spans, count)

    def worth(scores, steps, pauses, path):
        moves = (steps[b][LOOKBACK - (b - a)] if b - a <= LOOKBACK else pauses[b] for a, b in pairwise(path))
        return sum(scores[n] for n in path) - sum(moves) - (pauses[path[0]] if path else 0)

    paths = [path for size in range(count + 1) for path in combinations(range(count), size)]
    for found, *row in zip(on_backend(best_path, score, step, pause), score, step, pause, strict=True):
        assert tuple(found.nonzero()[:, 0].tolist()) == max(paths, key=partial(worth, *(x.tolist() for x in row)))


def test_long_paths_with_padding_and_ties_equal_the_reference(on_backend):
    draw = draws(1)
    score = (6 * draw(70, 90) - torch.linspace(2, 5.5, 70)[:, None]).round()
    score[::3, 60:] = -torch.inf
    step = (2 * draw(70, 90, LOOKBACK)).round().masked_fill(draw(70, 90, LOOKBACK) < 0.1, torch.inf)
    arguments = score, step, draw(70, 90).round()
    assert on_backend(best_path, *arguments).equal(best_path(*arguments, backend="torch"))


def test_the_trigger_skips_small_and_early_peaks_and_recovers_after_a_pause(on_backend):
    time_s = torch.tensor([[0.0, 0.1, 1, 2, 3, 7, 8]])
    height = torch.tensor([[1.0, 1, 0.2, 1, 0.2, 0.2, 0.2]])
    fired = on_backend(trigger, time_s, height, torch.ones(1), torch.full((1,), 0.05), 0.25)
    assert fired.tolist() == [[True, False, False, True, False, True, True]]


def test_the_trigger_equals_the_reference(on_backend):
    steps_s, height = draws(2)(2, 70, 120)
    arguments = steps_s.cumsum(-1), height.pow(6), height[:, 0], height[:, 1] / 50, 0.25
    expected = trigger(*arguments, backend="torch")
    assert 0.1 < expected.float().mean() < 0.9
    assert on_backend(trigger, *arguments).equal(expected)


def test_warping_undoes_a_shifted_peak(on_backend):
    grid = np.arange(40)
    template, pulse = (torch.tensor(np.interp(grid, [0, peak, 39], [0, 1, 0]))[None].float() for peak in (8, 25))
    assert (unit_shape(template) * unit_shape(pulse)).sum() < 0.4
    torch.testing.assert_close(on_backend(warp_onto, template, pulse), template)


def test_the_warp_equals_the_reference(on_backend):
    templates, shapes = unit_shape((draws(3)(2, 70, 40) - 0.5).cumsum(-1).cumsum(-1))
    shapes[0], shapes[1], templates[2] = 0, torch.nan, draws(4)(40)
    expected = warp_onto(templates, shapes, backend="torch")
    torch.testing.assert_close(on_backend(warp_onto, templates, shapes), expected, atol=1e-5, rtol=0)
    assert on_backend(warp_onto, templates[:0], shapes[:0]).shape == (0, 40)


@pytest.mark.parametrize(
    ("name", "shapes", "options"),
    [
        ("best_path", [(2, 5, 11)], ()),
        ("trigger", [(2, 5), (2, 5), (2,), (2,)], (0.25,)),
        ("warp_onto", [(2, 9)] * 2, ()),
    ],
)
def test_each_is_an_operator_that_torch_can_trace(name, shapes, options):
    arguments = (*map(draws(5), shapes), *options, "auto")
    torch.library.opcheck(
        getattr(torch.ops.physiotorch, name).default, arguments, test_utils=("test_schema", "test_faketensor")
    )
