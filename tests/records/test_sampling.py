"""From the times of a table's rows to samples: clocks that jitter, and rates that wander."""

import numpy as np
import pandas as pd
import pytest

import physiotorch as pt
from tests.records.forms import csv, saved

ROW = np.arange(3000)
STEADY_S = ROW / 100
WANDERING_S = np.r_[0, np.cumsum(1 / (95 + 5 * np.sin(ROW[1:] / 400)))]
NOISE = np.r_[0, np.random.default_rng(0).uniform(-1, 1, len(ROW) - 1)]


def wave(time_s):
    return np.sin(2 * np.pi * time_s)


def read(folder, true_s, stamps_s, **columns):
    return pt.records.read(saved(folder, csv({"time_s": stamps_s.round(4), "x": wave(true_s), **columns})))


def times_of(channel):
    return (channel.first_sample + np.arange(len(channel.samples))) / channel.fs


JITTERS = {
    "each stamp is a little off": STEADY_S + 0.004 * NOISE,
    "the computer's clock ticks at 64 Hz": np.floor(64 * STEADY_S) / 64,
    "the logger is held up once": np.where((ROW >= 1000) & (ROW < 1030), STEADY_S[1030], STEADY_S),
    "packets arrive unevenly": STEADY_S[ROW // 20 * 20] + 0.1 * abs(NOISE[ROW // 20]),
}


@pytest.mark.parametrize("form", JITTERS)
def test_a_clock_that_jitters_changes_no_sample(tmp_path, form):
    channel = read(tmp_path, STEADY_S, JITTERS[form])["x"]
    assert channel.fs == 100
    np.testing.assert_allclose(channel.samples, wave(STEADY_S), atol=1e-6)


WANDERS = {
    "smoothly": (WANDERING_S, WANDERING_S),
    "at random": (np.cumsum(0.01 + 0.003 * NOISE) - 0.01,) * 2,
    "as a camera that changes its frame rate": (np.r_[0, np.cumsum(np.repeat([1 / 30, 1 / 25], 300))],) * 2,
    "with a stamp for each packet": (WANDERING_S, WANDERING_S[ROW // 20 * 20]),
}


@pytest.mark.parametrize("form", WANDERS)
def test_a_rate_that_wanders_is_placed_by_the_stamps(tmp_path, form):
    channel = read(tmp_path, *WANDERS[form])["x"]
    stamped = slice(-20)  # no stamp tells where the last packet ends
    np.testing.assert_allclose(channel.samples[stamped], wave(times_of(channel))[stamped], atol=0.02)


def test_gaps_and_empty_cells_stay_missing_while_the_rate_wanders(tmp_path):
    true_s = WANDERING_S + 3 * (ROW >= 1000) + 0.2 * (ROW >= 1010)
    record = read(
        tmp_path, true_s, true_s, y=pd.Series(wave(true_s)).mask(ROW // 100 == 20), HR=pd.Series(75, ROW[::95])
    )
    for name, missing_s in (("x", 3.2), ("y", 3.2 + true_s[2100] - true_s[2000])):
        channel = record[name]
        present = channel.samples.isfinite().numpy()
        assert (~present).sum() / channel.fs == pytest.approx(missing_s, abs=0.03)
        np.testing.assert_allclose(channel.samples[present], wave(times_of(channel))[present], atol=0.04)
    assert record["HR"].fs == pytest.approx(1, rel=0.1)


SECOND = ROW // 100
LOSSES = {  # the stamps, and the rows that are lost
    "a third of the short packets": (STEADY_S[ROW // 20 * 20], (NOISE[ROW // 20] > 0.33) & (SECOND < 29)),
    "every other packet for a while": (1.0 * SECOND, (SECOND % 2 == 1) & (SECOND > 5) & (SECOND < 24)),
    "all but a row a second": (STEADY_S, (SECOND > 8) & (SECOND < 20) & (ROW % 100 > 0)),
    "most of two whole seconds": (1.0 * SECOND, (ROW % 1000 > 520) & (ROW % 1000 < 680)),
    "single rows of times in milliseconds": (STEADY_S, ROW % 700 == 350),
}


@pytest.mark.parametrize("form", LOSSES)
def test_lost_rows_are_missing_and_move_no_other(tmp_path, form):
    stamps_s, lost = LOSSES[form]
    channel = read(tmp_path, STEADY_S[~lost], stamps_s[~lost])["x"]
    assert channel.fs == 100
    np.testing.assert_allclose(channel.samples, np.where(lost, np.nan, wave(STEADY_S)), atol=1e-6)


def test_whole_seconds_with_half_of_their_rows_are_refused(tmp_path):
    kept = (SECOND < 18) | (ROW % 2 == 0)
    with pytest.raises(pt.RecordError, match="too coarse to tell if rows were lost"):
        read(tmp_path, STEADY_S[kept], 1.0 * SECOND[kept])


def test_times_with_five_digits_grow_coarser_than_the_rows(tmp_path):
    true_s = np.arange(150 * 125) / 125
    channel = read(tmp_path, true_s, np.char.mod("%.5g", true_s).astype(float))["x"]
    assert channel.fs == 125
    np.testing.assert_allclose(channel.samples, wave(true_s), atol=1e-6)


def test_a_date_without_separators_is_not_taken_for_seconds(tmp_path):
    stamps = pd.date_range("2024-03-31 23:59:50", periods=len(ROW), freq="10ms").strftime("%Y%m%d%H%M%S.%f")
    with pytest.raises(pt.RecordError, match="without separators"):
        pt.read(saved(tmp_path, csv({"time": stamps, "II": wave(STEADY_S)})))


def test_a_trend_whose_times_repeat_at_random_is_not_spread_evenly(tmp_path):
    minutes = np.sort(np.random.default_rng(0).integers(0, 300, 300))
    with pytest.raises(pt.RecordError, match="the time repeats"):
        pt.read(saved(tmp_path, csv({"time_min": minutes, "MAP": 80.5})))


@pytest.mark.parametrize("fs", [None, 95])
def test_the_beats_of_a_logger_whose_rate_wanders(tmp_path, fs):
    simulated = pt.simulate(WANDERING_S[-1] + 0.1, fs=1000)
    time_ms = np.rint(1000 * WANDERING_S).astype(int)
    text = csv({"timestamp": 1_600_000_000_000 + time_ms, "II": simulated.record["II"].samples[time_ms]})
    beats = pt.segment(pt.read(saved(tmp_path, text), fs=fs))
    np.testing.assert_allclose(beats.time_s, simulated.beat_time_s, atol=0.02)
