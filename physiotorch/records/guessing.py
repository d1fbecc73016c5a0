"""A channel's kind, from its rate, its unit, its name and its samples."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from physiotorch.records.kinds import (
    CARDIAC,
    PRESSURE_NAME,
    PRESSURE_NUMERIC_NAME,
    SATURATION_NAME,
    SLOWEST_WAVEFORM_HZ,
    Kind,
    is_plain_name,
    letters_of,
    mentions,
    named_kind,
    named_kinds,
)
from physiotorch.records.shapes import (
    LEAST_VOTE_SHARE,
    Shape,
    is_ramp,
    is_smooth,
    is_stepwise,
    live_excerpts,
    prevailing_shape,
    shows_beats,
    swing,
)
from physiotorch.records.text import is_missing
from physiotorch.records.units import FOREIGN_UNIT, RATE_UNITS, RAW_UNIT, is_pressure_unit, mmhg_per, plain_unit

ARTERIAL_MEAN_MMHG = (45.0, 200.0)  # a pulmonary pressure seldom reaches the lower limit
LEAST_ARTERIAL_PULSE_MMHG = 10.0  # a venous or intracranial pulse is smaller
PLAUSIBLE_MMHG = (25.0, 250.0)  # of an arterial pressure without a unit; in kPa even its systole is under 25
LEAST_SWING_MMHG = 3.0  # an idle input hums with less
USUAL_SHAPE = {Kind.ECG: Shape.SPIKES, Kind.PPG: Shape.PULSES}

ExcerptReader = Callable[[], Iterable[np.ndarray]]


class Guess(NamedTuple):
    kind: Kind
    reason: str
    is_open: bool = False  # the kind is in doubt, and the beat network may still change it
    replaces: Kind | None = None  # the kind that the channel would have if its values were calibrated


def kind_of(
    name: str, unit: str, fs: float, excerpts: ExcerptReader, stated: Kind | None, check_name: bool = False
) -> tuple[Kind, Guess | None]:
    """A channel's kind, and why it has it unless that is the `stated` one. Every channel of a record passes here.

    A plain name such as "II" is believed without reading the `excerpts`, unless `check_name`.
    """
    guess = Guess(stated, "") if stated else _guess(name, unit, fs, excerpts(), check_name)
    if instead := _without_calibration(name, guess.kind, unit, fs, excerpts()):
        return instead.kind, instead
    return guess.kind, None if stated else guess


def _guess(name: str, unit: str, fs: float, excerpts: Iterable[np.ndarray], check_name: bool) -> Guess:
    if fs < SLOWEST_WAVEFORM_HZ:
        return Guess(Kind.NUMERIC, f"its rate is below {SLOWEST_WAVEFORM_HZ:g} Hz, too slow for a waveform")
    if plain_unit(unit) in RATE_UNITS:
        return Guess(Kind.NUMERIC, "its unit is that of a rate")

    named = named_kind(name)
    if named in CARDIAC and is_plain_name(name) and not check_name:
        return Guess(named, "its name says so")
    if named is Kind.OTHER:
        return Guess(named, "its name says so", is_open=any(kind in USUAL_SHAPE for kind in named_kinds(name)))
    if named is not Kind.NUMERIC and FOREIGN_UNIT.fullmatch(plain_unit(unit)):
        return Guess(Kind.OTHER, "its unit is not that of an ECG, a pressure or a PPG")
    return _by_samples(name, unit, fs, list(excerpts), named)


def says_pressure(name: str, unit: str) -> bool:
    return is_pressure_unit(unit) or mentions(name, PRESSURE_NAME)


def _without_calibration(name: str, kind: Kind, unit: str, fs: float, excerpts: Iterable[np.ndarray]) -> Guess | None:
    """The kind that a channel has instead if its values are not what its `kind` promises. Otherwise None.

    Only the kinds `abp` and `numeric` give figures in mmHg.
    """
    is_pressure = kind is Kind.ABP or (kind is Kind.NUMERIC and PRESSURE_NUMERIC_NAME.fullmatch(letters_of(name)))
    if is_pressure and (cause := why_not_mmhg(unit, fs, excerpts)):
        has_pulses = kind is Kind.ABP and fs >= SLOWEST_WAVEFORM_HZ
        return Guess(Kind.PRESSURE if has_pulses else Kind.OTHER, f"it gives no mmHg, since {cause}", replaces=kind)
    if kind is Kind.NUMERIC and unit == RAW_UNIT:
        return Guess(Kind.OTHER, "it gives no figures, since its values are a converter's counts", replaces=kind)
    return None


def why_not_mmhg(unit: str, fs: float, excerpts: Iterable[np.ndarray]) -> str:
    """Why an arterial pressure cannot be given in mmHg, or "". It needs a unit of pressure, or a plausible level."""
    if not is_missing(unit):  # "-" and "N/A" state none
        return "" if is_pressure_unit(unit) else f"its unit, {unit}, is no unit of pressure"
    present = [values for excerpt in excerpts if (values := excerpt[np.isfinite(excerpt)]).size]
    written = [excerpt for excerpt in present if np.ptp(excerpt) > 0 or excerpt[0] > 0]  # 0 or less means no value
    pulsating = [excerpt for excerpt in written if shows_beats(excerpt, fs)]  # unlike a line that is open to the air
    levels = np.array([excerpt.mean() for excerpt in pulsating or written])
    low, high = PLAUSIBLE_MMHG
    if not len(levels) or np.mean((low <= levels) & (levels <= high)) >= LEAST_VOTE_SHARE:
        return ""
    return f"it has no unit and lies around {np.median(levels):.4g}"


def _by_samples(name: str, unit: str, fs: float, excerpts: list[np.ndarray], named: Kind | None) -> Guess:
    live = live_excerpts(excerpts)
    shape = prevailing_shape(live, fs)
    names_a_trend = named is Kind.NUMERIC or (named is None and mentions(name, SATURATION_NAME))
    if names_a_trend and shape is None:
        return Guess(Kind.NUMERIC, "its name says so, and its samples show no beats")

    # A plain name is kept even if the lead is off or the line has no pulse.
    if not (named in CARDIAC and is_plain_name(name)):
        if is_stepwise(live, fs):
            kind = Kind.NUMERIC if names_a_trend or named is Kind.ABP or says_pressure(name, unit) else Kind.OTHER
            return Guess(kind, "its value changes only in steps, as that of a marker or a computed number does")
        if is_ramp(live):
            return Guess(Kind.OTHER, "it only counts up or down")

    if named is Kind.ABP or named is Kind.PRESSURE:
        return Guess(named, "its name says so")
    if named is not None and named in USUAL_SHAPE and not is_pressure_unit(unit):
        return _check_name(name, fs, excerpts, named, shape)
    if says_pressure(name, unit):
        return _pressure_kind([mmhg_per(unit) * excerpt for excerpt in live], shape)
    return _by_shape(live, shape)


def _check_name(name: str, fs: float, excerpts: list[np.ndarray], named: Kind, shape: Shape | None) -> Guess:
    """Check an ECG's or a PPG's name against its shape. The name usually wins, as a wide QRS can look like a pulse."""
    if shape is USUAL_SHAPE[named]:
        return Guess(named, "its name says so, and its samples agree")
    if shape is None and not is_plain_name(name) and is_smooth(excerpts, fs):
        return Guess(Kind.OTHER, "it changes too slowly for a waveform, whatever its name says", is_open=True)
    return Guess(named, "its name says so", is_open=shape is not None)


def _pressure_kind(excerpts_mmhg: list[np.ndarray], shape: Shape | None) -> Guess:
    if _is_arterial(excerpts_mmhg):
        return Guess(Kind.ABP, "it is a pressure that pulsates at an arterial level")
    if shape is Shape.PULSES or any(swing(excerpt) >= LEAST_SWING_MMHG for excerpt in excerpts_mmhg):
        return Guess(Kind.PRESSURE, "it is a pressure, but does not pulsate at an arterial level")
    return Guess(Kind.OTHER, "it is a pressure that does not move")


def _by_shape(live: list[np.ndarray], shape: Shape | None) -> Guess:
    if shape is Shape.SPIKES:
        return Guess(Kind.ECG, "its samples show narrow spikes at a heart's rate", is_open=True)
    if shape is Shape.PULSES:
        return Guess(Kind.PPG, "its samples show a pulse wave", is_open=True)
    if not live:
        return Guess(Kind.OTHER, "it is flat or missing")
    return Guess(Kind.OTHER, "neither its name nor its samples suggest a heartbeat", is_open=True)


def _is_arterial(excerpts_mmhg: Sequence[np.ndarray]) -> bool:
    """Whether at least half of the excerpts that pulsate do so at a systemic level."""
    low, high = ARTERIAL_MEAN_MMHG
    pulsating = [excerpt for excerpt in excerpts_mmhg if swing(excerpt) >= LEAST_ARTERIAL_PULSE_MMHG]
    systemic = [low <= excerpt.mean() <= high for excerpt in pulsating]
    return bool(systemic and np.mean(systemic) >= 0.5)
