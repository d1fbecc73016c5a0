import doctest
import inspect
import re
import sys
from functools import cache

import nbformat
import pytest
from nbclient import NotebookClient

import physiotorch as pt
from physiotorch import cli
from physiotorch.report import exploration
from tests.helpers import PAGES, ROOT

PACKAGES = [pt, *filter(inspect.ismodule, (getattr(pt, name) for name in pt.__all__))]


@cache
def public_objects():
    """Each function and class once, by the path of its source."""
    found = [getattr(package, name) for package in [*PACKAGES, cli] for name in package.__all__]
    for module in [exploration, *(member for member in found if inspect.ismodule(member) and member not in PACKAGES)]:
        functions = inspect.getmembers(module, inspect.isfunction)
        found += [member for name, member in functions if member.__module__ == module.__name__ and name[0] != "_"]
    return {f"{member.__module__}.{member.__name__}": member for member in found if callable(member)}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_output(path):
    assert all(cell.execution_count for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")


def test_the_citation_names_this_release():
    assert f"version: {pt.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("path", public_objects())
def test_a_public_name_has_an_example_that_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    member = public_objects()[path]
    assert not inspect.isfunction(member) or "Args:" in member.__doc__
    tests = doctest.DocTestFinder().find(member, path, sys.modules[member.__module__])
    runner = doctest.DocTestRunner()
    for test in tests:
        runner.run(test)
    assert (runner.failures, bool(runner.tries)) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_api_page_names_all_that_is_public():
    page = (ROOT / "docs/api.md").read_text()
    names = {name for module in PACKAGES for name in module.__all__}
    assert {name for name in names if not re.search(rf"`(\w+\.)*{name}\b", page)} == set()
