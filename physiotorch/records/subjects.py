"""The subject of a recording, so that no patient lands on both sides of a split."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from physiotorch.records.record import Source

SUBJECT_COMMENT = re.compile(r"subject\s*:\s*(?P<name>.+)", re.IGNORECASE)
SUBJECT_ID_COMMENT = re.compile(r"<?subject[_ ]id>?[\s:=]+(?P<number>\S+)", re.IGNORECASE)
SUBJECT_PREFIX = re.compile(r"([sp]\d{5,6})-\d{4}-")
SUBJECT_FOLDER = re.compile(r"s\d{5}|p\d{6}|p\d{8}")  # MIMIC-II, -III and -IV; `p100` only groups patients


def subject_of(source: Source, default: str, path: Path | None = None) -> str:
    """The subject from a comment such as `subject: 17`, or from MIMIC's naming. `path` is the recording's file."""
    by_name = _mimic_subject(source.name, Path(os.path.abspath(path) if path else default))  # noqa: PTH100 - a link keeps its folder
    for comment in source.comments:
        if named := SUBJECT_COMMENT.fullmatch(comment.strip()):
            return by_name if named["name"] in spellings_of(by_name) else named["name"]
        if numbered := SUBJECT_ID_COMMENT.fullmatch(comment.strip()):
            return f"p{numbered['number']:0>6}" if numbered["number"].isdigit() else numbered["number"]  # as its folder
    return by_name or default


def spellings_of(subject: str) -> list[str]:
    """MIMIC's tables call the subject p000878 just 878."""
    return [subject, str(int(subject[1:]))] if SUBJECT_FOLDER.fullmatch(subject) else [subject]


def guessed_subjects_remark(guessed: Sequence[str], total: int, option: str) -> str:
    """`guessed` are the names of the records that stand in for their subjects."""
    return (
        f"the subject of {len(guessed)} of {total} records is guessed from the file name, as for {guessed[0]}, so each "
        f"counts as a patient of its own. If a patient has several, give {option} with the columns record and subject"
    )


def _mimic_subject(name: str, path: Path) -> str:
    if prefixed := SUBJECT_PREFIX.match(name):
        return prefixed[1]
    return next(filter(SUBJECT_FOLDER.fullmatch, reversed(path.parts[:-1])), "")
