import numpy as np

import physiotorch as pt
from physiotorch.metrics import boundary_errors_s


def assert_same_beats(found_s, true_s, tolerance_s=0.04, outside=()):
    """Beat for beat, except within a second of the ends and of the stretches named `outside`."""
    found_s = np.asarray(found_s)
    true_s = np.asarray(true_s)
    for times, others in [(found_s, true_s), (true_s, found_s)]:
        judged = (times > true_s[0] + 1) & (times < true_s[-1] - 1)
        for start_s, end_s in outside:
            judged &= (times < start_s - 1) | (times > end_s + 1)
        assert judged.any()
        assert boundary_errors_s(times[judged], others).max() < tolerance_s


def overwritten(record, names, start_s, end_s, value):
    signals = {channel.name: channel.samples.clone() for channel in record.channels}
    for name in names:
        stretch = signals[name][round(start_s * 250) : round(end_s * 250)]
        stretch[:] = value(stretch) if callable(value) else value
    return pt.Record.from_arrays(signals, fs=250.0)
