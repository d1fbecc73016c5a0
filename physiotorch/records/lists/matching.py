"""Which record a row of a list is meant for."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from physiotorch.records.finding import Found
from physiotorch.records.reading import SUFFIX
from physiotorch.records.record import Source

NAMED_ROWS = 3  # a warning names at most this many unmatched rows


def match_records(
    names: Sequence[str], records: Sequence[tuple[str, Source | Path]]
) -> tuple[dict[int, list[int]], dict[int, str]]:
    """Match the record names in a list to `records`.

    A name may leave out the record's folders, add other folders or add the suffix, as long as only one record fits.

    Returns:
        The indices into `names` for each index into `records`, and the reason for each name that has no record.
    """
    by_full_name = defaultdict(list)
    by_ending = defaultdict(list)
    for number, (name, where) in enumerate(records):
        by_full_name[_endings(name)[0]].append(number)
        path = str(where.absolute()) if isinstance(where, Path) else name
        for ending in {*_endings(name), *_endings(path)}:
            by_ending[ending].append(number)
    endings_of = {name: _endings(name) for name in names}
    namesakes = Counter(ending for endings in set(map(tuple, endings_of.values())) for ending in endings[1:])
    by_record = defaultdict(list)
    unknown = {}
    for i, name in enumerate(names):
        full_name, *shorter = endings_of[name]
        # Where the list's own folders tell two beds apart, they cannot be dropped.
        shortened = (by_ending[ending] for ending in shorter if by_full_name[ending] and namesakes[ending] == 1)
        matches = by_full_name[full_name] or by_ending[full_name] or next(shortened, [])
        if len(matches) == 1:
            by_record[matches[0]].append(i)
        else:
            several = f"could be {' or '.join(records[number][0] for number in matches[:2])}"
            unknown[i] = f"the record {name!r} {several if matches else 'is not among the inputs'}"
    return dict(by_record), unknown


def rows_by_record(names: Mapping[int, str], records: Sequence[Found]) -> tuple[dict[Path, list[int]], dict[int, str]]:
    """`match_records` for names keyed by line. Returns each file's lines, and the reason for each unmatched line."""
    lines = list(names)
    by_record, unknown = match_records(list(names.values()), [(found.name, found.path) for found in records])
    by_file = {records[number].path: [lines[i] for i in rows] for number, rows in by_record.items()}
    return by_file, {lines[i]: cause for i, cause in unknown.items()}


def warn_of_unmatched(list_name: str, causes: Mapping[int, str]) -> None:
    """Warn once about the rows that match no record. `causes` is keyed by line number."""
    if causes:
        shown = [f"line {line}: {causes[line]}" for line in sorted(causes)[:NAMED_ROWS]]
        warnings.warn(f"{list_name}: {len(causes)} rows match no record; {'; '.join(shown)}", stacklevel=2)


def _endings(name: str) -> list[str]:
    """The name with ever fewer of its folders: "ward/bed", then "bed"."""
    parts = PurePosixPath(SUFFIX.sub("", name.strip()).replace("\\", "/").casefold()).parts
    return ["/".join(parts[i:]) for i in range(len(parts))] or [""]
