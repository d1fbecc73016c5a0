"""A user's table of the subject of each record."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from physiotorch.records.errors import RecordError
from physiotorch.records.finding import Found
from physiotorch.records.lists.matching import rows_by_record, warn_of_unmatched
from physiotorch.records.lists.reading import GivenList, name_of, read_list
from physiotorch.records.tables.numbers import is_missing

GivenSubjects: TypeAlias = GivenList | Mapping[str, str] | None


def read_subjects(given: GivenSubjects, records: Sequence[Found]) -> dict[Path, str]:
    """The subject of each record that a table with the columns `record` and `subject` lists, by the record's file."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        given = pd.DataFrame(given.items(), columns=["record", "subject"])
    table = read_list(given, ["record", "subject"], [])
    lines_of, unmatched = rows_by_record(table.record.to_dict(), records)
    warn_of_unmatched(name_of(given), unmatched)
    return subjects_in(table.subject.to_dict(), lines_of, name_of(given))


def subjects_in(cells: Mapping[int, str], lines_of: Mapping[Path, list[int]], list_name: str) -> dict[Path, str]:
    """The subject of each record's file. `cells` is the column of subjects, keyed by line number."""
    subjects = {}
    for path, lines in lines_of.items():
        named = {cells[line]: line for line in lines if not is_missing(cells[line])}
        if len(named) > 1:
            first, second, *_ = (f"{subject!r} on line {line}" for subject, line in named.items())
            raise RecordError(f"{list_name}: the subject of {path.name} is {first}, and {second}")
        if named:
            (subjects[path],) = named
    return subjects
