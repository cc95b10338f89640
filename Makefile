PYTHON ?= python3
BIN = .venv/bin
PIP = $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint check-install gallery bench

demo: .venv/installed
	$(BIN)/epifield run cognitive-seir

test: .venv/installed-dev
	$(BIN)/python -m pytest --quiet --numprocesses auto --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

check-install: .venv/installed-dev
	bash .ci/check-install

gallery: .venv/installed
	$(BIN)/python -m gallery

bench: .venv/installed-bench
	$(PIP) --no-deps devito
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.patches
	$(BIN)/python -m benchmarks.delays
	$(BIN)/python -m benchmarks.branch

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[maps]"
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[maps,cluster,$*]"
	touch $@ .venv/installed
