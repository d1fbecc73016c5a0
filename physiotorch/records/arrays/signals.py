"""Which of a file's arrays are signals, and what its small entries state about each: rate, name, unit and start."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from physiotorch.records.arrays.formats import Unreadable
from physiotorch.records.gains import NEUTRAL_VALUES
from physiotorch.records.guessing import says_pressure
from physiotorch.records.kinds import is_plain_name, named_kind, split_camel_case
from physiotorch.records.tables.channels import GENERIC_NAME
from physiotorch.records.tables.structure import MOST_MATRIX_CHANNELS, is_time, start_time_in
from physiotorch.records.tables.table import RATE_NAME
from physiotorch.records.times.numeric import UNIX_TIME_S, numeric_start, unit_of_time, unix_unit_s
from physiotorch.records.units import name_and_unit

LEAST_SAMPLES = 16  # a shorter array holds settings, not a signal
MOST_VALUES = 256  # a longer array is a signal, whatever its name

# The topics of the small entries, as patterns for the words of their keys. The first that matches counts.
UNIT = r"units?"
INTERVAL = r"isi|dt|sampl(e|ing) ?(interval|period)|^interval$"
NAME = r"((ch|chan|channel|sig|signal|column) ?)?(names?|labels?|titles?)|(channels|columns|leads)$"
BLOCKS = r"(data|block|segment) ?starts?|start ?(idx|index|indices)"
START = r"start(ing)?( ?(date ?)?time| ?date)?"
SUBJECT = r"^(subject|patient|participant)( ?id)?$"
TOPICS = (UNIT, RATE_NAME, INTERVAL, NAME, BLOCKS, START, *NEUTRAL_VALUES, SUBJECT)
DELAY = "delay"  # the topic of a start that is an elapsed time, and no date

# These words of a key say nothing about which signal is meant.
EMPTY_WORDS = {"data", "signal", "signals", "samples", "values", "val", "y", "arr", "waveforms", "waves", "dataset"}
FOLDER_WORD = re.compile(r"params?|parameters|meta(data)?|info|header|hdr|settings|config|index")


class Blocks(NamedTuple):
    """The stretches of a signal that lie end to end in its array."""

    lengths: np.ndarray
    starts_s: np.ndarray | None  # from the signal's `start_time`, if the file times them


class NamedArray(NamedTuple):
    key: str  # of the array that it is, or is a part of
    name: str
    unit: str
    values: np.ndarray
    fs: float | None
    fs_from: str  # the key that states the rate, or ""
    start_time: datetime | None
    blocks: Blocks | None = None
    delay: float = 0.0  # when it begins, on the file's own time axis
    delay_unit: str = ""  # if the file states it
    has_gain: bool = False
    subject: str = ""


class Attribute(NamedTuple):
    key: str
    topic: str
    about: frozenset[str]  # the key's other words
    values: np.ndarray  # (1,), or one for each channel or block


class Attributes:
    """A fact holds for each array whose key has the fact's other words: `fs` for all, and `ecg_fs` for `ecg`."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        found = (_as_fact(key, value) for key, value in entries.items() if isinstance(value, np.ndarray))
        self._facts = {fact.key: fact for fact in found if fact}
        self._facts |= {fact.key: fact._replace(topic=DELAY) for fact in self._elapsed_starts()}

    def __contains__(self, key: str) -> bool:
        return key in self._facts

    def on(self, topic: str) -> list[Attribute]:
        return [fact for fact in self._facts.values() if fact.topic == topic]

    def find(self, topic: str, key: str, count: int = 1) -> Attribute | None:
        """The most specific fact on `topic` for the array `key`, which has `count` channels or blocks."""
        words = set(_words(key))
        sizes = {count} if topic == NAME else {1, count}
        fitting = (fact for fact in self.on(topic) if len(fact.values) in sizes and fact.about <= words)
        return max(fitting, key=lambda fact: (len(fact.about), len(fact.key)), default=None)

    def values(self, topic: str, key: str, count: int, default: Any) -> list[Any]:
        fact = self.find(topic, key, count)
        return np.broadcast_to(fact.values if fact else default, count).tolist()

    def unit_of(self, fact: Attribute) -> str:
        return self.values(UNIT, fact.key, 1, "")[0]

    def rates(self, key: str, count: int) -> tuple[str, list[float | None]]:
        """The key that states the rate, and `count` rates in Hz. They are "" and None without a valid statement."""
        rates = np.zeros(1)
        if fact := self.find(RATE_NAME, key, count):
            rates = fact.values * (1000.0 if self.unit_of(fact).lower() == "khz" else 1.0)
        elif (fact := self.find(INTERVAL, key, count)) and (fact.values > 0).all():
            # Without a unit, an interval below 1 is in seconds, and any other is in doubt.
            unit_s = unit_of_time(self.unit_of(fact)) or (1.0 if (fact.values < 1).all() else np.nan)
            rates = np.round(1 / (fact.values * unit_s), 9)
        if not fact or not (np.isfinite(rates) & (rates > 0)).all():
            return "", [None] * count
        return fact.key, np.broadcast_to(rates, count).tolist()

    def _elapsed_starts(self) -> list[Attribute]:
        """The starts that are elapsed times, and not dates.

        A number such as 45000 may be either. It is elapsed if it has a unit of time, or if another array's start is.
        """

        def is_certain(start: Attribute) -> bool:
            has_unit = unit_of_time(self.unit_of(start), fs=1) is not None  # any rate makes samples a unit
            return has_unit or not _as_date(start.values.item())

        def name(start: Attribute) -> frozenset[str]:  # "start" for both `ecg/start` and `abp_start`
            return frozenset(_words(start.key)) - start.about

        numbers = [fact for fact in self.on(START) if fact.values.size == 1 and fact.values.dtype.kind != "U"]
        starts = [fact for fact in numbers if abs(fact.values.item()) < UNIX_TIME_S[0]]
        elapsed_names = {name(start) for start in starts if start.about and is_certain(start)}
        return [start for start in starts if is_certain(start) or (start.about and name(start) in elapsed_names)]


