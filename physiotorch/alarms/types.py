"""The five alarm types, and how an alarm's type, time and label are read from a record's header."""

import re
from enum import StrEnum

from physiotorch.records import RecordError, Source
from physiotorch.records.lists.moments import ROUNDING_S

CHALLENGE_ALARM_S = 300.0  # in the 2015 challenge, every alarm sounds at five minutes
CHALLENGE_LONG_S = 330.0  # and its longer records go on for 30 s more


class AlarmType(StrEnum):
    """The arrhythmia alarms, spelled as in the headers of the 2015 challenge.

    Examples:
        >>> AlarmType("Asystole") is AlarmType.ASYSTOLE
        True
    """

    ASYSTOLE = "Asystole"
    BRADYCARDIA = "Bradycardia"
    TACHYCARDIA = "Tachycardia"
    FIBRILLATION = "Ventricular_Flutter_Fib"
    VENTRICULAR_TACHYCARDIA = "Ventricular_Tachycardia"


SPELLINGS = {
    AlarmType.ASYSTOLE: r"asys(tole)?",
    AlarmType.BRADYCARDIA: r"(extreme)?brady(cardia)?",
    AlarmType.TACHYCARDIA: r"(extreme)?tachy(cardia)?",
    AlarmType.FIBRILLATION: r"vf(ib)?|(ventricular)?(flutter|fib(rillation)?)+",
    AlarmType.VENTRICULAR_TACHYCARDIA: r"vt(ach)?|ventriculartachy(cardia)?",
}


def parse_type(name: str) -> AlarmType:
    if found := _recognise(name):
        return found
    raise ValueError(f"the alarm type must be one of {', '.join(AlarmType)}, got {name!r}")


def type_of(source: Source, given: str | None) -> AlarmType:
    if given is not None:
        return parse_type(given)
    if found := type_in_header(source):
        return found
    raise RecordError(f"{source.name}: no alarm type was given, and no comment names one of {', '.join(AlarmType)}")


def time_of(source: Source, given_s: float | None) -> float:
    """The given time; else 300 s for a record of the challenge's length whose header names a type; else its end."""
    if given_s is not None:
        if not source.start_s < given_s <= source.end_s + ROUNDING_S:
            limits = f"{source.start_s:g} to {source.end_s:g} s"
            raise RecordError(f"{source.name}: the alarm time must lie in the record, {limits}, got {given_s:g} s")
        return min(given_s, source.end_s)
    fits = source.start_s < CHALLENGE_ALARM_S <= source.end_s <= CHALLENGE_LONG_S + ROUNDING_S
    return CHALLENGE_ALARM_S if fits and type_in_header(source) else source.end_s


def experts_verdict(source: Source) -> bool:
    """The expert label in a challenge header. For training and evaluation only."""
    said = {comment.strip().lower() for comment in source.comments} & {"true alarm", "false alarm"}
    if len(said) != 1:
        raise RecordError(f"{source.name}: expected one comment that says True alarm or False alarm")
    return said == {"true alarm"}


def type_in_header(source: Source) -> AlarmType | None:
    return next(filter(None, map(_recognise, source.comments)), None)


def _recognise(text: str) -> AlarmType | None:
    letters = re.sub(r"[^a-z]", "", text.lower())
    return next((kind for kind, pattern in SPELLINGS.items() if re.fullmatch(pattern, letters)), None)
