from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import physiotorch as pt
from physiotorch.datasets.splits import deal
from tests.helpers import save_record

START = datetime(2024, 3, 5, 23, 59, 30)
NAMES = [f"patient{letter}/day{day}" for letter in "ABCDEF" for day in (1, 2)]
SUBJECTS = pd.DataFrame({"record": NAMES, "subject": [name[7] for name in NAMES]})


def save_table(path, start=None, **columns):
    ecg = pt.simulate(60, fs=125).record["II"].samples.numpy()
    time_s = np.arange(len(ecg)) / 125
    time = {"time": start + pd.to_timedelta(time_s, "s")} if start else {"time_s": time_s}
    path.parent.mkdir(exist_ok=True)
    table = pd.DataFrame(time | {"II": ecg} | columns)
    table.to_parquet(path) if path.suffix == ".parquet" else table.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    """Makes data sets of six patients with two minutes each."""
    folder = tmp_path_factory.mktemp("ward")
    record = pt.simulate(60, fs=125).record.only("ecg")
    for name in NAMES:
        save_record((folder / name).parent, name[-4:], record)
    cache = tmp_path_factory.mktemp("cache")
    return lambda **options: pt.WindowDataset(folder, ["ecg"], cache=cache, **{"subjects": SUBJECTS} | options)


@pytest.fixture(scope="module")
def at_midnight(tmp_path_factory):
    return save_table(tmp_path_factory.mktemp("night") / "bed.csv", START)


def written(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return tmp_path / "table.csv"


def labels_of(data, record):
    return {item["start_s"]: data.classes[item["label"]] for item in data if item["record"] == record}


def test_a_stretch_overrules_its_record_and_that_its_subject(windows, tmp_path):
    text = "record,subject,label,start_s,end_s\n,A,sinus,,\npatientA/day1,,paced,,\npatientA/day1.hea,,AF,15,40\n"
    data = windows(labels=written(tmp_path, text))
    assert data.classes == ["AF", "paced", "sinus"]
    assert labels_of(data, "patientA/day1") == {0: "paced", 20: "AF", 30: "AF", 40: "paced", 50: "paced"}
    assert set(labels_of(data, "patientA/day2").values()) == {"sinus"}
    assert "names it or its subject 'B'" in data.skipped["patientB/day1"]


def test_a_spreadsheets_numbers_are_floats(windows, tmp_path):
    text = "Lactate of ward 3\nSubject ID;Label;Note\nA;1,5;\nB;NA;lost\nC;12;\nTotal;13,5;\n"
    data = windows(labels=written(tmp_path, text))
    assert {item["subject"]: item["label"] for item in data} == {"A": 1.5, "C": 12.0}
    assert (data.classes, type(data[0]["label"])) == ([], float)
    as_classes = windows(labels=pd.DataFrame({"label": [10, 9]}, pd.Index(["A", "B"], name="subject")), as_classes=True)
    assert (as_classes.classes, as_classes[0]["label"]) == (["9", "10"], 1)


@pytest.mark.parametrize(
    "text",
    [
        "start,end\nbed,AF,2024-03-05 23:59:50,2024-03-06 00:00:10",
        "Start Time,End Time\nbed,AF,23:59:50,00:00:10",
        "start_s,end_s\nbed,AF,05.03.2024 23:59:50,06.03.2024 00:00:10",
        "start (min),end (min)\nbed,AF,0.33333,0.66667",
        "start_s,end_s,start_time\nbed,AF,20,40,never",
    ],
)
def test_a_stretch_by_the_clock_or_in_any_unit(at_midnight, tmp_path, text):
    data = pt.WindowDataset(at_midnight, ["ecg"], labels=written(tmp_path, f"record,label,{text}"))
    assert labels_of(data, "bed") == {20: "AF", 30: "AF"}


def test_a_stretch_may_reach_beyond_its_record(at_midnight):
    limits = {
        "start": [START - timedelta(days=2), START + timedelta(seconds=30)],
        "end": [START + timedelta(seconds=20), None],
    }
    data = pt.WindowDataset(
        at_midnight, ["ecg"], labels=pd.DataFrame({"record": "bed", "label": ["none", "AF"]} | limits)
    )
    assert labels_of(data, "bed") == {0: "none", 10: "none", 30: "AF", 40: "AF", 50: "AF"}


def test_rows_that_match_no_record_are_reported(windows, tmp_path):
    text = "record,subject,label\npatientA/day1,,1\npatientZ/day9,,0\nday1,,0\n,Y,1\n"
    with pytest.warns(UserWarning, match="3 rows match no record; line 3: the record 'patientZ/day9' is not among"):
        data = windows(labels=written(tmp_path, text))
    assert list(data.unmatched) == [3, 4, 5]
    assert "could be patientA/day1 or patientB/day1" in data.unmatched[4]
    with pytest.warns(UserWarning, match="1 rows match no record"):
        windows(subjects={"nobody": "A"})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("record,outcome\nday1,1", "names the columns label"),
        ("bed,label\nday1,1", "expected a column record or subject"),
        ("record,label\npatientA/day1,", "no row has a label"),
        ("record,label,start_s,end_s\npatientA/day1,1,9,3", "line 2: start_s must be at most end_s"),
        ("record,subject,label\npatientA/day1,A,1\npatientA/day1,B,1", "is 'A' on line 2, and 'B' on line 3"),
    ],
)
def test_a_faulty_table_is_refused_with_its_name(windows, tmp_path, text, cause):
    with pytest.raises(ValueError, match=rf"table\.csv: .*{cause}"):
        windows(labels=written(tmp_path, text))


