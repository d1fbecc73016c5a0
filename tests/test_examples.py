"""The manual's examples, on a machine with a GPU and on one without."""

import re
from contextlib import nullcontext
from pathlib import Path

import pytest

import physiotorch as pt
from docs.scripts.pages import run_page
from tests.helpers import PAGES, save_record
from tests.second_device import as_the_default

WITH_OUTPUT = [page for page in PAGES if 'title="Output"\n' in page.read_text()]


@pytest.fixture(params=["cpu", "pretend", pytest.param("cuda", marks=pytest.mark.cuda)], autouse=True)
def machine(request):
    with as_the_default() if request.param == "pretend" else nullcontext():
        yield


@pytest.mark.filterwarnings("ignore")  # Lightning's advice
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text() and page not in WITH_OUTPUT],
    ids=lambda page: page.stem,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """In a folder with the files that they name."""
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["a103l", "bed2", "bed3", "bed4", "bed5"]):
        save_record(tmp_path / "RECORDS", name, pt.simulate(130 if seed == 0 else 24, seed=seed).record)
    Path("export.csv").write_text("II\n" + "0.1\n0.2\n" * 250)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names := {})
    assert len(names) > 2


@pytest.mark.parametrize("page", WITH_OUTPUT, ids=lambda page: page.stem)
def test_a_task_can_be_done_as_written_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    """Numbers and spacing may differ, as they do after a harmless retraining. `make pictures` renews them."""

    def words(text):
        return re.findall(r"[A-Za-z_]+", text)

    monkeypatch.chdir(tmp_path)
    assert words(run_page(page.read_text())) == words(page.read_text())
