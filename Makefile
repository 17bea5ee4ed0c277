PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: install sweep test lint

install: .venv/installed

sweep: .venv/installed
	$(BIN)/flowgp -m experiment=quickstart

test: .venv/installed-for-tests
	$(BIN)/pytest -n 2 --dist loadgroup --no-loadscope-reorder

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	touch $@

.venv/installed-for-tests: .venv/installed $(wildcard plugins/*/pyproject.toml)
	$(PIP) --editable '.[test]' --editable plugins/flowgp-spline --editable plugins/flowgp-saas
	touch $@
