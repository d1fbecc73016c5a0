"""Units of measurement, as files write them."""

import re

# Keyed by `plain_unit`.
MMHG_PER_UNIT = {"mmhg": 1.0, "torr": 1.0, "kpa": 7.50062, "hpa": 0.750062, "mbar": 0.750062, "cmh2o": 0.73556}
RAW_UNIT = "adu"  # WFDB's word for the whole numbers of a converter, before any gain
VOLTS_PER_UNIT = {
    "v": 1.0,
    "mv": 1e-3,
    "uv": 1e-6,
    "\u00b5v": 1e-6,
    "\u03bcv": 1e-6,
    "nv": 1e-9,
}  # "micro" has two code points
RATE_UNITS = {"bpm", "pm", "/min", "1/min"}
# Of quantities that may pulsate with the heart, but are no ECG, pressure or PPG: velocity, flow, volume, impedance,
# conductance, temperature and acceleration.
FOREIGN_UNIT = re.compile(
    r"([cm]?m|m?l|liters?|litres?|deg|rad)/(s|sec|min)[\^\d\u00b2]*|ml|k?ohms?|[\u03a9\u2126]|(micro)?siemens"
    r"|(\u00b0|deg\.? ?)[cf]|g",
    re.IGNORECASE,
)
UNIT = re.compile(
    r"""[cmu\u00b5\u03bcn]?v(olts?)? | mm[\ -]?hg | torr | [kh]pa | mbar | psi | cm\ ?h2o
    | n\.?u\.? | a\.?u\.? | adu | counts? | ohms? | % | \#
    | [br]pm | mm | 1?/min | \u00b0?c
    | [mu\u00b5\u03bcn]?s(ec(ond)?s?)? | (milli|micro|nano)seconds? | min(ute)?s? | h(our)?s?
    | [\d.]+\ sec | [hdmy:./\ s-]*[hm]:[ms][hdmy:./\ sf-]*""",
    re.VERBOSE | re.IGNORECASE,
)
BRACKETED_END = re.compile(r"(?P<name>.+?)\s*[(\[{]\s*(?P<unit>[^(\[{]+?)\s*[)\]}]")
LAST_WORD = re.compile(r"(?P<name>.+?)\s*(?:[_/,]|\sin\s|\s)\s*(?P<unit>[^_/,\s]+)")


def plain_unit(unit: str) -> str:
    """The same for "mmHg", "mm Hg", "mm-Hg" and UCUM's "mm[Hg]"."""
    return re.sub(r"[-. _\[\]]", "", unit.lower())


def is_pressure_unit(unit: str) -> bool:
    return plain_unit(unit) in MMHG_PER_UNIT


def mmhg_per(unit: str) -> float:
    """The factor from a pressure in `unit` to mmHg. It is 1 for other units, which `why_not_mmhg` judges."""
    return MMHG_PER_UNIT.get(plain_unit(unit), 1.0)


def unit_factor(unit: str, wanted: str) -> float | None:
    """The factor that converts values from `unit` to `wanted`, or None if it is not known."""
    unit = plain_unit(unit)
    wanted = plain_unit(wanted)
    if unit == wanted:
        return 1.0
    for table in (MMHG_PER_UNIT, VOLTS_PER_UNIT):
        if unit in table and wanted in table:
            return table[unit] / table[wanted]
    return None


def name_and_unit(heading: str) -> tuple[str, str]:
    """The headings "ABP (mmHg)", "fv[cm/s]" and "time_ms" have a unit. "ECG (II)" and "ECG V" do not."""
    if found := BRACKETED_END.fullmatch(heading):
        is_unit = UNIT.fullmatch(found["unit"]) or FOREIGN_UNIT.fullmatch(found["unit"])
    elif found := LAST_WORD.fullmatch(heading):
        is_unit = UNIT.fullmatch(found["unit"])
    else:
        return heading, ""
    may_be_a_lead = found["unit"].lower() in ("v", "c", "g")
    return (found["name"], found["unit"]) if is_unit and not may_be_a_lead else (heading, "")


def is_called(name: str, given: str) -> bool:
    """Whether a user's word means the channel `name`. It may be the column's whole heading, with the unit."""
    return name in (given, name_and_unit(given)[0])
