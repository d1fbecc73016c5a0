from dataclasses import replace
from itertools import groupby, pairwise, product

import numpy as np
import pandas as pd
import pytest
import torch
import wfdb
from hypothesis import given
from hypothesis import strategies as st

import physiotorch as pt
from physiotorch.archive.annotations import write_wtw
from physiotorch.beats.decoding import af_probability, fibrillating, likeliest_course
from physiotorch.beats.episodes import atrial_rhythm
from physiotorch.beats.result import as_row
from physiotorch.beats.rows import TYPE_NAMES
from physiotorch.beats.sequence import LEAP_SCALE, Intervals, describe_intervals
from physiotorch.cli import main
from physiotorch.datasets.rhythm_labels import Reference, read_reference
from physiotorch.training.beats.ec57 import ec57_table, tallies_of

P_TYPES = {"N": [1.0, 0, 0], "S": [1.0, 0, 0], "A": [1.0, 0, 0], "U": [1.0, 0, 0], "V": [0, 1.0, 0]}  # of `made`


def made(letters, intervals_s, **stretches):
    """Certain beats from second 1 on: normal, supraventricular, in AF, undecided, or ventricular."""
    time_s = 1 + np.r_[0.0, np.cumsum(np.broadcast_to(intervals_s, len(letters) - 1))]
    return replace(
        pt.Beats.none(("II",), 0.0, time_s[-1] + 1),
        time_s=torch.from_numpy(time_s),
        confidence=torch.ones(len(letters)),
        weights=torch.ones(len(letters), 1),
        p_types=torch.tensor([P_TYPES[letter] for letter in letters]),
        p_supraventricular=torch.tensor([float(letter == "S") for letter in letters]),
        p_af=torch.tensor([{"A": 1.0, "U": 0.4}.get(letter, 0.0) for letter in letters]),
        **{name: torch.tensor(limits_s, dtype=torch.float64) for name, limits_s in stretches.items()},
    )


def annotate(file, beats):
    undecided = atrial_rhythm(as_row(beats)).undecided[0].numpy()
    columns = {name: column.to_numpy() for name, column in beats.to_pandas().items()}
    columns |= {"type": pd.Categorical(beats.type, TYPE_NAMES), "undecided": undecided}
    write_wtw(file, columns, dict(beats.episodes()), 250)


def rows(beats):
    return [(row.rhythm, round(row.start_s, 2), round(row.end_s, 2)) for row in beats.episodes().itertuples()]


@given(st.text("NV", min_size=2, max_size=40), st.sampled_from([0.3, 0.59, 0.61]))
def test_a_tachycardia_is_three_ventricular_beats_at_over_100(letters, interval_s):
    lengths = [len(list(run)) for letter, run in groupby(letters) if letter == "V"]
    episodes = made(letters, interval_s).episodes()
    expected = [length for length in lengths if length >= 3 and interval_s < 0.6]
    assert ((episodes.end_s - episodes.start_s) / interval_s + 1).round().tolist() == expected
    np.testing.assert_allclose(episodes.heart_rate, 60 / interval_s)


@given(st.lists(st.integers(-60, 60), min_size=1, max_size=9), st.integers(0, 40))
def test_the_decoded_course_is_the_best_of_all(tenths, cost):
    log_odds = [tenth / 10 + 2.0 ** -(i + 5) for i, tenth in enumerate(tenths)]  # the last term breaks ties

    def total(course):
        return np.dot(course, log_odds) - cost / 10 * sum(a != b for a, b in pairwise(course))

    (course,) = likeliest_course(torch.tensor([log_odds], dtype=torch.float64), cost / 10).tolist()
    assert total(course) == pytest.approx(max(map(total, product([0, 1], repeat=len(tenths)))))


def test_af_goes_on_through_a_few_regular_beats_and_a_few_irregular_ones_are_none():
    log_odds = torch.tensor([[-4.0] * 30 + [3] * 20 + [-3] * 3 + [3] * 20 + [-4] * 30 + [9] * 4 + [-4] * 30])
    (p_af,) = af_probability(log_odds, torch.ones_like(log_odds))
    assert (p_af > 0.5).nonzero()[:, 0].tolist() == list(range(30, 73))


