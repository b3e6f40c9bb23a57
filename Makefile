PYTHON ?= python3
VENV ?= .venv
OUTPUT ?= demo-output
BIN := $(VENV)/bin

# Real data for the tests and the notebooks. Where the folder is absent, those tests are skipped.
export XCOLLOC_TEST_DATA ?= $(abspath ../shared/data)

.PHONY: demo test lint unit docs wheel benchmarks

demo: $(VENV)/installed-plot
	$(BIN)/xcolloc demo --output "$(OUTPUT)"

test: lint unit docs wheel

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

unit: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile

# Runs the notebooks too. Naming a folder for the tutorial data keeps them off the network.
docs: $(VENV)/installed-dev
	XCOLLOC_TUTORIAL_DATA="$(XCOLLOC_TEST_DATA)/burkina" PATH="$(abspath $(BIN)):$$PATH" \
		$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html

wheel: $(VENV)/installed-dev
	$(BIN)/python ci/check_wheel.py

benchmarks: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
