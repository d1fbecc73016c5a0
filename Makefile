PYTHON ?= python3
BIN := .venv/bin
# Compiling only the modules that are imported, as they are, is quicker than compiling all at install time.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install -q --no-compile -c constraints.txt -e

.PHONY: demo test docs pictures

demo: .venv/.installed
	$(BIN)/physiotorch demo

test: .venv/.installed-dev docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

docs: .venv/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

pictures: .venv/.installed-dev
	$(BIN)/python -m docs.scripts.refresh

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) ".[dev]"
	touch .venv/.installed $@