@pytest.mark.parametrize(
    ("rows", "cause"), [("0,,\npatientA/day1,1,,", "two labels"), ("0,10:00:00,11:00:00", "has no start time")]
)
def test_a_record_whose_labels_are_in_doubt_fails_alone(windows, tmp_path, rows, cause):
    with pytest.warns(UserWarning, match=cause):
        data = windows(labels=written(tmp_path, f"record,label,start,end\npatientA/day1,{rows}\npatientB/day1,1,,"))
    assert data.subjects == ["B"]


@pytest.mark.parametrize("row", ["patientA/dya1,,AF,,", "patientA/dya1,,AF,0,20", ",Z,AF,0,20"])
def test_a_row_without_a_record_is_refused_if_it_might_overrule_another(windows, tmp_path, row):
    with pytest.raises(ValueError, match=r"line 3: .*a broader row's label could stand"):
        windows(labels=written(tmp_path, f"record,subject,label,start_s,end_s\n,A,sinus,,\n{row}\n"))


@pytest.mark.parametrize("labels", [["1.5", "7", ">10"], ["1.5", "<1", ">10"], ["0", "1", "none"]])
def test_a_word_among_numbers_is_refused_unless_all_are_classes(windows, labels):
    table = pd.DataFrame({"subject": list("ABC"), "label": labels})
    with pytest.raises(ValueError, match=r"line [34]: the label '.*' is no number"):
        windows(labels=table)
    assert windows(labels=table, as_classes=True).classes == sorted(labels)


@pytest.mark.parametrize("argument", ["marks", "labels"])
def test_a_stretch_outside_its_record_is_refused(windows, argument):
    table = pd.DataFrame({"record": NAMES[:2], "start_s": [20, 5000], "end_s": [90, 6000], "label": "AF"})
    with pytest.raises(ValueError, match="5000 to 6000 s lies outside the record patientA/day2"):
        windows(**{argument: table})
    assert len(windows(**{argument: table[:1]}))


def test_case_and_spacing_make_no_other_subject(windows):
    subjects = dict(zip(NAMES, ["Ann Lee", "ann  lee", "Zoë", "ZOE\u0308", *"CCDDEEFF"], strict=True))
    data = windows(subjects=subjects, labels=pd.DataFrame({"subject": ["ANN LEE", "zoë"], "label": ["a", "b"]}))
    assert (data.subjects, len(data), len(data.of_subjects(["ann lee"]))) == (["Ann Lee", "ZOE\u0308"], 24, 12)


