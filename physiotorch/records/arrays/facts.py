"""The small entries of a file of arrays that describe the large ones: rates, names, units, start and subject."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from physiotorch.records.gains import GAIN_NAME, ZERO_NAME
from physiotorch.records.kinds import split_camel_case
from physiotorch.records.tables.preamble import start_time_in
from physiotorch.records.tables.roles import RATE_NAME
from physiotorch.records.times.numeric import UNIX_TIME_S, numeric_start, unit_of_time, unix_unit_s

# What an entry is about, by patterns that are matched against the words of its key.
TOPICS = {
    "unit": r"units?",
    "rate": RATE_NAME,
    "interval": r"isi|dt|sampl(e|ing) ?(interval|period)|^interval$",
    "name": r"((ch|chan|channel|sig|signal|column) ?)?(names?|labels?|titles?)|(channels|columns|leads)$",
    "blocks": r"(data|block|segment) ?starts?|start ?(idx|index|indices)",
    "start": r"start(ing)?( ?(date ?)?time| ?date)?",
    "gain": GAIN_NAME,
    "zero": ZERO_NAME,
    "subject": r"^(subject|patient|participant)( ?id)?$",
}
# These words of a key say nothing about which signal is meant.
EMPTY_WORDS = {"data", "signal", "signals", "samples", "values", "val", "y", "arr", "waveforms", "waves", "dataset"}
FOLDER_WORDS = {
    "param",
    "params",
    "parameters",
    "meta",
    "metadata",
    "info",
    "header",
    "hdr",
    "settings",
    "config",
    "index",
}
MOST_VALUES = 256  # a longer array is a signal, whatever its name


class Fact(NamedTuple):
    key: str
    topic: str
    about: frozenset[str]  # the key's other words
    values: np.ndarray  # (1,), or one for each channel of a matrix


class Delay(NamedTuple):
    """When an array begins, on the file's own time axis."""

    value: float = 0.0
    unit: str = ""  # if the file states it


def words_of_key(key: str) -> list[str]:
    return re.findall(r"[^\W_]+", split_camel_case(key).lower())


class Facts:
    """A fact holds for each array whose key has the fact's other words: `fs` for all, and `ecg_fs` for `ecg`."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        found = (_as_fact(key, value) for key, value in entries.items() if isinstance(value, np.ndarray))
        self._facts = {fact.key: fact for fact in found if fact}
        self._facts |= {fact.key: fact._replace(topic="delay") for fact in self._elapsed_starts()}

    def __contains__(self, key: str) -> bool:
        return key in self._facts

    def find(self, topic: str, key: str, count: int = 1) -> Fact | None:
        """The most specific fact on `topic` for the array `key`, which has `count` channels."""
        words = set(words_of_key(key))
        sizes = {count} if topic == "name" else {1, count}
        fitting = [fact for fact in self._facts.values() if fact.topic == topic and len(fact.values) in sizes]
        about_it = (fact for fact in fitting if fact.about <= words)
        return max(about_it, key=lambda fact: (len(fact.about), len(fact.key)), default=None)

    def count(self, topic: str) -> int:
        return sum(fact.topic == topic for fact in self._facts.values())

    def blocks(self, key: str) -> Fact | None:
        """A fact that lists where several pieces begin in the array `key`, if there is one."""
        words = set(words_of_key(key))
        listing = (fact for fact in self._facts.values() if fact.topic == "blocks" and len(fact.values) > 1)
        return next((fact for fact in listing if fact.about <= words), None)

    def texts(self, topic: str, key: str, count: int) -> list[str]:
        fact = self.find(topic, key, count)
        return np.broadcast_to(fact.values if fact else "", count).tolist()

    def rates(self, key: str, count: int) -> tuple[str, list[float]]:
        """The key that states the rate, and each channel's rate in Hz. Both are empty if no valid rate is stated."""
        rates = np.zeros(1)
        if fact := self.find("rate", key, count):
            is_kilohertz = self._unit_of(fact).lower() == "khz"
            rates = fact.values * (1000.0 if is_kilohertz else 1.0)
        elif (fact := self.find("interval", key, count)) and (fact.values > 0).all():
            rates = np.round(1 / (fact.values * self._seconds_per_unit(fact)), 9)
        if not fact or not (np.isfinite(rates) & (rates > 0)).all():
            return "", []
        return fact.key, np.broadcast_to(rates, count).tolist()

    def start_time(self, key: str) -> datetime | None:
        if not (fact := self.find("start", key)):
            return None
        return _as_date(fact.values.item())

    def delay(self, key: str) -> Delay:
        """The start of the array `key`, if it is stated as an elapsed time rather than as a date."""
        if not (fact := self.find("delay", key)):
            return Delay()
        return Delay(float(fact.values.item()), self._unit_of(fact))

    def subject(self, key: str) -> str:
        fact = self.find("subject", key)
        return str(fact.values[0]).removesuffix(".0") if fact else ""

    def _elapsed_starts(self) -> list[Fact]:
        """The starts that are elapsed times, and not dates.

        A number such as 45000 may be either. It is elapsed if it has a unit of time, or if another array's start is.
        """
        starts = [fact for fact in self._facts.values() if fact.topic == "start" and _is_small_number(fact.values)]
        certain = {fact.key for fact in starts if self._has_unit_of_time(fact) or not _as_date(fact.values.item())}
        elapsed_names = {_name_of(fact) for fact in starts if fact.key in certain and fact.about}
        return [fact for fact in starts if fact.key in certain or (fact.about and _name_of(fact) in elapsed_names)]

    def _has_unit_of_time(self, fact: Fact) -> bool:
        return unit_of_time(self._unit_of(fact), fs=1) is not None  # any rate makes samples a unit

    def _seconds_per_unit(self, interval: Fact) -> float:
        """The unit of a sampling interval. If none is stated, values below 1 are seconds, and others give NaN."""
        return unit_of_time(self._unit_of(interval)) or (1.0 if (interval.values < 1).all() else np.nan)

    def _unit_of(self, fact: Fact) -> str:
        return self.texts("unit", fact.key, 1)[0]


def _as_fact(key: str, values: np.ndarray) -> Fact | None:
    if values.dtype.kind == "M" and values.size == 1:
        values = values.astype("datetime64[us]").astype(str)
    is_text = values.dtype.kind == "U"
    if not is_text and values.dtype.kind not in "iuf":
        return None
    parts = [" ".join(words_of_key(part)) for part in key.split("/")]
    for topic, pattern in TOPICS.items():
        needs_text = topic in ("unit", "name")
        is_too_long = values.size > MOST_VALUES and topic != "blocks"
        if is_too_long or (topic not in ("start", "subject") and needs_text != is_text):
            continue
        for i in reversed(range(len(parts))):
            rest, found = re.subn(rf"\b(?:{pattern})\b", "", parts[i])
            if found:
                about = set(" ".join([*parts[:i], rest, *parts[i + 1 :]]).split()) - FOLDER_WORDS
                return Fact(key, topic, frozenset(about), values.ravel())
    return None


def _as_date(value: str | float) -> datetime | None:
    return start_time_in(value) if isinstance(value, str) else numeric_start(value * (unix_unit_s(value) or 1))


def _is_small_number(start: np.ndarray) -> bool:
    """Whether it is a single number, and too small for a Unix time."""
    return start.size == 1 and start.dtype.kind != "U" and abs(start.item()) < UNIX_TIME_S[0]


def _name_of(fact: Fact) -> frozenset[str]:
    """The words of its key without those that point to an array: "start" for both `ecg/start` and `abp_start`."""
    return frozenset(words_of_key(fact.key)) - fact.about