def test_vf_goes_on_through_a_shock_but_not_through_an_asystole():
    def stretches(lull_s):
        seconds = torch.tensor([[-9.0] * 8 + [4] * 8 + [-9] * lull_s + [4] * 8 + [-9] * 8])
        log_odds = seconds.repeat_interleave(32, -1)  # 32 frames are about a second
        return int(fibrillating(log_odds, torch.ones_like(log_odds, dtype=torch.bool)).diff().sum()) // 2

    assert (stretches(3), stretches(12)) == (1, 2)


def test_af_ends_where_no_beat_is_seen_for_long_and_needs_five_beats():
    beats = made("A" * 12 + "A" * 12 + "NNN" + "A" * 4, [1.0] * 11 + [15] + [1] * 18)
    assert rows(beats) == [("AF", 1, 12), ("pause", 12, 27), ("AF", 27, 38)]


def test_doubtful_af_is_neither_listed_nor_normal(tmp_path):
    record = pt.simulate(180, heart_rate=60).record.only("ecg")
    analysis = pt.analyze(record)
    time_s = analysis.beats.time_s
    beats = replace(analysis.beats, p_af=torch.where(time_s < 90, 0.4, torch.where(time_s < 120, 1.0, 0.0)))
    assert [(rhythm, round(start_s, -1)) for rhythm, start_s, _ in rows(beats)] == [("AF", 90)]
    trends = pt.minute_trends(record, beats=beats)
    np.testing.assert_allclose(trends.af_share, [np.nan, 1, 0], atol=0.02)
    np.testing.assert_allclose(trends.af_undecided_share, [1, 0.5, 0], atol=0.03)
    assert trends.rmssd_ms.notna().tolist() == [False, False, True]
    annotate(tmp_path / "bed.wtw", beats)
    notes = list(filter(None, wfdb.rdann(str(tmp_path / "bed"), "wtw").aux_note))
    assert [note for note in notes if note != "(N"] == ["(UNDECIDED", "(AFIB"]


@pytest.mark.parametrize(
    ("stretches", "expected"),
    [
        ({}, [("pause", 2, 10)]),
        ({"gaps_s": [[2.5, 9.5]]}, []),
        ({"unusable_s": [[2.0, 10.0]]}, []),
        ({"gaps_s": [[7.5, 9.5]]}, [("pause", 2, 7.5)]),
        ({"fibrillation_s": [[2.5, 6.0]]}, [("VF", 2.5, 6), ("pause", 6, 10)]),
    ],
)
def test_a_pause_needs_a_channel_that_shows_it(stretches, expected):
    assert rows(made("NNNN", [1, 8, 1], **stretches)) == expected


def test_a_long_vf_is_surer_than_a_short_one_that_looks_the_same():
    beats = made("NNNN", [6, 1, 47], fibrillation_s=[[1.5, 6.5], [9, 54]])
    episodes = replace(beats, p_fibrillation=torch.full((56,), 0.5)).episodes()
    np.testing.assert_allclose(episodes.confidence, [0.5, 0.9])


def test_the_annotation_file_reads_in_wfdb_as_a_database_record(tmp_path):
    letters = "NSN" + "A" * 6 + "VVV" + "A" * 6 + "NN"
    beats = made(letters, [0.5] * 18 + [20], fibrillation_s=[[11.0, 29.0]])
    beats.p_af[9:12] = 1  # the VT lies within the AF
    annotate(tmp_path / "bed.wtw", beats)
    marks = wfdb.rdann(str(tmp_path / "bed"), "wtw")
    assert "".join(marks.symbol) == "NSN+NNNNNN+VVV+NNNNNN+N[]N"
    assert list(filter(None, marks.aux_note)) == ["(AFIB", "(VT", "(AFIB", "(N"]
    np.testing.assert_allclose(pt.records.read_beat_times(tmp_path / "bed", "wtw"), beats.time_s, atol=0.002)


