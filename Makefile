PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-release lint docs benchmark

demo: $(VENV)/.installed
	$(BIN)/hpvjax calibrate hpv6-11 --out runs/demo --overwrite

# MARKED and NAMED choose tests, as pytest's -m and -k do. pyproject.toml says what each marker means.
MARKED = not (slow or end_to_end or release)
test-slow: MARKED = (slow or end_to_end) and not release
test-release: MARKED = release
test test-slow test-release: $(VENV)/.installed
	$(BIN)/pytest -n 2 --dist worksteal --durations 10 -m "$(MARKED)" -k "$(NAMED)"

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs-installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@

$(VENV)/.docs-installed: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@
