"""Text as users save it: its encoding, and the ways to say that a value is missing."""

import codecs
import re

SNIFF_BYTES = 4096  # the opening bytes that are examined for UTF-16 and for a code page
WESTERN = "cp1252"
OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "cp936", "cp949", "cp950"]
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
MISSING = (
    "",
    "-",
    "--",
    "---",
    "?",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "#num!",
    "null",
    "none",
    "off",
    "inf",
    "-inf",
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def decode(content: bytes) -> str:
    return content.decode(encoding_of(content), "replace")


def encoding_of(content: bytes) -> str:
    """Detect a file's encoding, from all its bytes or from the first ones.

    A code page is not marked and can only be guessed. A wrong guess changes letters in names, never a digit.
    """
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:SNIFF_BYTES]
    # In UTF-16, every second byte of ASCII text is 0.
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4 and min(even_zeros, odd_zeros) < len(start) / 20:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        codecs.utf_8_decode(content, "strict", False)  # the last character may be cut
    except UnicodeDecodeError:
        return _code_page(start)
    return "utf-8"


def _code_page(start: bytes) -> str:
    """Guess the code page. In Western text non-ASCII bytes stand alone, and in other scripts they come in runs."""
    if not re.search(rb"[\x80-\xff]{3}", start):
        return WESTERN
    from charset_normalizer import from_bytes

    words = b"\n".join(line for line in start.splitlines() if not line.isascii())
    guess = from_bytes(words, cp_isolation=OTHER_SCRIPTS).best()
    return guess.encoding if guess else WESTERN
