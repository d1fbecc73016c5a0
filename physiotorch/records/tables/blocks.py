"""A text file in blocks of whole lines, so that a long one is never in memory at once."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, AnyStr, NamedTuple

from physiotorch.records import limits
from physiotorch.records.errors import RecordError
from physiotorch.records.text import encoding_of

BLOCK_CHARACTERS = 2**23  # with smaller blocks, pandas spends its time on setting up
HEAD_CHARACTERS = 2**20  # enough to detect the encoding, and whether the file is text at all


class Block(NamedTuple):
    content: bytes  # UTF-8, which pandas parses as it is, with "\n" as the only line end
    is_last: bool

    @property
    def text(self) -> str:
        return self.content.decode()


def text_blocks(path: Path) -> Iterator[Block]:
    """Yield the lines of a plain or gzipped file. The last block is the longest, so that it holds the whole footer."""
    try:
        limits.check_unpacked_size(path)
        with path.open("rb") as raw:
            file: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == limits.GZIP_MARK else raw
            yield from _blocks(path, _in_utf8(file))
    except (EOFError, OSError, zlib.error) as error:
        raise RecordError(f"{path}: cannot be read ({error})") from None


def load_text(path: Path) -> str:
    return "".join(block.text for block in text_blocks(path))


def _in_utf8(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the file in pieces. Plain ASCII is not decoded, which saves time."""
    encoding = encoding_of(file.read(HEAD_CHARACTERS))
    file.seek(len(codecs.BOM_UTF8) if encoding == "utf-8-sig" else 0)
    if encoding.startswith("utf-8"):
        for piece in _pieces(file):
            yield piece if piece.isascii() else piece.decode(errors="replace").encode()
    else:
        with io.TextIOWrapper(file, encoding, "replace", newline="\n") as decoded:
            yield from map(str.encode, _pieces(decoded))


def _pieces(file: IO[AnyStr]) -> Iterator[AnyStr]:
    while piece := file.read(BLOCK_CHARACTERS):
        yield piece + file.readline()


def _blocks(path: Path, pieces: Iterator[bytes]) -> Iterator[Block]:
    content = next(pieces, b"")
    if b"\0" in content[:HEAD_CHARACTERS].rstrip(b"\0"):
        raise RecordError(f"{path}: expected text, got a binary file; save a workbook as CSV")
    following = next(pieces, b"")
    for piece in pieces:
        yield Block(_with_newlines(content), is_last=False)
        content = following
        following = piece
    yield Block(_with_newlines((content + following).rstrip(b"\x1a\0")), is_last=True)


def _with_newlines(content: bytes) -> bytes:
    if b"\r" not in content:
        return content
    return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
