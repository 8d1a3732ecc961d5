PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-release lint docs benchmark

demo: $(VENV)/.installed
	$(BIN)/hpvjax calibrate hpv6-11 --out runs/demo --overwrite

test: $(VENV)/.installed
	$(BIN)/pytest -n 2 --dist loadfile

# pyproject.toml says what each marker means.
test-slow: $(VENV)/.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "(slow or end_to_end) and not release"

# Every test, with the long statistical studies and the full products of options.
test-release: $(VENV)/.installed
	$(BIN)/pytest -n 2 --dist worksteal -m ""

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@
