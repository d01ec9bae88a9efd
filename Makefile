# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# For table1 and library: only the jobs whose folder contains this, as in ONLY=n100-p6.
ONLY ?=
CAMPAIGN = $(BIN)/bilevel-exact campaign --overwrite $(if $(ONLY),--only '$(ONLY)')

.PHONY: demo test lint table1 library benchmark

demo: $(VENV)/has-core
	$(BIN)/bilevel-exact solve instances/ovarian.csv --out runs/demo --overwrite

test: $(VENV)/has-test
	$(BIN)/pytest -n 2

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

table1: $(VENV)/has-core
	$(CAMPAIGN) instances/table1.toml --out results/table1

library: $(VENV)/has-core
	$(CAMPAIGN) instances/library.toml --out results/library
	$(BIN)/python results/build_index.py

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m benchmarks --write

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter-out core,$*),[$*])'
	touch $@
