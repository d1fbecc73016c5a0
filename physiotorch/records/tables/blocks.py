"""A text file in blocks of whole lines, so that a long one is never in memory at once."""

import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from physiotorch.records import limits
from physiotorch.records.errors import RecordError
from physiotorch.records.text import encoding_of

BLOCK_CHARACTERS = 2**23  # with smaller blocks, pandas spends its time on setting up
HEAD_CHARACTERS = 2**20  # enough to detect the encoding, and whether the file is text at all


class Block(NamedTuple):
    text: str  # with "\n" as the only line end
    is_last: bool


def text_blocks(path: Path) -> Iterator[Block]:
    """Yield the text of a plain or gzipped file. The last block is the longest, so that it holds the whole footer."""
    try:
        limits.check_unpacked_size(path)
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == limits.GZIP_MARK else raw
            encoding = encoding_of(file.read(HEAD_CHARACTERS))
            file.seek(0)
            with io.TextIOWrapper(file, encoding, "replace", newline="") as decoded:
                yield from _blocks(path, decoded)
    except (EOFError, OSError, zlib.error) as error:
        raise RecordError(f"{path}: cannot be read ({error})") from None


def load_text(path: Path) -> str:
    return "".join(block.text for block in text_blocks(path))


def _blocks(path: Path, file: io.TextIOBase) -> Iterator[Block]:
    text = file.read(BLOCK_CHARACTERS)
    if "\0" in text[:HEAD_CHARACTERS].rstrip("\0"):
        raise RecordError(f"{path}: expected text, got a binary file; save a workbook as CSV")
    while len(following := file.read(BLOCK_CHARACTERS)) == BLOCK_CHARACTERS:
        end = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1  # of the last whole line
        if end:
            yield Block(_with_newlines(text[:end]), is_last=False)
        text = text[end:] + following
    yield Block(_with_newlines((text + following).rstrip("\x1a\0")), is_last=True)


def _with_newlines(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
