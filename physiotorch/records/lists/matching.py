"""Which record a row of a list is meant for."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from physiotorch.records.finding import Found
from physiotorch.records.reading import SUFFIX
from physiotorch.records.record import Source

NAMED_ROWS = 3


def match_records(
    names: Sequence[str], records: Sequence[tuple[str, Source | Path]]
) -> tuple[dict[int, list[int]], dict[int, str]]:
    """The places in `names` of each of the named `records`; and for every other place, why it has no record.

    A list may leave out a record's folders or add its own, and may add the suffix, so long as one record is meant.
    """
    whole = defaultdict(list)
    endings = defaultdict(list)
    for number, (name, where) in enumerate(records):
        whole[_endings(name)[0]].append(number)
        path = str(where.absolute()) if isinstance(where, Path) else name
        for ending in {*_endings(name), *_endings(path)}:
            endings[ending].append(number)
    listed = {name: _endings(name) for name in names}
    namesakes = Counter(ending for forms in set(map(tuple, listed.values())) for ending in forms[1:])
    by_record = defaultdict(list)
    unknown = {}
    for i, name in enumerate(names):
        first, *shorter = listed[name]
        # Where the list's own folders tell two beds apart, they cannot be dropped.
        shortened = (endings[ending] for ending in shorter if whole[ending] and namesakes[ending] == 1)
        meant = whole[first] or endings[first] or next(shortened, [])
        if len(meant) == 1:
            by_record[meant[0]].append(i)
        else:
            several = f"could be {' or '.join(records[number][0] for number in meant[:2])}"
            unknown[i] = f"the record {name!r} {several if meant else 'is not among the inputs'}"
    return dict(by_record), unknown


def rows_by_record(names: Mapping[int, str], records: Sequence[Found]) -> tuple[dict[Path, list[int]], dict[int, str]]:
    """`match_records` for `names` that are given by their lines: the lines of each file, and the others' causes."""
    lines = list(names)
    by_record, unknown = match_records(list(names.values()), [(found.name, found.path) for found in records])
    by_file = {records[number].path: [lines[i] for i in rows] for number, rows in by_record.items()}
    return by_file, {lines[i]: cause for i, cause in unknown.items()}


def warn_of_unmatched(list_name: str, causes: Mapping[int, str]) -> None:
    """`causes` are by line."""
    if causes:
        shown = [f"line {line}: {causes[line]}" for line in sorted(causes)[:NAMED_ROWS]]
        warnings.warn(f"{list_name}: {len(causes)} rows match no record; {'; '.join(shown)}", stacklevel=2)


def _endings(name: str) -> list[str]:
    """Longest first: "ward/bed", "bed"."""
    parts = PurePosixPath(SUFFIX.sub("", name.strip()).replace("\\", "/").casefold()).parts
    return ["/".join(parts[i:]) for i in range(len(parts))] or [""]
