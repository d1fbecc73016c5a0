"""What a channel measures, from its name and unit or, failing those, its shape."""

import re
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum

import numpy as np

from physiotorch.records.errors import RecordError
from physiotorch.records.shapes import Shape, prevailing_shape


class Kind(StrEnum):
    """What a channel measures. Each equals its string.

    Example:
        >>> Kind.ECG == "ecg"
        True
    """

    ECG = "ecg"
    ABP = "abp"  # systemic arterial pressure
    PRESSURE = "pressure"  # any other pressure: PAP, CVP, ICP...
    PPG = "ppg"
    NUMERIC = "numeric"  # a monitor's trend, or anything sampled too slowly to be a waveform
    OTHER = "other"


CARDIAC = (Kind.ECG, Kind.ABP, Kind.PPG, Kind.PRESSURE)  # may carry the heartbeat
SLOWEST_WAVEFORM_HZ = 10.0
ARTERIAL_MEAN_MMHG = (45.0, 200.0)
LEAST_ARTERIAL_PULSE_MMHG = 10.0
LEAST_SWING_MMHG = 3.0  # an idle input hums with less
MMHG_PER_UNIT = {"mmhg": 1.0, "kpa": 7.50062, "cmh2o": 0.73556}
VOLTS_PER_UNIT = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "\u00b5v": 1e-6, "\u03bcv": 1e-6, "nv": 1e-9}
TREND_UNITS = {"bpm", "pm", "/min", "1/min"}

# Matched against whole words of the name, without their digits. The first match wins: "Resp II" is no ECG.
NAMED_KINDS = (
    (Kind.NUMERIC, r"hr|map|[msd]bp|pulse rate|heart rate|st|sv|temp|nbp|nibp|[a-z]*(bp|ap|art|vp) ?(sys|dias?|mean)"),
    (Kind.OTHER, r"resp[a-z]*|eeg|eog|emg|eda|(et)?co|(air)?flow|airway|awp|paw|acc[a-z]*|annotations?"),
    (Kind.PPG, r"pleth[a-z]*|ppg|bvp|photopleth[a-z]*"),
    (Kind.PRESSURE, r"pap?|pawp|cvp|icp|[lr][av]p|uvp|pulmonary|venous|intracranial"),
    (Kind.ABP, r"abp|art|arterial|aobp|ao|aortic|[ufb]ap"),
    (Kind.ECG, r"ecg|ekg|(ml|d)?i{1,3}|av[rlf]|mcl|^(lead )?v[rxyz]?$"),
)
SATURATION_NAME = r"s[pa]?o"  # a trend on most monitors, the pulse wave itself on some
RATE_NAME = r"hr|heart rate|pulse rate"  # some name the wave after what they compute from it
PRESSURE_NAME = r"pressure|press|i?bp"


class SharedKinds(dict[str, str]):
    """Kinds that are meant for many records, and so may name channels that one of them lacks."""


def infer_kind(name: str, unit: str, fs: float, excerpts: Iterable[np.ndarray]) -> Kind:
    """The kind of a channel. `excerpts` of its samples are drawn only if name, unit and rate leave it open."""
    words, unit = words_of(name), unit.lower().replace(" ", "")
    if fs < SLOWEST_WAVEFORM_HZ or unit in TREND_UNITS:
        return Kind.NUMERIC
    if (kind := named_kind(name)) and not re.fullmatch(RATE_NAME, words):
        return kind

    live = [excerpt for excerpt in excerpts if excerpt.size and np.isfinite(excerpt).all() and np.ptp(excerpt) > 0]
    shape = prevailing_shape(live, fs)
    if kind:
        return {Shape.PULSES: Kind.PPG, Shape.SPIKES: Kind.ECG, None: kind}[shape]
    if unit in MMHG_PER_UNIT or _mentions(words, PRESSURE_NAME):
        mmhg = [mmhg_per(unit) * excerpt for excerpt in live]
        if _is_arterial(mmhg):
            return Kind.ABP
        connected = shape is Shape.PULSES or any(_swing(excerpt) >= LEAST_SWING_MMHG for excerpt in mmhg)
        return Kind.PRESSURE if connected else Kind.OTHER
    if _mentions(words, SATURATION_NAME):
        return Kind.PPG if shape is Shape.PULSES else Kind.NUMERIC
    if shape is Shape.PULSES:
        return Kind.ABP if not unit and _is_arterial(live) else Kind.PPG
    return Kind.ECG if shape is Shape.SPIKES else Kind.OTHER


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[a-z]+", name.lower()))


def named_kind(name: str) -> Kind | None:
    return next((kind for kind, pattern in NAMED_KINDS if _mentions(words_of(name), pattern)), None)


def mmhg_per(unit: str) -> float:
    """The factor from a pressure in `unit` to mmHg. A unit that is absent or unknown counts as mmHg."""
    return MMHG_PER_UNIT.get(unit.lower().replace(" ", ""), 1.0)


def unit_factor(unit: str, wanted: str) -> float | None:
    """From values in `unit` to those in `wanted`; None if there is no known way."""
    unit, wanted = (own.lower().replace(" ", "") for own in (unit, wanted))
    tables = [table for table in (MMHG_PER_UNIT, VOLTS_PER_UNIT) if unit in table and wanted in table]
    return 1.0 if unit == wanted else next((table[unit] / table[wanted] for table in tables), None)


def chosen_kinds(kinds: Mapping[str, str] | None, names: Sequence[str], record: str) -> dict[str, Kind]:
    """The user's `kinds`, checked against the channels that `record` has."""
    chosen = {}
    for name, kind in (kinds or {}).items():
        if name not in names and isinstance(kinds, SharedKinds):
            continue
        if name not in names:
            raise RecordError(f"{record}: kinds must name channels among {list(names)}, got {name!r}")
        try:
            chosen[name] = Kind(str(kind).lower())
        except ValueError:
            raise ValueError(f"kinds[{name!r}] must be one of {', '.join(Kind)}, got {kind!r}") from None
    return chosen


def _mentions(words: str, pattern: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", words) is not None


def _swing(excerpt: np.ndarray) -> float:
    return float(np.ptp(np.quantile(excerpt, (0.05, 0.95))))


def _is_arterial(excerpts_mmhg: Sequence[np.ndarray]) -> bool:
    """Whether at least half of the excerpts that pulsate do so at a systemic level."""
    low, high = ARTERIAL_MEAN_MMHG
    systemic = [low <= x.mean() <= high for x in excerpts_mmhg if _swing(x) >= LEAST_ARTERIAL_PULSE_MMHG]
    return bool(systemic and np.mean(systemic) >= 0.5)