def test_the_table_of_ec57_against_a_count_by_hand():
    beats = made("NVVSNN" + "A" * 11, 1.0)
    symbols = np.array(list("NVFAAV" + "N" * 11))
    reference = Reference(beats.time_s.numpy(), symbols, np.array([[12.0, 18.0]]), np.array(["AFIB"]))
    perfect = Reference(beats.time_s.numpy(), np.array(list("NVVANN" + "N" * 11)), np.empty((0, 2)), np.empty(0, str))
    table = ec57_table(["a", "b"], [tallies_of(beats, reference), tallies_of(beats, perfect)])
    np.testing.assert_allclose(table.loc["a"], [100, 100, 50, 100, 50, 100, 500 / 6, 50, np.nan, np.nan])
    assert table.loc["gross", ("supraventricular", "Se")] == pytest.approx(200 / 3)
    assert table.loc["average", ("supraventricular", "Se")] == 75


@pytest.mark.parametrize("kinds", [("ecg", "abp", "ppg"), ("ecg",), ("ppg",), ("abp",)])
@pytest.mark.parametrize("heart_rate", [60, 120])
def test_atrial_fibrillation_is_found_in_any_channel_and_leaves_no_variability(kinds, heart_rate):
    rhythms = [{"irregular": True}, {}, {"bigeminy": True}, {"ectopic_share": 0.15}]
    records = [pt.simulate(120, seed=1001, heart_rate=heart_rate, **rhythm).record.only(*kinds) for rhythm in rhythms]
    in_af, *others = pt.analyze(records)
    assert (in_af.trends.af_share > 0.9).all()
    assert in_af.trends.rmssd_ms.isna().all()
    assert [analysis.trends.af_share.max() for analysis in others] == [0, 0, 0]


@pytest.mark.parametrize(
    "effort",
    [
        {"deep_breathing": True},
        {"deep_breathing": True, "heart_rate": 58},
        {"heart_rate": [120, 180]},
        {"heart_rate": [44] * 18 + [91] * 18},  # within 7 s
        {"heart_rate": [105] * 4 + [128] * 5},
        {"heart_rate": [70, 70, 160, 160, 90]},
    ],
    ids=str,
)
def test_exercise_and_deep_breathing_are_sinus_rhythm(effort):
    record = pt.simulate(240, seed=1010, **effort).record
    for beats in pt.segment([record.only("ecg"), record.only("ppg")]):
        assert beats.episodes().empty
        assert beats.p_af.max() < 0.2
        assert beats.supraventricular.mean() <= 0.01


def test_a_tachycardia_with_a_sudden_start_is_supraventricular_for_minutes(data):
    record = pt.read(data / "svdb/865").crop(620, 940)
    reference = read_reference(data / "svdb/865.hea", [], record.end_s)
    onset_s = reference.beat_time_s[(reference.symbols == "S") & (reference.beat_time_s > 695)][0]
    beats = pt.segment(record)
    assert beats.supraventricular[beats.time_s > onset_s].mean() > 0.9
    assert beats.supraventricular[beats.time_s < onset_s].mean() < 0.2


@pytest.mark.parametrize(
    ("intervals_s", "start", "end"),
    [
        ([0.8] * 40 + [0.4] * 400, 2, None),
        ([0.4] * 400 + [0.8] * 40, None, 2),
        ([0.8] * 40 + [0.4] * 400 + [0.6] * 40, 2, 1.5),
        ([*np.geomspace(0.8, 0.4, 100), *[0.4] * 340], None, None),
        ([0.4] * 40 + [0.8] * 3 + [0.4] * 400, None, None),
        ([0.8] * 40 + [0.4] * 40 + [0.8] * 400, None, None),
        ([1.35] * 40 + [0.66] * 400, None, None),
    ],
    ids=["start", "end", "both", "exercise", "missed beats", "over", "under 100 a minute"],
)
def test_the_timing_knows_of_a_sudden_start_or_end_from_far_away(intervals_s, start, end):
    time_s = torch.tensor(np.cumsum(intervals_s)).float()[None]
    leaps = describe_intervals(Intervals.of(time_s, time_s > 0))[0, 240, -2:] * LEAP_SCALE
    np.testing.assert_allclose(leaps.exp(), [start or 1, end or 1], rtol=1e-3)