def test_nothing_is_held_out_of_unknown_subjects(windows):
    data = windows(subjects=None)
    for divide in (data.split, data.folds):
        with pytest.raises(ValueError, match=r'the subject of patientA/day1 is unknown.*subjects="folder"'):
            divide()
    assert len(data.split(0, 0)["train"]) == len(data)
    assert windows(subjects="record").split()["train"].subjects[0] in NAMES
    assert windows(subjects="folder").folds(6)[0]["validation"].subjects[0] in [f"patient{name}" for name in "ABCDEF"]
    assert windows(subjects=None, labels=SUBJECTS.assign(label=1)).subjects == list("ABCDEF")


def test_a_tables_own_subject_is_used(tmp_path):
    save_table(tmp_path / "a.csv", subject_id="007")
    save_table(tmp_path / "b.parquet", subject_id=17)
    save_table(tmp_path / "p000878/c.csv", subject_id=878)
    written(tmp_path, "subject_id,label\n007,x\n17,y\n878,x\n")
    data = pt.WindowDataset(tmp_path, ["ecg"], labels=tmp_path / "table.csv")
    assert (data.subjects, data.skipped) == (["007", "17", "p000878"], {})
    assert [channel.name for channel in pt.read(tmp_path / "b.parquet").channels] == ["II"]


def test_marks_are_chosen_by_class(windows):
    marks = pd.DataFrame({"record": NAMES[0], "start_s": [0, 4], "end_s": [4, 60], "rhythm": ["VF", "N"]})
    assert windows(marks=marks, mark_classes=["VF"])[0]["marks"].tolist() == [1] * 500 + [0] * 750
    with pytest.raises(ValueError, match="choose among them with mark_classes"):
        windows(marks=marks)
    with pytest.raises(ValueError, match=r"must be among \['N', 'VF'\]"):
        windows(marks=marks, mark_classes=["vf"])


def test_the_transform_makes_the_item(windows):
    data = windows(labels=SUBJECTS.assign(label=2), transform=lambda item: (-item["signal"], item["label"]))
    signal, label = data.folds(2)[0]["validation"][0]
    assert signal.equal(-windows()[0]["signal"])
    assert label == 2


@given(
    st.lists(st.tuples(st.sampled_from("ABCDEFGH"), st.integers(0, 6)), min_size=12, max_size=12),
    st.sampled_from([None, False, True]),
    st.integers(0, 99),
)
def test_no_subject_is_ever_on_two_sides(windows, rows, as_classes, seed):
    table = pd.DataFrame(rows, columns=["subject", "label"]).assign(record=NAMES)
    table.loc[:3, "subject"] = list("ABCD")
    data = windows(subjects=table, labels=None if as_classes is None else table, as_classes=bool(as_classes))
    subject_of = dict(zip(table.record, table.subject, strict=True))
    folds = data.folds(3, seed)
    for sides in (data.split(0.25, 0.25, seed), *folds):
        subjects = [{subject_of[item["record"]] for item in side} for side in sides.values()]
        assert all(subjects)
        assert sorted(name for side in subjects for name in side) == sorted(set(table.subject))
        assert sum(map(len, sides.values())) == len(data)
    assert sorted(name for fold in folds for name in fold["validation"].subjects) == data.subjects


@given(st.integers(5, 20), st.integers(20, 60), st.integers(0, 99))
def test_a_rare_class_is_dealt_out_evenly(sick, well, seed):
    is_sick = np.arange(sick + well) < sick
    lengths = np.random.default_rng(seed).integers(1, 1000, (len(is_sick), 1))
    sizes = [len(part) for part in np.array_split(is_sick, 5)]
    fold = deal(np.c_[is_sick, ~is_sick] * lengths, sizes, seed)
    assert np.bincount(fold).tolist() == sizes
    assert np.ptp(np.bincount(fold[is_sick], minlength=5)) <= 1


@pytest.mark.filterwarnings("ignore:.*match")
def test_labels_by_subject_without_subjects_ask_for_them(windows):
    with pytest.raises(ValueError, match="names it or its subject, which is unknown; give a table of subjects"):
        windows(labels=pd.DataFrame({"subject": ["A", "B"], "label": ["sick", "well"]}), subjects=None)