def _words(key: str) -> list[str]:
    return re.findall(r"[^\W_]+", split_camel_case(key).lower())


def _as_fact(key: str, values: np.ndarray) -> Attribute | None:
    if values.dtype.kind == "M" and values.size == 1:
        values = values.astype("datetime64[us]").astype(str)
    parts = [" ".join(_words(part)) for part in key.split("/")]
    for topic in TOPICS:
        types = {UNIT: "U", NAME: "U", START: "Uiuf", SUBJECT: "Uiuf"}.get(topic, "iuf")
        if values.dtype.kind not in types or (values.size > MOST_VALUES and topic != BLOCKS):
            continue
        for i in reversed(range(len(parts))):
            rest, found = re.subn(rf"\b(?:{topic})\b", "", parts[i])
            if found:
                others = " ".join([*parts[:i], rest, *parts[i + 1 :]]).split()
                about = frozenset(word for word in others if not FOLDER_WORD.fullmatch(word))
                return Attribute(key, topic, about, values.ravel())
    return None


def _as_date(value: str | float) -> datetime | None:
    return start_time_in(value) if isinstance(value, str) else numeric_start(value * (unix_unit_s(value) or 1))


def find_signals(entries: Mapping[str, Any]) -> list[NamedArray]:
    """A signal for each vector, and for each channel of a matrix. The channels lie along its shorter axis."""
    facts = Attributes(entries)
    arrays = {
        key: np.atleast_2d(array.T if array.shape[0] > array.shape[-1] else array)
        for key, array in entries.items()
        if not why_no_signal(array) and key not in facts and array.dtype.kind != "U"
        if max(array.shape, default=0) >= LEAST_SAMPLES
    }
    signals = []
    for (key, rows), short_key in zip(arrays.items(), _short_keys(list(arrays)), strict=True):
        signals += [_with_blocks(signal, facts) for signal in _channels(facts, key, short_key, rows)]
    return signals


def why_no_signal(array: Any) -> str:
    if isinstance(array, Unreadable):
        return str(array)
    if array.dtype.kind not in "biufUM":
        return f"it holds values of the type {array.dtype}"
    return f"its shape, {array.shape}, is not that of channels and time" if holds_windows(array) else ""


