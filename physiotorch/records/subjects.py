"""The subject of a recording, so that no patient lands on both sides of a split."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from physiotorch.records.record import Source

SUBJECT_COMMENT = re.compile(r"subject\s*:\s*(?P<name>.+)", re.IGNORECASE)
SUBJECT_ID_COMMENT = re.compile(r"<?subject[_ ]id>?[\s:=]+(?P<number>\S+)", re.IGNORECASE)
SUBJECT_PREFIX = re.compile(r"([sp]\d{5,6})-\d{4}-")
SUBJECT_FOLDER = re.compile(r"s\d{5}|p\d{6}|p\d{8}")  # MIMIC-II, -III and -IV; `p100` only groups patients


def subject_of(source: Source, default: str, path: Path | None = None) -> str:
    """The subject from a comment such as `subject: 17`, or from MIMIC's naming. `path` is the recording's file."""
    where = Path(os.path.abspath(path) if path else default)  # noqa: PTH100 - a link keeps its folder
    by_name = _mimic_subject(source.name, where.parts[:-1])
    for comment in source.comments:
        if named := SUBJECT_COMMENT.fullmatch(comment.strip()):
            return by_name if subject_key(named["name"]) == subject_key(by_name) else named["name"]
        if numbered := SUBJECT_ID_COMMENT.fullmatch(comment.strip()):
            return f"p{numbered['number']:0>6}" if numbered["number"].isdigit() else numbered["number"]  # as its folder
    return by_name or default


def subject_by_name(name: str) -> str:
    """The subject by MIMIC's naming of a record such as `p00/p000878/3000126`, or ""."""
    *folders, last = name.split("/")
    return _mimic_subject(last, folders)


def subject_key(subject: str) -> str:
    """What subjects are compared by. Case and spacing do not count, and MIMIC's tables call p000878 just 878."""
    key = " ".join(unicodedata.normalize("NFKC", subject).casefold().split())
    return str(int(key[1:])) if SUBJECT_FOLDER.fullmatch(key) else key


def one_spelling(subjects: Sequence[str]) -> list[str]:
    """The subjects, with `Ann` and `ann` both spelled in the way that sorts first."""
    first = {subject_key(subject): subject for subject in sorted(set(subjects), reverse=True)}
    return [first[subject_key(subject)] for subject in subjects]


def require_subjects(unknown: Sequence[str]) -> None:
    """Refuse to hold anything out if these records, whose subjects are unknown, are among the data."""
    if unknown:
        raise ValueError(
            f"the subject of {unknown[0]} is unknown, so one patient could be both trained on and held out. "
            'Give subjects="folder" if each folder is one patient, subjects="record" if each record is, or a table '
            "with the columns record and subject. The setting is data.subjects= for train, and --subjects for evaluate"
        )


def _mimic_subject(name: str, folders: Sequence[str]) -> str:
    if prefixed := SUBJECT_PREFIX.match(name):
        return prefixed[1]
    return next(filter(SUBJECT_FOLDER.fullmatch, reversed(folders)), "")
