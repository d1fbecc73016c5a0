import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from physiotorch.records import Kind, Record, Source


@given(st.integers(-50, 1200), st.integers(0, 1200), st.sampled_from([62.4725, 100.0, 360.0, 999.99]))
def test_crops_hold_the_samples_of_their_span_on_one_time_axis(start, length, fs):
    start_s, end_s = start / 100, (start + length) / 100
    index = np.arange(int(10 * fs))
    record = Record.from_arrays({"II": index}, fs)
    crop = record.crop(start_s, end_s)
    expected = index[(start_s <= index / fs) & (index / fs < end_s)].tolist()
    assert crop["II"].samples.tolist() == expected
    assert not expected or crop["II"].start_s == expected[0] / fs
    assert 0 <= crop.start_s <= crop.end_s <= record.end_s
    assert record.crop(start_s - 1, end_s + 1).crop(start_s, end_s) == crop


def test_arrays_are_copied_and_what_is_not_finite_is_missing():
    array = np.array([1e300, 2.0, -np.inf])[::-1]
    array.flags.writeable = False
    tensor = torch.tensor([1.0, torch.inf, 3.0], requires_grad=True)
    record = Record.from_arrays({"II": array, "V": tensor, "I": np.ma.array([1, 2, 3], mask=[0, 0, 1])}, np.int64(250))
    missing = [channel.samples.isnan().tolist() for channel in record.channels]
    assert missing == [[True, False, True], [False, True, False], [False, False, True]]
    record["V"].samples.zero_()
    assert tensor.tolist() == [1, torch.inf, 3]
    assert {channel.samples.dtype for channel in record.channels} == {torch.float32}


def test_channels_keep_their_rates_and_span_the_record():
    signals = {"II": np.ones(500), "x": np.ones(100)}
    record = Record.from_arrays(signals, {"II": 250, "x": 100}, kinds={"x": "ppg"}, units={"II": "mV"})
    assert isinstance(record, Source)
    assert (record.duration_s, record["II"].unit, record["x"].kind) == (2, "mV", Kind.PPG)
    assert record["x"].samples.isnan().tolist() == [False] * 100 + [True] * 100
    assert repr(record) == "Record('record', 0 to 2 s: II (ecg, 250 Hz), x (ppg, 100 Hz))"
    assert "II" in record
    with pytest.raises(KeyError, match=r"\['II', 'x'\], not 'ABP'"):
        record["ABP"]
    with pytest.raises(ValueError, match="start_s must be at most end_s"):
        record.crop(1, float("nan"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signals": {}}, "at least one name"),
        ({"signals": {"II": np.ones((2, 5))}}, r"shape \(time,\), got float64 \(2, 5\)"),
        ({"signals": {"II": ["a"]}}, "real numbers"),
        ({"fs": 0}, "positive number, got 0"),
        ({"fs": {"V": 250}}, "a rate for each"),
        ({"units": {"V": "mV"}}, "units must name"),
        ({"kinds": {"V": "ecg"}}, "kinds must name"),
        ({"kinds": {"II": "heart"}}, "one of ecg, abp.*got 'heart'"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        Record.from_arrays(**{"signals": {"II": np.ones(5)}, "fs": 250} | change)
