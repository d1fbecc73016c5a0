"""What the lines above a table's data state about it."""

import re
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from physiotorch.records.times.numeric import numeric_start, unit_of_time

NUMBER = r"\d+(?:[.,]\d+)?"
PERHAPS_THOUSANDS = re.compile(r"[1-9][.,]\d{3}")  # "1,000 Hz" states no rate, since it may mean 1 or 1000
THEN = r"\s*[\s=:,;|]\W*"  # between a key and its value
RATE = re.compile(
    rf"\W*(?:sampl\w*[ _]?(?:rate|freq\w*)|fs)(?:[ _(\[]*hz[)\]]?)?{THEN}"
    rf"(?P<hz>{NUMBER})\W*(?P<kilo>k)?(?:hz|hertz)?\W*",
    re.IGNORECASE,
)
INTERVAL = re.compile(
    rf"\W*(?:(?P<key>(?:sampl\w*[ _])?interval){THEN})?(?P<step>{NUMBER}) ?(?P<unit>\w+)(?(key)|/sample)\W*",
    re.IGNORECASE,
)
START = re.compile(rf"[\w ]*(?:start|date|recorded)[\w ]*?{THEN}(?P<value>\d[-+.:/\w ]*)", re.IGNORECASE)
OTHER_KEY = re.compile(r"birth|export|print|admi[st]|discharg|update|sample|index|(?<![a-z])end|stop", re.IGNORECASE)
DESCRIPTION = re.compile(
    r"\W*(?:(?P<unit>units?)|lead|signal|channel)\s*[=:,;\t]\W*?(?P<value>[\w%][^,;\t]*?)\W*", re.IGNORECASE
)
GAIN = re.compile(rf"\W*(?:adc[ _])?(?:gain|scal(?:e|ing)(?:[ _]?factor)?){THEN}{NUMBER}", re.IGNORECASE)
# Any key with a number. "10 mm/mV" and "25 mm/s" are settings of the ECG's paper, and say nothing of the samples.
SETTING = re.compile(r"(?P<key>[a-z][a-z_ ()]{0,40}?)[\s=:,;|]+(?P<value>-?\d+(?:[.,]\d+)?)(?![\d.,]* ?[mc]m ?/)", re.I)
CHANNEL_COUNT = re.compile(r"(\d+) channels?\W*")


class Stated(NamedTuple):
    fs: float | None = None
    start_time: datetime | None = None
    names: tuple[str, ...] = ()  # of the signals, in their order
    units: tuple[str, ...] = ()
    settings: tuple[tuple[str, float], ...] = ()  # each key with a number, such as ("ABP gain", 2)


def is_statement(line: str) -> bool:
    """Whether the line states a fact, such as "Unit,mV". It could be mistaken for the heading of a single column."""
    return bool(RATE.fullmatch(line) or INTERVAL.fullmatch(line) or DESCRIPTION.fullmatch(line) or GAIN.match(line))


def read_preamble(lines: list[str]) -> Stated:
    settings = [(found["key"], _number(found["value"])) for line in lines for found in SETTING.finditer(line)]
    stated = Stated(settings=tuple(settings))
    for number, line in enumerate(map(str.strip, lines)):
        if rate := RATE.fullmatch(line):
            if rate["kilo"] or not PERHAPS_THOUSANDS.fullmatch(rate["hz"]):
                fs = _number(rate["hz"]) * (1000 if rate["kilo"] else 1)
                stated = stated._replace(fs=fs or None)
        elif interval_s := _interval_s(line):
            stated = stated._replace(fs=round(1 / interval_s, 9))
        elif description := DESCRIPTION.fullmatch(line):
            values = (description["value"],)
            stated = stated._replace(units=values) if description["unit"] else stated._replace(names=values)
        elif (count := CHANNEL_COUNT.fullmatch(line)) and len(lines) > number + 2 * int(count[1]):
            # Two lines follow for each channel: its name and its unit.
            described = tuple(text.strip(" \t,;") for text in lines[number + 1 :][: 2 * int(count[1])])
            stated = stated._replace(names=described[::2], units=described[1::2])
        elif (start := START.match(line)) and not OTHER_KEY.search(line, 0, start.start("value")):
            start_time = start_time_in(start["value"].strip())
            overrules_earlier = start_time and "start" in line.lower()  # unlike a line that only says "date"
            if overrules_earlier or not stated.start_time:
                stated = stated._replace(start_time=start_time)
    return stated


def _interval_s(line: str) -> float:
    """The sampling interval that the line states, or 0."""
    interval = INTERVAL.fullmatch(line)
    if not interval:
        return 0
    return _number(interval["step"]) * (unit_of_time(interval["unit"]) or 0)


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def start_time_in(text: str) -> datetime | None:
    """Parse an unambiguous start: ISO 8601 with a time of day, Unix time, or a spreadsheet's serial date."""
    with suppress(ValueError):
        return numeric_start(float(text))
    with suppress(ValueError):
        return datetime.fromisoformat(re.sub(r" (?=[-+]\d)", "", text)) if ":" in text else None
    return None
