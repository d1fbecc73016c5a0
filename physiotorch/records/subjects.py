"""Whom a recording is of, so that no patient lands on both sides of a split."""

import os
import re
from pathlib import Path

from physiotorch.records.record import Source

SUBJECT_COMMENT = re.compile(r"subject\s*:\s*(?P<name>.+)", re.IGNORECASE)
SUBJECT_ID_COMMENT = re.compile(r"<?subject[_ ]id>?[\s:=]+(?P<number>\S+)", re.IGNORECASE)
SUBJECT_PREFIX = re.compile(r"([sp]\d{5,6})-\d{4}-")
SUBJECT_FOLDER = re.compile(r"s\d{5}|p\d{6}|p\d{8}")  # MIMIC-II, -III and -IV; `p100` only groups patients


def subject_of(source: Source, default: str, path: Path | None = None) -> str:
    """Whom a recording is of: from a comment such as `subject: 17`, or as MIMIC names them. `path` is its file."""
    for comment in source.comments:
        if named := SUBJECT_COMMENT.fullmatch(comment.strip()):
            return named["name"]
        if numbered := SUBJECT_ID_COMMENT.fullmatch(comment.strip()):
            return f"p{numbered['number']:0>6}" if numbered["number"].isdigit() else numbered["number"]  # as its folder
    if mimic := SUBJECT_PREFIX.match(source.name):
        return mimic[1]
    folders = Path(os.path.abspath(path) if path else default).parts[:-1]  # noqa: PTH100 - a link keeps its folder
    return next(filter(SUBJECT_FOLDER.fullmatch, reversed(folders)), default)
