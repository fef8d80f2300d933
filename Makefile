PYTHON ?= python3
BIN := .venv/bin

BENCHMARKS ?= sparse command adaptive stability lowrank hrf_fit mtrf iem scale

.PHONY: demo test slurm-test lint docs bench

demo: .venv/installed
	$(BIN)/neurodecon demo demo

test: .venv/installed-dev
	$(BIN)/pytest -n auto --dist worksteal

# Needs root and SLURM's packages; see docs/clusters.md.
slurm-test: .venv/installed-dev
	tests/slurm/one_node.sh $(BIN)/pytest tests/slurm/on_slurm.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/python docs/list_outputs.py > docs/output-table.md

bench: .venv/installed-dev .venv-peers/installed
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

# The peers hold other packages at old versions, so they get an environment of their own.
.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed
