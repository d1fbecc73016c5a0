"""Dates as they are written. The day, the month and the year may come in several orders."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date

DAY_FIRST = "dd/mm"
MONTH_FIRST = "mm/dd"
# Orders of a date's fields, as the positions of (year, month, day).
YEAR_MONTH_DAY = (0, 1, 2)  # 2024-01-31
DAY_MONTH_YEAR = (2, 1, 0)  # 31/01/2024
MONTH_DAY_YEAR = (2, 0, 1)  # 01/31/2024
FIRST_YEAR = 1969  # two-digit years mean 1969 to 2068, as in POSIX
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
NAMED_MONTH = re.compile(
    r"(?:(?P<day>\d\d?)[-./ ]+)?(?P<month>[A-Za-z]{3,9})[-./ ]+(?(day)|(?P<late_day>\d\d?),? )(?P<year>\d{4}|\d\d)"
)
# Headings of dates that are not the row's own, such as a date of birth.
OTHER_DATE_NAME = re.compile(r"birth|dob|admi|discharg|export|print|review|record|start|(?<![a-z])end")


def with_month_numbers(cell: str) -> str:
    """Rewrite a leading "5 Mar 2024" or "March 5, 2024" as "2024-3-5"."""
    found = NAMED_MONTH.match(cell)
    if not found:
        return cell
    month = found["month"][:3].lower()
    if month not in MONTHS:
        return cell
    day = found["day"] or found["late_day"]
    return f"{_full_year(int(found['year']))}-{MONTHS.index(month) + 1}-{day}{cell[found.end() :]}"


def date_order(heading: str, cells: Iterable[str]) -> str:
    """`DAY_FIRST` or `MONTH_FIRST`, as the heading states or dates such as 31/01/2024 prove; else ""."""
    if stated := [order for order in (DAY_FIRST, MONTH_FIRST) if re.search(rf"(?<!y/){order}", heading.lower())]:
        return stated[0]
    proven = set()
    for cell in cells:
        if found := re.search(r"(?<![\d/-])(\d\d?)[-/](\d\d?)[-/]\d\d", cell):
            first, second = map(int, found.groups())
            if min(first, second) <= len(MONTHS) < max(first, second):
                proven.add(DAY_FIRST if first > second else MONTH_FIRST)
    return proven.pop() if len(proven) == 1 else ""


def readings(written: Sequence[str], order: str = "") -> list[list[date]]:
    """The dates under each field order that makes all of them valid. `order` may state `DAY_FIRST` or `MONTH_FIRST`."""
    first_field = re.split(r"[-./]", written[0])[0]
    orders = [DAY_MONTH_YEAR, MONTH_DAY_YEAR, YEAR_MONTH_DAY]
    if len(first_field) == 4:
        orders = [YEAR_MONTH_DAY]
    elif order == MONTH_FIRST:
        orders = [MONTH_DAY_YEAR]

    valid = []
    for places in orders:
        with suppress(ValueError):
            valid.append([_day(text, places) for text in written])
    if not valid:
        raise ValueError("expected valid dates, but no order of day, month and year fits them all")
    is_day_first = "." in written[0] or DAY_FIRST in order.lower()  # dates with periods put the day first
    return valid[:1] if is_day_first else valid


def _day(text: str, places: tuple[int, int, int]) -> date:
    fields = re.split(r"[-./]", text)
    year, month, day = (fields[i] for i in (YEAR_MONTH_DAY if len(fields[0]) == 4 else places))
    if len(year) == 1:
        raise ValueError(f"no year has one digit, got {text!r}")
    return date(_full_year(int(year)), int(month), int(day))


def _full_year(year: int) -> int:
    return year if year >= 100 else FIRST_YEAR + (year - FIRST_YEAR) % 100