def test_a_broad_beat_that_the_patient_has_all_the_time_makes_no_tachycardia(data):
    beats = pt.segment(pt.read(data / "challenge2014/1169").crop(0, 300))
    assert len(beats.episodes().query("rhythm == 'VT'")) <= 1


def test_a_stream_tells_atrial_fibrillation():
    record = pt.simulate(60, seed=1002, irregular=True).record
    streamed = pt.StreamingSegmenter({"II": "ecg"}, fs=250.0).push(record["II"].samples[None])
    (episode,) = streamed.episodes().itertuples()
    assert episode.rhythm == "AF"
    assert episode.end_s - episode.start_s > 45


def test_a_lead_that_is_off_is_no_pause_and_a_classic_method_tells_no_rhythm():
    record = pt.simulate(60, pauses=[(20, 26)]).record
    (pause,) = pt.segment(record).episodes().itertuples()
    assert (pause.rhythm, pause.start_s, pause.end_s) == ("pause", pytest.approx(20, abs=1), pytest.approx(26, abs=1))
    off = pt.records.corrupt(pt.simulate(60).record.only("ecg"), "II", "interruption", 20, 26)
    assert pt.segment(off).episodes().empty
    classic = pt.segment(pt.simulate(60, irregular=True).record, method="pan_tompkins")
    assert classic.episodes().empty
    assert not classic.supraventricular.any()


def test_score_writes_the_episodes_of_the_analysis_across_sections(tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.analysis.sections.SPANS", 1)
    record = pt.simulate(800, fs=125, irregular=True, pauses=[(100, 105)], fibrillation=[(525, 545)]).record
    pd.DataFrame({"II": record["II"].samples}).to_csv(tmp_path / "bed.csv", index=False)
    assert main(["score", str(tmp_path / "bed.csv"), "--fs", "125", "--out", str(tmp_path / "out")]) == 0
    written = pd.read_csv(tmp_path / "out/bed.episodes.csv")
    assert written.rhythm.tolist() == ["AF", "pause", "VF", "AF"]
    expected = pt.segment(pt.read(tmp_path / "bed.csv", fs=125)).episodes()
    pd.testing.assert_frame_equal(written, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "kind", "least_f1"),
    [
        # Retraining moves a whole set's F1 by 0.04 (ventricular) or 0.15 (supraventricular), so allow more on a record.
        ("svdb/866", "ventricular", 0.75),
        ("svdb/868", "ventricular", 0.75),
        pytest.param("svdb/881", "ventricular", 0.8, marks=pytest.mark.xfail(reason="its F1 only reaches 0.8")),
        ("svdb/825", "supraventricular", 0.7),
    ],
)
def test_types_that_the_beat_network_alone_confuses(data, name, kind, least_f1):
    record = pt.read(data / name).crop(0, 600)
    reference = read_reference(data / f"{name}.hea", [], record.end_s)
    inside = reference.beat_time_s < record.end_s
    reference = reference._replace(beat_time_s=reference.beat_time_s[inside], symbols=reference.symbols[inside])
    matched, true, found = tallies_of(pt.segment(record), reference)[kind]
    assert 2 * matched / (true + found) > least_f1


def test_broad_beats_are_not_paced(data):
    records = [pt.read(data / "svdb/857").select(["ECG1"]).crop(0, 600), pt.read(data / "svdb/862").crop(300, 600)]
    for beats in pt.segment(records):
        assert (beats.type == "paced").mean() < 0.01  # none are paced, but retraining may mislabel a few


def test_early_atrial_beats_do_not_count_as_variability(data):
    trends = pt.minute_trends(pt.read(data / "mitdb/209").crop(0, 300))
    assert trends.supraventricular_beats.sum() >= 6  # half of the 12 that the shipped weights find
    assert trends.rmssd_ms.max() < 50
