PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: figure test test-slow lint bench

figure: $(VENV)/.has-core
	$(BIN)/wpcn figure --out out

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-slow: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 -m slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks --out out/bench

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"wpcn-jax needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	@touch $@
