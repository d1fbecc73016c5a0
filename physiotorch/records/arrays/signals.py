"""Which of a file's arrays may be signals, and what the file states about each."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from physiotorch.records.arrays.facts import EMPTY_WORDS, Delay, Facts, words_of_key
from physiotorch.records.arrays.formats import Unreadable
from physiotorch.records.guessing import says_pressure
from physiotorch.records.kinds import CARDIAC, is_plain_name, named_kind
from physiotorch.records.layout import ONE_RECORDING_REMEDY, Layout
from physiotorch.records.notes import Notes
from physiotorch.records.record import unique_names
from physiotorch.records.tables.channels import GENERIC_NAME
from physiotorch.records.tables.structure import MOST_MATRIX_CHANNELS, is_time
from physiotorch.records.units import name_and_unit

LEAST_SAMPLES = 16  # a shorter array holds settings, not a signal
ONE_A_FILE = "Give each a file of its own, or list all but one under ignore in a layout (--layout)"


class Signal(NamedTuple):
    key: str  # of the array that it is, or is a row of
    name: str
    unit: str
    values: np.ndarray
    fs: float | None
    fs_from: str  # the key that states the rate, or ""
    start_time: datetime | None
    delay: Delay
    blocks_from: str  # the key that lists its pieces, or ""
    subject: str


def find_signals(entries: dict[str, Any], notes: Notes) -> list[Signal]:
    """A signal for each vector, and for each channel of a matrix. The channels lie along its shorter axis."""
    facts = Facts(entries)
    arrays = {}
    for key, array in entries.items():
        if reason := _why_no_signal(array):
            notes.skipped[key] = reason
        elif key not in facts and array.dtype.kind != "U" and max(array.shape, default=0) >= LEAST_SAMPLES:
            arrays[key] = np.atleast_2d(array.T if array.shape[0] > array.shape[-1] else array)

    signals = []
    with_gain = []
    for (key, rows), short_key in zip(arrays.items(), _short_keys(list(arrays)), strict=True):
        names = _names(facts, key, short_key, len(rows))
        units = facts.texts("unit", key, len(rows))
        blocks = facts.blocks(key)
        blocks_from = blocks.key if blocks else ""
        fs_from, rates = facts.rates(key, len(rows))
        has_gain = np.zeros(len(rows), bool)
        for topic, neutral in (("gain", 1), ("zero", 0)):
            if fact := facts.find(topic, key, len(rows)):
                has_gain |= fact.values != neutral
        start_time = facts.start_time(key)
        delay = facts.delay(key)
        subject = facts.subject(key)
        for i, values in enumerate(rows):
            name, unit = name_and_unit(names[i])
            fs = rates[i] if rates else None
            unit = unit or units[i]
            signals.append(Signal(key, name, unit, values, fs, fs_from, start_time, delay, blocks_from, subject))
        with_gain += has_gain.tolist()
    names = unique_names(signal.name for signal in signals)
    notes.with_gain = set(compress(names, with_gain))
    return [signal._replace(name=name) for signal, name in zip(signals, names, strict=True)]


def _names(facts: Facts, key: str, short_key: str, count: int) -> list[str]:
    """The names of an array's `count` channels: those that the file states, or else its key."""
    stated = facts.texts("name", key, count)
    fact = facts.find("name", key, count)
    if count == 1 and fact and (facts.count("name") == 1 or not fact.about):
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


def _why_no_signal(array: Any) -> str:
    if isinstance(array, Unreadable):
        return str(array)
    if array.dtype.kind not in "biufUM":
        return f"it holds values of the type {array.dtype}"
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > MOST_MATRIX_CHANNELS):
        return f"its shape, {array.shape}, is not that of channels and time; if it holds windows, give each a file"
    return ""


def _short_keys(keys: Sequence[str]) -> list[str]:
    """The keys without their common leading groups, and without parts such as "data"."""
    paths = [key.split("/") for key in keys]
    while all(len(path) > 1 and path[0] == paths[0][0] for path in paths) and len(paths) > 1:
        paths = [path[1:] for path in paths]
    return ["/".join(part for part in path if not set(words_of_key(part)) <= EMPTY_WORDS) for path in paths]


def require_one_recording(signals: Sequence[Signal], layout: Layout) -> None:
    """Refuse a file of several patients or trials. They show as the same array in several groups, or as a list."""
    if pieced := next((signal for signal in signals if signal.blocks_from), None):
        raise ValueError(
            f"{pieced.key} holds several channels or stretches end to end, as {pieced.blocks_from} shows. "
            "Save each channel as an array of its own, with NaN in its gaps"
        )
    if len(subjects := {signal.subject for signal in signals} - {""}) > 1:
        raise ValueError(f"it holds {len(subjects)} subjects. {ONE_A_FILE}")
    if layout.one_recording:
        return
    keys_by_ending = defaultdict(set)
    keys = [signal.key for signal in signals]
    for key in keys:
        folder, _, ending = key.rpartition("/")
        called = folder.rpartition("/")[2] if ending.isdigit() else ending
        if named_kind(called) in CARDIAC or keys.count(key) > 1:
            keys_by_ending[called].add(key)
    for alike in keys_by_ending.values():
        if len(alike) > 1:
            examples = " and ".join(sorted(alike)[:2])
            raise ValueError(
                f"it seems to hold {len(alike)} recordings, such as {examples}. {ONE_A_FILE}. {ONE_RECORDING_REMEDY}"
            )
