import math
from dataclasses import replace

import pytest
import torch

from physiotorch import segment
from physiotorch.beats import Published
from physiotorch.beats.published.time_warping import equation7
from physiotorch.metrics import beat_score, tally
from physiotorch.records import Record, add_noise, read, read_beat_times, simulate
from tests.beats.test_segmenter import assert_same_beats, only, overwritten

IMPROVED = Published(weighting="inverse", end="both", blend=0.1)  # every setting differs from the paper's
both_settings = pytest.mark.parametrize("method", [Published(), IMPROVED], ids=["paper", "improved"])


@pytest.fixture(scope="module")
def clean():
    return simulate(40, seed=1)


def spiky_ecg(beat_time_s):
    time_s = torch.arange(0, beat_time_s[-1] + 0.5, 1 / 250)
    return Record.from_arrays({"II": (-((time_s[:, None] - beat_time_s) / 0.015).square()).exp().sum(-1)}, fs=250.0)


@both_settings
def test_clean_beats_stand_at_the_qrs(clean, method):
    beats = segment(clean.record, method=method)
    assert_same_beats(beats.time_s, clean.beat_time_s, 0.02)
    assert beats.confidence.median() > 0.6
    torch.testing.assert_close(beats.weights.sum(-1), torch.ones(len(beats)))


def test_the_template_is_learnt_without_an_ecg(clean):
    beats = segment(only(clean.record, "ABP"), method="published")
    assert_same_beats(beats.time_s, clean.beat_time_s, 0.15)


def test_a_given_template_decides_where_the_boundary_lies(clean):
    pressure = only(clean.record, "ABP")
    early = Published(template=pressure, template_beats_s=tuple((clean.beat_time_s[5:8] - 0.2).tolist()))
    assert_same_beats(segment(pressure, method=early).time_s, clean.beat_time_s - 0.2, 0.05)
    with pytest.raises(ValueError, match="template has the cardiac channels ABP"):
        segment(clean.record, method=early)


def test_inverse_weights_drop_a_noisy_lead_and_equation7_does_not(clean):
    noisy = add_noise(clean.record, -12, channels=["II"], seed=0)
    paper, improved = (segment(noisy, method=method) for method in (Published(), IMPROVED))
    lead = paper.channels.index("II")
    assert improved.weights[:, lead].median() < 0.1 < 0.3 < paper.weights[:, lead].median()
    assert_same_beats(improved.time_s, clean.beat_time_s, 0.1)


def test_equation7_matches_its_formula():
    quality = equation7(*torch.tensor([[30.0, 30.0], [50.0, 50.0], [9.0, 9.0], [4.0, 0.0]]))
    assert quality.tolist() == pytest.approx([math.exp(1 - 0.05 * 30 / (50 * math.log(5) / 5)) - 1, 0])


@both_settings
@pytest.mark.parametrize(
    "intervals_s",
    [[0.8] * 15 + [1.5] * 6 + [0.8] * 15, [0.8] * 15 + [6.0] + [0.8] * 15, torch.linspace(1.3, 0.4, 60).tolist()],
    ids=["long beats", "asystole", "rising rate"],
)
def test_the_rhythm_is_followed(method, intervals_s):
    beat_time_s = torch.tensor(intervals_s).cumsum(0)
    beats = segment(spiky_ecg(beat_time_s), method=method)
    assert beats.time_s.tolist() == pytest.approx(beat_time_s.tolist(), abs=0.01)


def test_no_beats_where_nothing_is_live(clean):
    names = [channel.name for channel in clean.record.channels]
    time_s = segment(overwritten(clean.record, names, 15, 25, math.nan), method="published").time_s
    assert not ((time_s > 15) & (time_s < 25)).any()
    assert_same_beats(time_s, clean.beat_time_s, outside=[(15, 25)])
    assert len(segment(overwritten(clean.record, names, 0, 40, math.nan), method="published")) == 0


def test_a_batch_equals_its_items(clean):
    records = [clean.record, only(simulate(40, seed=2).record, "ABP")]
    for record, beats in zip(records, segment(records, method=IMPROVED), strict=True):
        torch.testing.assert_close(beats.time_s, segment(record, method=IMPROVED).time_s)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weighting": "best"}, "weighting must be one of equation7, inverse, got 'best'"),
        ({"end": "open"}, "end must be one of window, both"),
        ({"blend": -1}, "blend must be finite and 0 or more, got -1"),
        ({"template_beats_s": (1, 2)}, "three times from 0 to 40 s"),
        ({"template_beats_s": (3, 2, 1)}, "0.24 to 3 s apart"),
    ],
)
def test_bad_settings_are_named(clean, settings, message):
    with pytest.raises(ValueError, match=message):
        replace(Published(template=clean.record, template_beats_s=(1, 2, 3)), **settings)


def test_clean_recordings_score_99_8(data):
    paths = sorted((data / "challenge2014-clean").glob("*.hea"))
    found = segment([read(path) for path in paths], method="published")
    assert beat_score([tally(read_beat_times(p), beats.time_s) for p, beats in zip(paths, found, strict=True)]) >= 99.8
