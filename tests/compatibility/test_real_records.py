"""On real recordings, the models that a release shipped still answer as they did under its own code."""

import functools

import pytest

import physiotorch as pt
from tests.compatibility import real_records
from tests.compatibility.common import RELEASES, STORED, stored

LEAST_AGREEMENT = 0.95  # an old model keeps the meaning of its inputs, not their last digit


@functools.cache
def changed_alarms(data, release):
    """For each record whose verdict has changed, the old and the new verdict with their `p_true`."""
    old = stored(release, "real_alarms")
    new = real_records.alarm_answers(data, list(old), STORED / release / "shipped/alarms.pt")
    return {name: (old[name], new[name]) for name in old if new[name][0] != old[name][0]}


def stands(path, model=None):
    return pt.judge_alarm(pt.read(path), model=model, device="cpu").verdict


@pytest.mark.parametrize("release", RELEASES)
def test_no_alarm_model_silences_this_true_tachycardia(release, data):
    assert stands(data / "challenge2015/v571l", STORED / release / "shipped/alarms.pt")


@pytest.mark.parametrize("release", RELEASES)
def test_an_alarm_model_keeps_its_verdicts(release, data):
    """A wrong verdict that a better beat network has put right is no break, nor is an alarm that must now stand."""
    changed = {
        name: (old, new)
        for name, (old, new) in changed_alarms(data, release).items()
        if new[0] != ("True alarm" in pt.read(data / name).comments) and not (new[0] and stands(data / name))
    }
    total = len(stored(release, "real_alarms"))
    agreement = 1 - len(changed) / total
    assert agreement >= LEAST_AGREEMENT, f"{len(changed)} of {total} verdicts changed: {changed}"


@pytest.mark.parametrize("release", RELEASES)
def test_an_alarm_model_silences_no_true_alarm_that_it_kept(release, data):
    silenced = {}
    for name, (old, new) in changed_alarms(data, release).items():
        was_kept, _ = old
        if was_kept and "True alarm" in pt.read(data / name).comments:
            silenced[name] = (old, new)
    assert not silenced


@pytest.mark.parametrize("release", RELEASES)
def test_a_quality_model_keeps_its_decisions(release, data):
    old = stored(release, "real_quality")
    new = real_records.quality_answers(data, list(old), STORED / release / "shipped/quality.pt")
    total = 0
    changed = {}
    for name, channels in old.items():
        for channel, letters in channels.items():
            total += len(letters)
            changed[name, channel] = sum(was != now for was, now in zip(letters, new[name][channel], strict=True))
    count = sum(changed.values())
    worst = sorted(changed.items(), key=lambda item: item[1], reverse=True)[:5]
    assert 1 - count / total >= LEAST_AGREEMENT, f"{count} of {total} windows changed, most in {worst}"
