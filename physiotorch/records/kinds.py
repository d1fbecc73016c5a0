"""The kinds of channel, and what a channel's name says about its kind."""

import re
from collections.abc import Mapping, Sequence
from enum import StrEnum
from functools import lru_cache

from physiotorch.records.errors import RecordError
from physiotorch.records.units import is_called


class Kind(StrEnum):
    """What a channel measures. Each equals its string.

    Examples:
        >>> Kind.ECG == "ecg"
        True
    """

    ECG = "ecg"
    ABP = "abp"  # systemic arterial pressure
    PRESSURE = "pressure"  # any other pressure: PAP, CVP, ICP, or an arterial one that is not calibrated
    PPG = "ppg"
    NUMERIC = "numeric"  # a monitor's trend, or anything sampled too slowly to be a waveform
    OTHER = "other"


CARDIAC = (Kind.ECG, Kind.ABP, Kind.PPG, Kind.PRESSURE)  # may carry the heartbeat
SLOWEST_WAVEFORM_HZ = 10.0  # a little over twice the fastest pulse

# Matched against whole words of the name, without their digits. The first match wins: "Resp II" is no ECG.
NAMED_KINDS = {
    Kind.NUMERIC: r"hr|map|[msd]bp|mabp|pulse rate|heart rate|st|sv|temp|nbp|nibp"
    r"|[a-z]*(bp|ap|art|vp) ?(sys|dias?|mean)",
    Kind.OTHER: r"resp[a-z]*|eeg|eog|emg|eda|(et)?co|(air)?flow|airway|awp|paw|acc[a-z]*|annotations?",
    Kind.PPG: r"pleth[a-z]*|ppg|bvp|photopleth[a-z]*",
    Kind.PRESSURE: r"pap?|pawp|cvp|icp|[lr][av]p|uvp|pulm[a-z]*|venous|intracranial",
    Kind.ABP: r"abp|art|arterial|aobp|ao|aortic|[ufb]ap",
    Kind.ECG: r"ecg|ekg|(ml|d)?i{1,3}|av[rlf]|mcl|^(lead )?v[rxyz]?$",
}
# These leave the kind to the samples.
SATURATION_NAME = r"s[pa]?o"  # SpO2: a trend on most monitors, the pulse wave itself on some
PRESSURE_NAME = r"[a-z]*pressure|press|i?bp|a ?line|(fi|reb)ap"  # the last two are a Finapres's
FILLER_WORDS = r"lead|signal|wave(form)?|raw|blood|pressure|line|v"  # they add nothing to a signal's name
NUMBERED_ELECTRODE = re.compile(r"\bi(?=\d)")  # I1 is on the scalp, and is no limb lead
DEVICE = re.compile(r".*[/:](?=.)")  # as in "Solar8000/ART_MBP"

# These are matched against `letters_of` a name: "ART_MBP", "ABPm", "systemicmean", "Arterial Blood Pressure mean".
ARTERIAL_SITE = (
    r"(abp|art(erial)?|ibp|systemic|invasive|aort(a|ic)|ao|aobp|fem(oral)?|rad(ial)?|[ufb]ap|a?line|bp|blood|pressure)"
)
MEAN_PRESSURE_NAME = re.compile(rf"(mean|m)?{ARTERIAL_SITE}+(mean|mbp|map|m)?|(mean)?(map|mbp)({ARTERIAL_SITE}*|mean)")
STATISTIC = r"(sys(tolic)?|dias?(tolic)?|mean|[sdm])"
PRESSURE_NUMERIC_NAME = re.compile(rf"(nom|bld|press|{STATISTIC})*({ARTERIAL_SITE}|map)+({STATISTIC}(bp|ap)?)?")
REMEMBERED_NAMES = 1024  # the records of an archive share a few names, and matching one takes many patterns


class SharedKinds(dict[str, str]):
    """Kinds that are meant for many records, and so may name channels that one of them lacks."""


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[a-z]+", NUMBERED_ELECTRODE.sub("electrode", name.lower())))


def letters_of(name: str) -> str:
    """The name's letters in lower case, without a device prefix or a trailing unit of pressure."""
    return words_of(DEVICE.sub("", name)).replace(" ", "").removesuffix("mmhg").removesuffix("kpa")


def split_camel_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


@lru_cache(maxsize=REMEMBERED_NAMES)
def mentions(name: str, pattern: str) -> bool:
    """Whether `pattern` matches whole words of the name."""
    return re.search(rf"\b(?:{pattern})\b", words_of(name)) is not None


def named_kinds(name: str) -> list[Kind]:
    """Each kind that a word of the name stands for."""
    return [kind for kind, pattern in NAMED_KINDS.items() if mentions(name, pattern)]


@lru_cache(maxsize=REMEMBERED_NAMES)
def named_kind(name: str) -> Kind | None:
    return next(iter(named_kinds(name)), None)


@lru_cache(maxsize=REMEMBERED_NAMES)
def is_plain_name(name: str) -> bool:
    """Whether the name says what the signal is and nothing more, as "ECG lead II" does and "ECG_R_Peaks" does not."""
    if (kind := named_kind(name)) is None:
        return False
    other_words = re.sub(rf"\b(?:{NAMED_KINDS[kind]}|{FILLER_WORDS})\b", "", words_of(DEVICE.sub("", name)))
    return not other_words.strip()


def chosen_kinds(kinds: Mapping[str, str] | None, names: Sequence[str], record: str) -> dict[str, Kind]:
    """The user's `kinds`, checked against the channels that `record` has."""
    chosen = {}
    for given, kind in (kinds or {}).items():
        meant = [given] if given in names else [name for name in names if is_called(name, str(given))]
        if not meant and not isinstance(kinds, SharedKinds):
            raise RecordError(f"{record}: kinds must name channels among {list(names)}, got {given!r}")
        try:
            chosen.update({name: Kind(str(kind).lower()) for name in meant})
        except ValueError:
            raise ValueError(f"kinds[{given!r}] must be one of {', '.join(Kind)}, got {kind!r}") from None
    return chosen
