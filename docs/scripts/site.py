"""MkDocs hooks that add the README, the changelog, the notebooks and the API reference to the site."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
TOP_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
PACKAGES = ("", "nn", "dtw", "records", "dsp", "beats", "quality", "forecast", "alarms", "windows", "results")
MODULES = [f"physiotorch.{name}".rstrip(".") for name in (*PACKAGES, "report.exploration", "cli")]


def on_config(config: MkDocsConfig) -> None:
    config.nav[-1]["Reference"] += [{module: f"reference/{module}.md"} for module in MODULES]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    top = [(page, (ROOT / name).read_text("utf-8").replace("](docs/", "](")) for name, page in TOP_PAGES.items()]
    for path, content in [*top, *_notebook_files(), *_reference_pages()]:
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """The pages link to the repository's files, so that they can be read there too."""
    for name, page in TOP_PAGES.items():
        markdown = markdown.replace(f"](../{name}", f"]({page}").replace(f"]({name}", f"]({page}")
    return re.sub(r"\]\(\.\./(notebooks/[^)]+)\.ipynb\)", r"](\1.md)", markdown)


def _notebook_files() -> Iterator[tuple[str, str | bytes]]:
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        page, resources = MarkdownExporter().from_filename(str(notebook), {"unique_key": notebook.stem})
        yield f"notebooks/{notebook.stem}.md", page.replace('<table border="1" class="dataframe">', "<table>")
        yield from ((f"notebooks/{name}", picture) for name, picture in resources["outputs"].items())


def _reference_pages() -> Iterator[tuple[str, str]]:
    """Each public function and class is described once, under the first name that it has."""
    described = set()
    for module_name in MODULES:
        entries = []
        for name, member in _public_members(import_module(module_name)):
            if member not in described:
                described.add(member)
                entries.append(_entry(name, member))
        yield f"reference/{module_name}.md", "\n".join([f"# {module_name}\n", *entries])


def _public_members(module: ModuleType) -> Iterator[tuple[str, object]]:
    for name in module.__all__:
        member = getattr(module, name)
        if callable(member):
            yield name, member
        elif inspect.ismodule(member) and member.__name__ not in MODULES:
            for function_name, function in inspect.getmembers(member, inspect.isfunction):
                if function.__module__ == member.__name__ and not function_name.startswith("_"):
                    yield f"{name}.{function_name}", function


def _entry(name: str, member: object) -> str:
    """The methods of a network are internal."""
    options = {"heading": name, "toc_label": name} | ({"members": False} if name.endswith("Network") else {})
    return f"::: {member.__module__}.{member.__name__}\n    options: {options}\n"
