PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt

# The tests start many processes. Without cached bytecode, each would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-oldest test-gpu lint docs bench

demo: .venv/.installed
	$(BIN)/lit-drl fit --config cartpole/demo
	@echo "Here, mlflow is $(BIN)/mlflow"

test: lint docs
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test-slow: .venv/.installed-slow
	$(BIN)/pytest --numprocesses 2 -m slow

test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest --numprocesses 2 --dist worksteal

test-gpu: .venv/.installed-dev
	$(BIN)/pytest tests/devices/checks.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/zensical build --clean --strict

bench: .venv/.installed-slow .venv-sbx/.installed .venv-d3rlpy/.installed .venv-mjlab/.installed
	$(BIN)/python -m benchmarks.minutes --out runs/minutes.csv
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.batched
	$(BIN)/python -m benchmarks.replay
	$(BIN)/python -m benchmarks.studies
	$(BIN)/python -m benchmarks.datasets
	$(BIN)/python -m benchmarks.offline --jobs 1
	$(BIN)/python -m benchmarks.simulators pendulum pendulum-sac
	.venv-mjlab/bin/python -m benchmarks.simulators mjlab --seeds 2

# SBX, which runs on JAX, d3rlpy and mjlab have needs of their own.
.venv-sbx/.installed .venv-d3rlpy/.installed .venv-mjlab/.installed: .venv-%/.installed: benchmarks/%-requirements.txt
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --requirement $<
	.venv-$*/bin/python -m pip uninstall --yes torchvision  # unused, and breaks a CPU-only torch
	touch $@

# Each lower bound of pyproject.toml, as a pin. uv finds test tools that fit them far sooner than pip.
.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install uv
	sed -n '/^dependencies/,/^dev =/p' $< | grep -oE '"[A-Za-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed -E 's/"//; s/\[.*\]//; s/>=/==/' > .venv-oldest/oldest.txt
	.venv-oldest/bin/uv pip install --python .venv-oldest --constraint .venv-oldest/oldest.txt \
		--editable '.[dev]'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[dev]'
	touch $@ .venv/.installed

.venv/.installed-slow: .venv/.installed-dev
	$(INSTALL) --no-compile --editable '.[dev-slow]'
	touch $@
