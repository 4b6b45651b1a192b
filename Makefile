PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt

# The tests start many processes. Without cached bytecode, each would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-gpu lint bench

demo: .venv/.installed
	$(BIN)/lit-drl fit --config cartpole/demo
	@echo "Here that is: $(BIN)/mlflow ui"

test: lint
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test-slow: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 -m slow

test-gpu: .venv/.installed-dev
	$(BIN)/pytest tests/devices/checks.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-dev .venv-sbx/.installed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.replay

# JAX, which SBX runs on, has needs of its own.
.venv-sbx/.installed: benchmarks/sbx-requirements.txt
	$(PYTHON) -m venv .venv-sbx
	.venv-sbx/bin/python -m pip install --requirement $<
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[dev]'
	touch $@ .venv/.installed
