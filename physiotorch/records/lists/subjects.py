"""What a user says about the subject of each record: a table, or that each record or each folder is one."""

from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import TypeAlias

import pandas as pd

from physiotorch.records.errors import RecordError
from physiotorch.records.finding import Found
from physiotorch.records.lists.reading import GivenList, name_of, read_list, rows_by_record, warn_of_unmatched
from physiotorch.records.record import unique_names
from physiotorch.records.subjects import one_spelling, subject_key
from physiotorch.records.text import is_missing

GivenSubjects: TypeAlias = GivenList | Mapping[str, str] | None

EACH_RECORD = "record"
EACH_FOLDER = "folder"


class Subjects:
    """The user's word on the subjects, weighed against what the records state.

    A table and "folder" overrule a record. "record" does not, so that it never parts two records of a known patient.
    """

    def __init__(self, given: GivenSubjects, records: Sequence[Found]) -> None:
        said = read_subjects(given, records)
        self.each_record = _word(given) == EACH_RECORD
        self.listed, self._own_names = ({}, said) if self.each_record else (said, {})

    def of(self, path: Path, stated: str) -> str:
        """The subject of the record in this file; "" if it is unknown."""
        return self.listed.get(path) or stated or self._own_names.get(path, "")


def read_subjects(given: GivenSubjects, records: Sequence[Found]) -> dict[Path, str]:
    """The subjects by the records' files. `given` is "record", "folder", or a table of `record` and `subject`."""
    if given is None:
        return {}
    if _word(given) == EACH_RECORD:
        return {found.path: found.name for found in records}
    if _word(given) == EACH_FOLDER:
        folders = {found.path.absolute().parent: name for found in records if (name := _folder_of(found))}
        names = dict(zip(folders, unique_names(folders.values(), ignore_case=True), strict=True))
        return {found.path: names[folder] for found in records if (folder := found.path.absolute().parent) in names}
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
        filled = [line for line in lines if not is_missing(cells[line])]
        named = {subject_key(cells[line]): line for line in filled}
        if len(named) > 1:
            first, second, *_ = (f"{cells[line]!r} on line {line}" for line in named.values())
            raise RecordError(f"{list_name}: the subject of {path.name} is {first}, and {second}")
        if filled:
            subjects[path] = cells[filled[0]]
    return dict(zip(subjects, one_spelling(list(subjects.values())), strict=True))


def _word(given: GivenSubjects) -> str:
    return str(given) if isinstance(given, str | Path) else ""


def _folder_of(found: Found) -> str:
    """The folder that holds a record, by its path within the input, or by its name if it is the input itself."""
    return "/".join(PurePosixPath(found.name).parent.parts) or found.path.absolute().parent.name
