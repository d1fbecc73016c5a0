import pytest
import torch

import physiotorch as pt
from physiotorch import StreamingSegmenter
from physiotorch.metrics import boundary_errors_s
from physiotorch.records import corrupt, simulate

FS = 125  # the analysis's own rate, so nothing is resampled
KINDS = {"II": "ecg", "ABP": "abp", "PLETH": "ppg"}


def bed(seed):
    simulation = simulate(70, fs=FS, seed=seed)
    record = corrupt(simulation.record, "II", "interruption", 30, 45)
    return torch.stack([channel.samples for channel in record.channels]), simulation.beat_time_s


def stream(samples, size):
    segmenter = StreamingSegmenter(KINDS, FS)
    return torch.cat([*(segmenter.push(chunk).time_s for chunk in samples.split(size, -1)), segmenter.flush().time_s])


def test_the_result_is_right_and_independent_of_the_chunk_size():
    samples, true_s = bed(0)
    whole = stream(samples, 10**6)
    assert boundary_errors_s(true_s[1:-1], whole).max() < 0.04
    assert boundary_errors_s(whole, true_s).max() < 0.04
    for size in (37, 1001):
        assert torch.equal(stream(samples, size), whole)


def test_delay_and_memory_are_bounded():
    segmenter = StreamingSegmenter(KINDS, FS)
    received = 0
    for chunk in bed(1)[0].split(25, -1):
        assert (received / FS - segmenter.push(chunk).time_s < segmenter.MAX_DELAY_S).all()
        received += 25
        assert max(len(channel.samples) for channel in segmenter._beds[0].channels) < 55 * FS


def test_beds_are_independent():
    first = bed(2)[0]
    second = bed(3)[0][:, : 20 * FS]
    segmenter = StreamingSegmenter(KINDS, FS, beds=2)
    parts = zip(segmenter.push([first, second.numpy()]), segmenter.flush(), strict=True)
    for (pushed, flushed), samples in zip(parts, [first, second], strict=True):
        torch.testing.assert_close(torch.cat([pushed.time_s, flushed.time_s]), stream(samples, 500), atol=1e-4, rtol=0)


def test_wrong_input_is_named():
    with pytest.raises(ValueError, match=r"shape \(3, time\), got \(2, 5\)"):
        StreamingSegmenter(KINDS, FS).push(torch.zeros(2, 5))
    with pytest.raises(ValueError, match="one of ecg, abp, ppg, pressure"):
        StreamingSegmenter({"EEG": "other"}, FS)


def test_each_channel_may_have_its_own_rate_and_pace():
    fast, true_s, _ = pt.simulate(30, fs=500)
    rates = {"II": 500, "ABP": 125, "PLETH": 62.5}
    signals = {name: fast[name].samples[:: round(500 / rate)] for name, rate in rates.items()}
    signals["II"][5000:10000] = torch.nan
    found_s = []
    for counts in ([1, 1, 1], [30, 7, 13]):
        stream = pt.StreamingSegmenter({"II": "ecg", "ABP": "abp", "PLETH": "ppg"}, rates)
        pieces = {
            name: signal.tensor_split(count) for (name, signal), count in zip(signals.items(), counts, strict=True)
        }
        chunks = [{name: rows[i] for name, rows in pieces.items() if i < len(rows)} for i in range(max(counts))]
        found_s.append(torch.cat([beats.time_s for beats in (*map(stream.push, chunks), stream.flush())]))
    torch.testing.assert_close(*found_s)
    torch.testing.assert_close(found_s[0], true_s, atol=0.05, rtol=0)
    with pytest.raises(ValueError, match="a rate for each"):
        pt.StreamingSegmenter({"II": "ecg", "ABP": "abp"}, {"II": 500})
