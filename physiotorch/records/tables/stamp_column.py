"""A column of time stamps as a clock.

A day of waveforms has ten million stamps, but only a few ways of writing them. The regular expression is matched once
for each way, and the digits of all the stamps written that way are then read as arrays.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from physiotorch.records.limits import DAY_S, MINUTE_S
from physiotorch.records.tables.numbers import QUOTES
from physiotorch.records.text import is_missing
from physiotorch.records.times.dates import NAMED_MONTH, readings, with_month_numbers
from physiotorch.records.times.numeric import Clock
from physiotorch.records.times.stamps import HALF_FAULT, misfits_half, seconds_of, split_stamp, zone_of
from physiotorch.records.times.zones import HOUR_S

ZERO = np.uint8(ord("0"))
NINE = np.uint8(ord("9"))
LONGEST_STAMP = 64  # characters
MIDNIGHT_SHARE = 0.75  # a clock without a date that goes back by this share of a day has passed midnight
FORMAT_REMEDY = "or state time.format in a layout (--layout)"


class Form(NamedTuple):
    """All of a stamp but its time of day. Many stamps share one form."""

    date: str  # as it is written, or ""
    zone: timezone | None
    has_seconds: bool = True  # without them, 10:31 may be minutes and seconds
    has_fraction: bool = False
    has_half: bool = False  # AM or PM

    @property
    def zone_s(self) -> float:
        return self.zone.utcoffset(None).total_seconds() if self.zone else 0.0


class StampReader:
    """Turns a column, block by block, into each row's seconds since midnight and its index into `forms`."""

    def __init__(self, half_expected: bool = False, ignore_zones: bool = False) -> None:
        """With `ignore_zones`, an abbreviation that is not known counts as no zone."""
        self._half_expected = half_expected
        self._ignore_zones = ignore_zones
        self._numbers: dict[Form, int] = {}

    @property
    def forms(self) -> list[Form]:
        return list(self._numbers)

    def read(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """`cells` are text or datetimes, indexed by line number. An empty cell gives NaN seconds."""
        filled = cells.notna().to_numpy()
        read_filled = self._read_times if cells.dtype.kind == "M" else self._read_texts
        if len(cells) and filled.all():
            return read_filled(cells)
        seconds = np.full(len(cells), np.nan)
        forms = np.zeros(len(cells), np.int32)
        if filled.any():
            seconds[filled], forms[filled] = read_filled(cells[filled])
        return seconds, forms

    def _read_times(self, times: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        local = times.dt.tz_localize(None).to_numpy()
        days = local.astype("datetime64[D]")
        in_utc = times.dt.tz_convert(None).to_numpy() if times.dt.tz else local
        utc_offsets_s = (local - in_utc) // np.timedelta64(1, "s")
        first_rows, lengths = _runs(np.stack([days.astype(np.int64), utc_offsets_s]))
        zones = [timezone(timedelta(seconds=int(utc_offsets_s[row]))) if times.dt.tz else None for row in first_rows]
        numbers = [self._number(Form(str(days[row]), zone)) for row, zone in zip(first_rows, zones, strict=True)]
        return (local - days) / np.timedelta64(1, "s"), np.repeat(np.array(numbers, np.int32), lengths)

    def _read_texts(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        if NAMED_MONTH.match(cells.iloc[0]):
            cells = cells.map(with_month_numbers)
        texts = cells.iloc
        lines = cells.index
        characters = _characters(cells)
        seconds = np.full(len(cells), np.nan)
        forms = np.zeros(len(cells), np.int32)
        for rows, alike in _written_alike(characters):
            text = texts[rows[0]]
            if is_missing(text.strip(QUOTES)):
                continue
            found = split_stamp(text)
            if not found or len(text) > LONGEST_STAMP:
                raise ValueError(f"line {lines[rows[0]]}: expected a time, got other text; mend it, {FORMAT_REMEDY}")
            number = partial(_field_values, alike, found)
            wrong = np.extract(misfits_half(found, number("hours"), self._half_expected), rows)
            if wrong.size:
                raise ValueError(f"line {lines[wrong[0]]}: {HALF_FAULT}")
            impossible = np.extract((number("minutes") >= 60) | (number("seconds") > 60), rows)  # 60 is a leap second
            if impossible.size:
                raise ValueError(
                    f"line {lines[impossible[0]]}: expected a time, but its minutes or seconds are too many"
                )
            index = rows if len(rows) < len(cells) else slice(None)
            seconds[index] = seconds_of(found, number)

            # Only the date and the zone tell forms apart here, so one stamp is parsed for each distinct pair.
            positions = [place for field in ("date", "late_date", "zone") for place in range(*found.span(field))]
            keys = alike[positions] if positions else np.zeros((1, len(rows)), np.uint8)
            starts, lengths = _runs(keys)
            _, first_runs, key_of_run = np.unique(keys[:, starts], axis=1, return_index=True, return_inverse=True)
            form_of_key = np.array([self._number(self._form(texts[row])) for row in rows[starts[first_runs]]])
            forms[index] = np.repeat(form_of_key[key_of_run.ravel()], lengths)
        return seconds, forms

    def _form(self, text: str) -> Form:
        found = split_stamp(text)
        assert found
        try:
            zone = zone_of(found)
        except ValueError as error:
            if not self._ignore_zones:
                raise ValueError(f"{error}, or state time.zone in a layout (--layout)") from None
            zone = None
        date = found["date"] or found["late_date"] or ""
        return Form(date, zone, bool(found["seconds"]), bool(found["fraction"]), bool(found["half"]))

    def _number(self, form: Form) -> int:
        return self._numbers.setdefault(form, len(self._numbers))


def from_stamps(seconds: np.ndarray, form_of_row: np.ndarray, forms: list[Form], unit: str, fs: float | None) -> Clock:
    """Build the clock from a `StampReader`'s output. `unit` is that of the column's heading, such as "hh:mm"."""
    if all(form.date for form in forms):
        return _with_dates(seconds, form_of_row, forms, unit)

    lacks_seconds = np.array([not form.has_seconds for form in forms])
    is_time_of_day = any(form.date or form.has_half for form in forms) or unit.lower() == "hh:mm"
    cycle_s = DAY_S
    if lacks_seconds.any() and not is_time_of_day and _counts_minutes(seconds, forms, unit, fs):
        fraction_s = seconds % MINUTE_S
        seconds = np.where(lacks_seconds[form_of_row], (seconds - fraction_s) / MINUTE_S + fraction_s, seconds)
        cycle_s = HOUR_S if lacks_seconds.all() else DAY_S
    seconds = seconds - np.array([form.zone_s for form in forms])[form_of_row]
    cycles = np.r_[0, np.diff(seconds) < -MIDNIGHT_SHARE * cycle_s].cumsum()
    return Clock(seconds - seconds[0] + cycle_s * cycles, form="times without a date")


def _counts_minutes(seconds: np.ndarray, forms: list[Form], unit: str, fs: float | None) -> bool:
    """Whether 10:31 is minutes and seconds."""
    is_precise = any(form.has_seconds or form.has_fraction for form in forms)
    if is_precise or seconds.max() >= DAY_S + HOUR_S or "ss" in unit.lower():
        return True
    if fs is None:
        raise ValueError(
            f"cannot tell hours:minutes from minutes:seconds: write hh:mm:ss, give the sampling rate (--fs), "
            f"{FORMAT_REMEDY}"
        )
    return fs > 2 / MINUTE_S


def _with_dates(seconds: np.ndarray, form_of_row: np.ndarray, forms: list[Form], unit: str) -> Clock:
    """The clock of dated stamps. An order of day, month and year that gives consecutive days is preferred."""
    first = form_of_row[0]
    written = [form.date for form in forms]
    utc_offsets_s = np.array([form.zone_s for form in forms])
    day_readings = [np.array([day.toordinal() for day in days]) for days in readings(written, unit)]
    consecutive = [days for days in day_readings if np.diff(np.unique(days)).max(initial=0) <= 1]
    likely = consecutive or day_readings

    days, *others = likely
    if any(not np.array_equal(other - other[first], days - days[first]) for other in others):
        raise ValueError(f"cannot tell the day from the month in its dates: write 2024-01-31, {FORMAT_REMEDY}")
    first_s = seconds[0]
    shifts_s = DAY_S * (days - days[first]) - (utc_offsets_s - utc_offsets_s[first]) - first_s
    starts, lengths = _runs(form_of_row[None])
    elapsed_s = np.repeat(shifts_s[form_of_row[starts]], lengths)
    elapsed_s += seconds
    if any(other[first] != days[first] for other in others):
        doubt = f"dates and times, but the start is unknown, since such a date can be read in {len(likely)} ways"
        return Clock(elapsed_s, form=doubt)
    midnight = datetime.fromordinal(days[first]).replace(tzinfo=forms[first].zone)
    return Clock(elapsed_s, 0.0, midnight + timedelta(seconds=first_s), "dates and times")


def _characters(cells: pd.Series) -> np.ndarray:
    """The stamps as (position, row) bytes, padded with zeros. Non-ASCII characters become question marks."""
    if (packed := _packed_characters(cells)) is not None:
        return np.ascontiguousarray(packed.T)
    texts = cells.to_numpy(object)
    try:
        as_bytes = texts.astype(f"S{LONGEST_STAMP}")
    except UnicodeEncodeError:
        as_bytes = np.array([text.encode("ascii", "replace") for text in texts], f"S{LONGEST_STAMP}")
    width = max(int(np.char.str_len(as_bytes).max()), 1)
    return np.ascontiguousarray(as_bytes.view(np.uint8).reshape(len(texts), -1)[:, :width].T)


def _packed_characters(cells: pd.Series) -> np.ndarray | None:
    """The stamps as (row, position) bytes without a copy, if they are Arrow strings in ASCII and of one length."""
    if getattr(cells.dtype, "storage", None) != "pyarrow":
        return None
    import pyarrow

    chunks = pyarrow.chunked_array(cells).cast(pyarrow.large_string())
    texts = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()  # which always copies
    _, offsets, content = texts.buffers()
    starts = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]
    characters = np.frombuffer(content or b"", np.uint8)[starts[0] : starts[-1]]
    if np.ptp(np.diff(starts)) or not characters.size or characters.max() > 127:
        return None
    return characters.reshape(len(texts), -1)


def _written_alike(characters: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and characters of each group of stamps that differ only in their digits."""
    rows = np.arange(characters.shape[1])
    while True:
        first = characters[:, 0]
        is_digit = (first >= ZERO) & (first <= NINE)
        lowest = np.where(is_digit, ZERO, first)
        highest = np.where(is_digit, NINE, first)
        if (characters.min(1) >= lowest).all() and (characters.max(1) <= highest).all():
            yield rows, characters
            return
        is_alike = ((characters >= lowest[:, None]) & (characters <= highest[:, None])).all(0)
        yield rows[is_alike], characters.compress(is_alike, 1)
        rows = rows[~is_alike]
        characters = characters.compress(~is_alike, 1)


def _field_values(characters: np.ndarray, found: re.Match[str], field: str) -> np.ndarray | int:
    """(row,) the value of one field, such as the hours, in stamps that are written like `found`."""
    if not found[field]:
        return 0
    values = np.zeros(characters.shape[1], np.int32 if len(found[field]) <= 4 else float)
    for place in range(*found.span(field)):
        values *= 10
        values += characters[place] - ZERO
    return values


def _runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row and the length of each run of rows with the same `keys` (key, row)."""
    starts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(0)])
    return starts, np.diff(starts, append=keys.shape[1])
