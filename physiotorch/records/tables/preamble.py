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
CHANNEL_COUNT = re.compile(r"(\d+) channels?\W*")


class Stated(NamedTuple):
    fs: float | None = None
    start_time: datetime | None = None
    names: tuple[str, ...] = ()  # of the signals, in their order
    units: tuple[str, ...] = ()


def is_statement(line: str) -> bool:
    """As "Unit,mV" is, where a single column's name could stand."""
    return bool(RATE.fullmatch(line) or INTERVAL.fullmatch(line) or DESCRIPTION.fullmatch(line))


def read_preamble(lines: list[str]) -> Stated:
    stated = Stated()
    for number, line in enumerate(own.strip() for own in lines):
        if found := RATE.fullmatch(line):
            if found["kilo"] or not PERHAPS_THOUSANDS.fullmatch(found["hz"]):
                stated = stated._replace(fs=_number(found["hz"]) * (1000 if found["kilo"] else 1) or None)
        elif (found := INTERVAL.fullmatch(line)) and (
            step_s := _number(found["step"]) * (unit_of_time(found["unit"]) or 0)
        ):
            stated = stated._replace(fs=round(1 / step_s, 9))
        elif found := DESCRIPTION.fullmatch(line):
            stated = (
                stated._replace(units=(found["value"],)) if found["unit"] else stated._replace(names=(found["value"],))
            )
        elif (found := CHANNEL_COUNT.fullmatch(line)) and len(lines) > number + 2 * int(found[1]):
            described = tuple(own.strip(" \t,;") for own in lines[number + 1 :][: 2 * int(found[1])])
            stated = stated._replace(names=described[::2], units=described[1::2])
        elif (found := START.match(line)) and not OTHER_KEY.search(line, 0, found.start("value")):
            own = start_time_in(found["value"].strip())
            first, second = (own, stated.start_time) if "start" in line.lower() else (stated.start_time, own)
            stated = stated._replace(start_time=first or second)
    return stated


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def start_time_in(text: str) -> datetime | None:
    """Only forms that leave no doubt: ISO 8601 with a time of day, Unix time, or a spreadsheet's days."""
    with suppress(ValueError):
        return numeric_start(float(text))
    with suppress(ValueError):
        return datetime.fromisoformat(re.sub(r" (?=[-+]\d)", "", text)) if ":" in text else None
    return None
