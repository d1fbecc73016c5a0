"""Text as users save it: its encoding, and the ways to say that a value is missing."""

import math

from charset_normalizer import from_bytes

WESTERN = "cp1252"  # what Windows saves in Western Europe and the Americas
# A table has too few words for a free choice: "II (µV)" is then taken for Chinese, and rows of "-" for UTF-16.
WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # only in these are many bytes zero
MISSING = (
    *("", "-", "--", "---", "?", "na", "n/a", "null", "none", "off"),  # as people and monitors write it
    *("nan", "-nan", "inf", "-inf", "#n/a", "#nv", "#num!"),  # as programs and spreadsheets do
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def encoding_of(content: bytes) -> str:
    """What is no Unicode counts as the Western code page. For another, that changes names, but never a digit."""
    encodings = WIDE_ENCODINGS if content.rstrip(b"\0").count(0) > len(content) / 10 else ["utf_8"]
    match = from_bytes(content, cp_isolation=encodings, threshold=math.inf).best()
    return match.encoding if match else WESTERN


def decode(content: bytes) -> str:
    return content.decode(encoding_of(content), "replace").removeprefix("\ufeff")
