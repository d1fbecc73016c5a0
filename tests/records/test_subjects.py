from pathlib import Path

import pytest

from physiotorch.records import Found, Record
from physiotorch.records.lists.subjects import read_subjects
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


@pytest.mark.parametrize("form", [str, Path])
def test_each_record_or_folder_may_be_a_subject(form):
    records = [Found(Path("in/ward/A/1.hea"), "ward/A/1"), Found(Path("B/1.hea"), "1"), Found(Path("2.hea"), "2")]
    assert list(read_subjects(form("record"), records).values()) == ["ward/A/1", "1", "2"]
    assert list(read_subjects(form("folder"), records).values()) == ["ward/A", "B", Path.cwd().name]
    namesakes = [Found(Path(f"{patient}/visit/{day}.hea"), f"visit/{day}") for patient in "AB" for day in "12"]
    assert list(read_subjects(form("folder"), namesakes).values()) == ["visit", "visit", "visit_2", "visit_2"]
    assert list(read_subjects({"ward/A/1": "ann", "2": "Ann"}, records).values()) == ["Ann", "Ann"]


def test_the_folder_may_lie_above_the_input():
    assert subject_of(Record((), "1", (), 0, 0), "1", Path("/archive/p10012345/81234567/1.hea")) == "p10012345"
