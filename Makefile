PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all lint bench

demo: $(VENV)/.has-core
	$(BIN)/jmopso run zdt1 --seeds 32 --out results

test: $(VENV)/.has-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup -m "not slow"

test-slow: $(VENV)/.has-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup -m slow
	XLA_FLAGS= $(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup tests/algorithms/test_contract.py -m "not slow"

test-all: test test-slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
