"""Signs that a file holds a converter's counts. Its gain is not applied, since it may multiply or divide."""

import re
from collections.abc import Iterable

from physiotorch.records.kinds import named_kind, words_of

GAIN_NAME = r"(adc )?gain|scal(e|ing)( ?factor)?|conversion|resolution"  # these are matched against the words of a key
ZERO_NAME = r"baseline|adc ?zero|offset"
ANY_CHANNEL = {"adc", "amplifier", "ch", "channel", "signal", "hz"}  # the last one ends the statement before


def channels_with_gain(statements: Iterable[tuple[str, float]], names: Iterable[str]) -> set[str]:
    """Those of `names` to which a statement such as ("gain", 2) or ("ABP baseline", 100) applies."""
    subjects = []
    for key, value in statements:
        for pattern, neutral in ((GAIN_NAME, 1), (ZERO_NAME, 0)):
            about, found = re.subn(rf"\b(?:{pattern})\b", "", words_of(key))
            if found and value != neutral:
                subjects.append(about)
    return {name for name in names if any(_is_about(subject, name) for subject in subjects)}


def _is_about(subject: str, name: str) -> bool:
    kind = named_kind(subject)
    return set(subject.split()) - ANY_CHANNEL <= set(words_of(name).split()) or bool(kind and kind is named_kind(name))
