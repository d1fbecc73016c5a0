"""Text as users save it: its encoding, and the ways to say that a value is missing."""

from charset_normalizer import from_bytes

WESTERN = "cp1252"  # what Windows saves in Western Europe and the Americas
# A table has too few words to tell code pages apart: with a free choice, "II (µV)" is taken for Chinese.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", WESTERN]
MISSING = (
    *("", "-", "--", "---", "?", "na", "n/a", "null", "none", "off"),  # as people and monitors write it
    *("nan", "-nan", "inf", "-inf", "#n/a", "#nv", "#num!"),  # as programs and spreadsheets do
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def encoding_of(content: bytes) -> str:
    """Another code page counts as the Western one, which changes letters in names, but never a digit."""
    match = from_bytes(content, cp_isolation=ENCODINGS).best()
    return match.encoding if match else WESTERN


def decode(content: bytes) -> str:
    return content.decode(encoding_of(content), "replace").removeprefix("\ufeff")
