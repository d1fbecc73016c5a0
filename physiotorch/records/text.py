"""Text as users save it: its encoding, and the ways to say that a value is missing."""

import math
import re

from charset_normalizer import from_bytes

WESTERN = "cp1252"  # what Windows saves in Western Europe and the Americas
# A table has too few words for a free choice: charset_normalizer then takes "II (µV)" for Chinese, a German or a
# Russian heading for Japanese, and rows of "-" for UTF-16.
OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "cp936", "cp949", "cp950"]
OTHER_SCRIPT_WORD = re.compile(rb"[\x80-\xff]{3}")  # in Western text, such bytes stand alone
WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # only in these are many bytes zero
MISSING = (
    *("", "-", "--", "---", "?", "na", "n/a", "null", "none", "off"),  # as people and monitors write it
    *("nan", "-nan", "inf", "-inf", "#n/a", "#nv", "#num!"),  # as programs and spreadsheets do
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def encoding_of(content: bytes) -> str:
    """A code page can only be guessed. A wrong guess changes letters in names, but never a digit."""
    is_wide = content.rstrip(b"\0").count(0) > len(content) / 10
    match = from_bytes(content, cp_isolation=WIDE_ENCODINGS if is_wide else ["utf_8"], threshold=math.inf).best()
    if not match and OTHER_SCRIPT_WORD.search(content):
        words = b"\n".join(line for line in content.splitlines() if not line.isascii())
        match = from_bytes(words, cp_isolation=OTHER_SCRIPTS).best()
    return match.encoding if match else WESTERN


def decode(content: bytes) -> str:
    return content.decode(encoding_of(content), "replace").removeprefix("\ufeff")
