import os

from tests.helpers import save_record

HEADER_BYTES = 1000


def save_lookalike(folder, record, comments=()):
    """Write the record `bed`, with files whose sizes and times are the same for any record of this shape."""
    header = save_record(folder, "bed", record, comments).with_suffix(".hea")
    header.write_text(header.read_text().ljust(HEADER_BYTES, "\n"))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