def holds_windows(array: Any) -> bool:
    """Whether an entry has too many axes, or too many rows and columns, to be channels and time."""
    shape = np.shape(array)
    return len(shape) > 2 or (len(shape) == 2 and min(shape) > MOST_MATRIX_CHANNELS)


def _channels(facts: Attributes, key: str, short_key: str, rows: np.ndarray) -> Iterator[NamedArray]:
    count = len(rows)
    units = facts.values(UNIT, key, count, "")
    fs_from, rates = facts.rates(key, count)
    gains = [
        np.not_equal(facts.values(topic, key, count, neutral), neutral) for topic, neutral in NEUTRAL_VALUES.items()
    ]
    start_time = _as_date(facts.values(START, key, 1, 0)[0])
    delay = facts.find(DELAY, key)
    subject = facts.find(SUBJECT, key)
    for i, heading in enumerate(_names(facts, key, short_key, count)):
        name, unit = name_and_unit(heading)
        yield NamedArray(
            key,
            name,
            unit or units[i],
            rows[i],
            rates[i],
            fs_from,
            start_time,
            delay=float(delay.values.item()) if delay else 0.0,
            delay_unit=facts.unit_of(delay) if delay else "",
            has_gain=any(gain[i] for gain in gains),
            subject=str(subject.values.item()).removesuffix(".0") if subject else "",
        )


def _with_blocks(signal: NamedArray, facts: Attributes) -> NamedArray:
    """Add the blocks that an index lists. It times them if it has each one's date and one rate, as that of ICM+ has."""
    words = set(_words(signal.key))
    firsts = next((fact.values for fact in facts.on(BLOCKS) if len(fact.values) > 1 and fact.about <= words), None)
    if firsts is None:
        return signal
    lengths = np.diff((firsts - firsts[0]).astype(np.int64), append=len(signal.values))
    dates = [date for start in facts.values(START, signal.key, len(firsts), 0) if (date := _as_date(start))]
    fs_from, rates = facts.rates(signal.key, len(firsts))
    if len(set(dates)) < len(firsts) or len(set(rates)) > 1 or firsts[0] > 1 or (lengths <= 0).any():
        return signal._replace(blocks=Blocks(lengths, None))
    starts_s = np.array([date.timestamp() - dates[0].timestamp() for date in dates])
    return signal._replace(fs=rates[0], fs_from=fs_from, start_time=dates[0], blocks=Blocks(lengths, starts_s))


def _names(facts: Attributes, key: str, short_key: str, count: int) -> list[str]:
    """The names of an array's `count` channels: those that the file states, or else its key."""
    stated = facts.values(NAME, key, count, "")
    fact = facts.find(NAME, key, count)
    if count == 1 and fact and (len(facts.on(NAME)) == 1 or not fact.about):
        stated = [_known_words(stated[0])]  # a label of the whole file may be the patient's name
    if count > 1 or not short_key:
        return [name or f"{short_key or 'signal'} {i}" for i, name in enumerate(stated)]
    last_part = short_key.rpartition("/")[2]
    if is_time(last_part) or named_kind(last_part):
        return [short_key]
    titles_whole_file = fact and not fact.about and re.search("[a-zA-Z]", last_part)
    return [short_key if titles_whole_file else stated[0] or short_key]


def _known_words(label: str) -> str:
    """The words of a label that name a signal or a unit."""
    name, unit = name_and_unit(label)
    if is_plain_name(name) or GENERIC_NAME.fullmatch(name):
        return label
    known = " ".join(word for word in re.findall(r"[^\W_]+", name) if named_kind(word) or says_pressure(word, ""))
    return f"{known or 'signal'} ({unit})" if unit else known


def _short_keys(keys: Sequence[str]) -> list[str]:
    """The keys without their common leading groups, and without parts such as "data"."""
    paths = [key.split("/") for key in keys]
    while all(len(path) > 1 and path[0] == paths[0][0] for path in paths) and len(paths) > 1:
        paths = [path[1:] for path in paths]
    return ["/".join(part for part in path if not set(_words(part)) <= EMPTY_WORDS) for path in paths]
