"""Signs that a file holds a converter's counts. Its gain is not applied, since it may multiply or divide."""

import re
from collections.abc import Iterable

from physiotorch.records.kinds import named_kind, words_of

# The value that changes nothing, by a pattern for the words of a gain's or a zero's key.
NEUTRAL_VALUES = {r"(adc )?gain|scal(e|ing)( ?factor)?|conversion|resolution": 1, r"baseline|adc ?zero|offset": 0}
ANY_CHANNEL = {"adc", "amplifier", "ch", "channel", "signal", "hz"}  # the last one ends the statement before


def channels_with_gain(statements: Iterable[tuple[str, float]], names: Iterable[str]) -> set[str]:
    """Those of `names` to which a statement such as ("gain", 2) or ("ABP baseline", 100) applies."""
    subjects = []
    for key, value in statements:
        for pattern, neutral in NEUTRAL_VALUES.items():
            about, found = re.subn(rf"\b(?:{pattern})\b", "", words_of(key))
            if found and value != neutral:
                subjects.append(about)
    return {name for name in names if any(_is_about(subject, name) for subject in subjects)}


def _is_about(subject: str, name: str) -> bool:
    kind = named_kind(subject)
    return set(subject.split()) - ANY_CHANNEL <= set(words_of(name).split()) or bool(kind and kind is named_kind(name))
