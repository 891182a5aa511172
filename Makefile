# Every target first builds its own environment in $(VENV), with $(PYTHON) (3.11 or later).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
WORKERS ?= auto
PYTEST = $(BIN)/python -m pytest -n $(WORKERS) --maxprocesses 4 --dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-slow lint docs examples tutorials benchmark fuzz test-oldest

demo: $(VENV)/.installed
	$(BIN)/ppl-faraday demo -o demo --overwrite

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow" $(TESTS)

# The long statistical tests, and those that run the manual, the notebooks and an installed copy.
test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env -c docs . build/manual
	@echo "Open build/manual/docs/index.html"

# Run the manual's examples on the real catalogues, for their output and pictures.
examples: $(VENV)/.installed
	$(BIN)/python docs/run_examples.py $(PAGES)

# Run the notebooks again, for the pictures in the manual.
NOTEBOOKS ?= notebooks/*.ipynb
tutorials: $(VENV)/.installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/run_notebooks.py $(NOTEBOOKS)

# The quick tests, with every dependency at the lowest version that pyproject.toml allows.
test-oldest: $(VENV)/.installed-oldest
	$(PYTEST) -m "oldest and not slow"

fuzz: $(VENV)/.installed-test
	$(BIN)/python tests/fuzz.py $(OPTIONS)

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python benchmarks/run.py $(CASES)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-oldest: pyproject.toml | $(BIN)/python
	grep -oE '"[a-z0-9_]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' | grep -v setuptools > $@.txt
	$(BIN)/python -m pip install --quiet --no-compile --constraint $@.txt --editable ".[dask,formats]" \
		hypothesis pandas pytest pytest-xdist
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
