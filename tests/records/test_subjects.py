from pathlib import Path

import pytest

from physiotorch.records import Record
from physiotorch.records.subjects import subject_of


@pytest.mark.parametrize(
    ("file", "comments", "subject"),
    [
        ("ward/bed1", ["age 70", "Subject: A 17"], "A 17"),
        ("waves/81234567", ["subject_id 10012345", "hadm_id 2"], "p10012345"),
        ("waves/p100/p10012345/81234567/81234567", [], "p10012345"),
        ("p00/p000123/3000003", [], "p000123"),
        ("loose/3000004", ["subject_id: 123"], "p000123"),
        ("p000123-2150-01-02-03-04", [], "p000123"),
        ("waves/p100/81234567", [], "waves/p100/81234567"),
    ],
)
def test_a_subject_is_found_as_archives_name_it(file, comments, subject):
    record = Record((), Path(file).name, tuple(comments), 0, 0)
    assert subject_of(record, file) == subject_of(record, file, Path("/archive", f"{file}.hea")) == subject


def test_the_folder_may_lie_above_the_input():
    assert subject_of(Record((), "1", (), 0, 0), "1", Path("/archive/p10012345/81234567/1.hea")) == "p10012345"
