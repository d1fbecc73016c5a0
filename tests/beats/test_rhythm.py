from itertools import combinations, pairwise

import torch
from hypothesis import given
from hypothesis import strategies as st

from physiotorch.beats import rhythm
from physiotorch.beats.rhythm import LOOKBACK, best_path


@given(st.integers(0, 2**31))
def test_best_path_matches_enumeration(seed):
    count, generator = LOOKBACK + 3, torch.Generator().manual_seed(seed)
    score = torch.randn(count, generator=generator) - seed % 2
    step, pause = 2 * torch.rand(count, LOOKBACK, generator=generator), torch.rand(count, generator=generator)
    scores, steps, pauses = score.tolist(), step.tolist(), pause.tolist()

    def worth(path):
        moves = (steps[b][LOOKBACK - (b - a)] if b - a <= LOOKBACK else pauses[b] for a, b in pairwise(path))
        return sum(scores[n] for n in path) - sum(moves) - (pauses[path[0]] if path else 0)

    best = max((path for size in range(count + 1) for path in combinations(range(count), size)), key=worth)
    assert best_path(score[None], step[None], pause[None])[0].nonzero()[:, 0].tolist() == list(best)


def test_the_sweep_for_a_gpu_equals_that_for_a_cpu():
    gain = torch.randn(3, 50, rhythm.LOOKBACK + 1, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        rhythm.all_spans_at_once(gain), tuple(map(torch.from_numpy, rhythm._span_by_span(gain.numpy())))
    )
