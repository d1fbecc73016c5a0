"""`python -m docs.scripts.refresh [pages] [notebooks]`: make the manual's outputs and pictures anew."""

import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from playwright.sync_api import sync_playwright

from docs.scripts.pages import OUTPUT_TITLE, run_page
from physiotorch.cli import main

ROOT = Path(__file__).parents[2]
PICTURES = ROOT / "docs/pictures"
REPORTS = {"report.png": "results/bed7.html", "demo.png": "demo/demo.html"}  # the tutorial writes the first
WINDOW = {"width": 1300, "height": 900}  # in pixels


def refresh_pages() -> None:
    PICTURES.mkdir(exist_ok=True)
    with TemporaryDirectory() as folder, chdir(folder):
        for page in sorted(ROOT.glob("docs/*.md")):
            text = page.read_text(encoding="utf-8")
            if f'title="{OUTPUT_TITLE}"' in text:
                shutil.rmtree("results", ignore_errors=True)
                page.write_text(run_page(text), encoding="utf-8")
        main(["demo"])
        for figure in Path().glob("*.png"):
            shutil.copy(figure, PICTURES)
        _photograph_reports()


def refresh_notebooks() -> None:
    """Only results are stored. Logs and warnings would name this machine's folders."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, 4)
        with TemporaryDirectory() as folder:
            NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


def _photograph_reports() -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(viewport=WINDOW)
        for picture, report in REPORTS.items():
            page.goto(Path(report).absolute().as_uri())
            page.wait_for_selector("#range:not(:empty)")  # it is filled once the traces are drawn
            page.screenshot(path=PICTURES / picture, full_page=True)


if __name__ == "__main__":
    steps = {"pages": refresh_pages, "notebooks": refresh_notebooks}
    for name in sys.argv[1:] or steps:
        steps[name]()
