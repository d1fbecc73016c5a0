import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import physiotorch as pt
from physiotorch.beats import BeatNetwork
from physiotorch.beats.delays import measure_delays
from physiotorch.beats.features import FRAME_S
from tests.beats.helpers import assert_same_beats


def test_any_mix_of_channels_shares_a_batch():
    simulations = [pt.simulate(30, seed=seed, second_lead=True) for seed in range(4)]
    kinds = [("ecg", "abp", "ppg"), ("ecg",), ("abp",), ("other",)]
    records = [simulation.record.only(*chosen) for simulation, chosen in zip(simulations, kinds, strict=True)]
    found = pt.nn.Segmenter()(pt.Signals.from_records(records, "cpu"))
    for i in range(3):
        assert_same_beats(found.time_s[i, found.mask[i]], simulations[i].beat_time_s, 0.02 if i < 2 else 0.1)
    assert not found.mask[3].any()
    assert found.trust.shape == found.belief.shape == (4, 4, 938)
    assert (found.trust.mean(-1) > 0.8).tolist() == [[True] * count + [False] * (4 - count) for count in (4, 2, 1, 0)]
    torch.testing.assert_close(found.weights[found.mask].sum(-1), torch.ones(int(found.mask.sum())))


def test_twelve_leads_in_any_order_and_a_channel_of_another_kind():
    record, true_s, _ = pt.simulate(20, second_lead=True)
    mixing = torch.randn(12, 2, generator=torch.Generator().manual_seed(0))
    x = torch.cat([mixing @ torch.stack([record["II"].samples, record["V"].samples]), torch.randn(1, 5000)])[None]
    kinds = ["ecg"] * 12 + ["other"]
    forwards = pt.nn.Segmenter()(pt.Signals.from_tensor(x, kinds, 250))
    backwards = pt.nn.Segmenter()(pt.Signals.from_tensor(x.flip(1), kinds[::-1], 250))
    assert_same_beats(forwards.time_s[forwards.mask], true_s)
    torch.testing.assert_close(forwards.confidence, backwards.confidence, atol=1e-4, rtol=0)
    assert not forwards.weights[..., -1].any()


def test_trust_falls_where_a_channel_is_spoilt():
    record = pt.records.corrupt(pt.simulate(40).record, "PLETH", "low_frequency", 15, 25)
    trust = pt.nn.Segmenter()(pt.Signals.from_records(record, "cpu")).trust[0]
    assert (trust[:, round(17 / FRAME_S) : round(23 / FRAME_S)].mean(-1) > 0.5).tolist() == [True, True, False]


def test_a_model_of_ones_own_is_used_everywhere(tmp_path):
    silent = BeatNetwork(width=4)
    record = pt.simulate(20).record.only("ecg")
    torch.nn.init.constant_(silent.fusion.head.bias, -50)
    file = tmp_path / "silent.pt"
    silent.save(file)
    stream = pt.StreamingSegmenter({"II": "ecg"}, 250, model=file)
    assert len(pt.segment(record, model=file)) == len(stream.push(record["II"].samples[None])) == 0
    assert not pt.nn.Segmenter(file)(pt.Signals.from_records(record, "cpu")).mask.any()
    with pytest.raises(ValueError, match="is for the method robust"):
        pt.segment(record, method="published", model=file)


@given(st.integers(0, 2**31), st.integers(-14, 35), st.integers(-14, 35))
def test_a_delay_is_measured_and_followed_when_it_jumps(seed, first, second):
    beats = (12 + 25 * torch.rand(400, generator=torch.Generator().manual_seed(seed))).cumsum(0).long()
    beats = beats[(beats > 20) & (beats < 7000)]
    qrs, peak = torch.zeros(2, 1, 7040)
    qrs[0, beats] = 1
    peak[0, beats + torch.where(beats < 3520, first, second)] = 1
    ones = torch.ones_like(qrs)
    delay, agreement, measured, _ = measure_delays(qrs, ones, peak, ones, torch.tensor([0]), torch.tensor([0.36]))
    assert (delay[0, [1000, 6000]].tolist(), agreement.item(), measured.item()) == ([first, second], 1, True)


@pytest.mark.parametrize("gain", [1e-3, 1e3])
def test_a_short_item_beside_a_long_one_keeps_its_beats_under_autocast(gain):
    samples = pt.simulate(4).record["II"].samples * gain
    samples[:100] = torch.nan
    short = pt.Record.from_arrays({"II": samples}, 250)
    segmenter = pt.nn.Segmenter()
    alone = segmenter(pt.Signals.from_records(short, "cpu"))
    batch = pt.Signals.from_records([short, pt.simulate(400).record], "cpu")
    with torch.autocast("cpu"):
        beside = segmenter(batch)
    torch.testing.assert_close(beside.time_s[0, beside.mask[0]], alone.time_s[alone.mask], atol=2e-3, rtol=0)
