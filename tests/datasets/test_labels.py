import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from physiotorch.datasets.labels import read_artifacts

FORMS = {
    "plain": "record,start_s,end_s\n007,1.5,2\nicu/b,1000.25,1800\n",
    "separator line": "sep=;\nrecord;start_s;end_s\n007;1,5;2\nicu/b;1.000,25;1800\n",
    "titles": "Unit 4 artifacts,,\n,,\nRecord,Start (s),End (s)\n007,1.5,2\nicu/b,1000.25,1800\n",
    "empty rows": "record,start_s,end_s\n\n007,1.5,2\n,,\nicu/b,1000.25,1800\n,,\n,,\n",
    "thousands": 'record,start_s,end_s\n007,1.5,2\nicu/b,"1,000.25","1,800"\n',
    "row of units": "record,start,end\n,[ms],[s]\n007,1500,2\nicu/b,1000250,1800\n",
    "units in names": "record\tstart_ms\tend_s\n007\t1500\t2\nicu/b\t1000250\t1800\n",
    "spaces": "record , start_s , end_s\n 007 , 1.5 ,2\n\u00a0icu/b,1000.25, 1800\n",
    "other columns": ",end_s,note,record,start_s\n0,2,,007,1.5\n1,1800,moved,icu/b,1000.25\n",
    "footer": "record,start_s,end_s\n007,1.5,2\nicu/b,1000.25,1800\nTotal,1001.75,1802\nExported on Monday,,\n",
}


def read(folder, text, encoding="utf-8"):
    (folder / "artifacts.csv").write_bytes(text.encode(encoding))
    return [marked.artifacts_s.tolist() for marked in read_artifacts(folder, ["007", "icu/b", "clean"])]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_every_form_gives_the_same_marks(tmp_path, form, encoding, line_end):
    assert read(tmp_path, FORMS[form].replace("\n", line_end), encoding) == [[[1.5, 2]], [[1000.25, 1800]], []]


def test_a_file_without_marks_marks_nothing(tmp_path):
    assert read(tmp_path, "record,start_s,end_s\n") == [[], [], []]


@given(st.lists(st.integers(0, 10**8), min_size=1, max_size=5), st.sampled_from([",.", ";,", ";.", "\t,", "|."]))
def test_times_come_back(tmp_path_factory, milliseconds, marks):
    (separator, decimal), times = marks, np.array(milliseconds) / 1000
    rows = [["007", f"{time:.3f}".replace(".", decimal), f"{time + 1:.3f}".replace(".", decimal)] for time in times]
    text = "\n".join(map(separator.join, [["record", "start_s", "end_s"], *rows]))
    np.testing.assert_allclose(read(tmp_path_factory.mktemp("labels"), text)[0], np.c_[times, times + 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("record,start_s\n007,1\n", "columns record, start_s, end_s"),
        ("title\nrecord,start_s,end_s\n007,3,2\n", "line 3: start_s must be at most"),
        ("record,start_s,end_s\n7,1,2\n", "line 2: .* got '7'"),
        ("record,start_s,end_s\n007,,2\n007,1,2\n", "line 2: expected a number for start_s"),
        ("record,start_s,end_s\n007,1,2\n007,,\n", "line 3: expected a number for start_s"),
        ("record,start_s,end_s\n007,1,5,2,5\n", "line 2 has more cells"),
        ("record,start (mV),end_s\n007,1,2\n", "unit of time"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(ValueError, match=rf"artifacts.csv.*{cause}"):
        read(tmp_path, text)


def test_a_record_is_no_footer(tmp_path):
    (tmp_path / "artifacts.csv").write_text("record,start_s,end_s\nend,1,2\ntotal-hip,3,4\n")
    assert [len(marked.artifacts_s) for marked in read_artifacts(tmp_path, ["end", "total-hip"])] == [1, 1]
