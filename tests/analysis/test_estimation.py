import pytest
import torch

import physiotorch as pt
from physiotorch.records import corrupt, simulate


@pytest.mark.parametrize("name", ["II", "ABP", "PLETH"])
def test_the_estimate_beats_holding_the_last_clean_beat(name):
    record, beat_s, _ = simulate(120, seed=1, ectopic_share=0.1)
    truth = record[name].samples
    samples, estimated = pt.estimate_channel(corrupt(record, name, "interruption", 60, 80), name)
    assert estimated[61 * 250 : 79 * 250].float().mean() > 0.8
    assert estimated.sum() < 26 * 250
    assert torch.equal(samples[: 55 * 250], truth[: 55 * 250])

    edges = (beat_s * 250).round().long()
    held = truth[slice(*edges[edges < 60 * 250][-2:])]
    at = torch.arange(61 * 250, 79 * 250)
    at = at[estimated[at]]
    since = at - edges[torch.searchsorted(edges, at, right=True) - 1]
    assert (samples[at] - truth[at]).norm() < 0.8 * (held[since.clamp_max(len(held) - 1)] - truth[at]).norm()


def test_a_pause_is_not_filled_in():
    record = simulate(60, pauses=[(30, 38)]).record
    estimated = pt.estimate_channel(record, "II", stretches_s=[(25, 45)]).estimated
    assert estimated[26 * 250]
    assert not estimated[31 * 250 : 37 * 250].any()


def test_a_channel_without_a_clean_beat_is_refused():
    with pytest.raises(pt.RecordError, match="'ABP' has no clean beat"):
        pt.estimate_channel(simulate(20).record, "ABP", stretches_s=[(0, 20)])
