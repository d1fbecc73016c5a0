"""Neither a recording's free text nor an absolute path reaches what gets passed on."""

import pandas as pd
import pytest

import physiotorch as pt
from tests.helpers import contents, run, save_record

SHORT = pt.simulate(10).record
PRIVATE = "Jane Roe, 1950-02-03, MRN 4711"


@pytest.mark.parametrize("command", ["score", "report", "alarms", "forecast"])
def test_no_output_quotes_a_header_or_names_a_folder(tmp_path, capsys, command):
    ward = tmp_path / "private ward"
    save_record(ward, "bed", SHORT, [PRIVATE, "subject: Jane Roe", "Asystole"])
    (ward / "bed.atr").write_bytes(b"\xff")
    save_record(ward, "cut", SHORT, [PRIVATE, "Asystole"])
    (ward / "cut.dat").unlink()
    (ward / "titled.csv").write_text(f"{PRIVATE}\ntime,II\n" + "".join(f"{9 + i / 125},{i % 7}\n" for i in range(999)))
    assert run(command, ward, "--out", tmp_path / "out") == 1

    written = contents(tmp_path / "out")
    assert b"cut.dat" in written["summary.csv"]
    assert not [name for name, content in written.items() if b"Roe" in content]
    assert "Roe" not in "".join(capsys.readouterr())
    assert not [name for name, content in written.items() if tmp_path.name.encode() in content]


def test_a_page_shows_the_comments_when_asked(tmp_path):
    assert run("report", save_record(tmp_path, "bed", SHORT, [PRIVATE]), "--out", tmp_path / "out", "--comments") == 0
    assert PRIVATE in (tmp_path / "out/bed.html").read_text()


def test_a_name_as_subject_still_groups_its_records_and_an_id_is_kept(tmp_path):
    for name, subject in {"a": "Roe", "b": "ROE", "c": "Doe", "d": "P-17"}.items():
        save_record(tmp_path / "ward", name, SHORT, [f"subject: {subject}"])
    assert run("score", tmp_path / "ward", "--out", tmp_path / "out") == 0
    a, b, c, d = pd.read_csv(tmp_path / "out/summary.csv").subject
    assert "roe" not in a.casefold()
    assert (a, d) == (b, "P-17")
    assert c != a
