"""A program that follows the manual of the last release keeps working."""

from pkgutil import resolve_name

import pytest

from docs.scripts.pages import run_page
from tests.compatibility.common import RELEASES, STORED, stored
from tests.helpers import run_examples

RELEASE = RELEASES[-1]


@pytest.mark.filterwarnings("ignore")  # Lightning's advice
@pytest.mark.parametrize("path", sorted(STORED.glob(f"{RELEASE}/manual/*.txt")), ids=lambda path: path.stem)
def test_its_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = path.read_text()
    if path.stem == "windows":  # it splits records of unknown subjects, and so needs that step of the changelog
        page = page.replace('cache="cache"', 'cache="cache", subjects="record"')
    if 'title="Output"' in page:
        assert "Traceback" not in run_page(page)
    else:
        assert len(run_examples(page)) > 2


def test_the_names_of_its_api_page_are_there():
    names = stored(RELEASE, "api")
    assert len(names) > 60
    assert all(resolve_name(f"physiotorch.{name}") for name in names)
