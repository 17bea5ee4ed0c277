PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/pytest -n 2 --dist loadgroup --no-loadscope-reorder

.PHONY: install sweep test check lint compiled docs tutorials

install: .venv/installed

sweep: .venv/installed
	$(BIN)/flowgp -m experiment=quickstart

test: compiled
	$(PYTEST)

check: lint compiled
	$(PYTEST) -q -m 'not slow'

# Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile the package anew.
compiled: .venv/installed-for-tests
	$(BIN)/python -m compileall -q flowgp

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails, such as a broken link. CI refuses a stale reference instead of rewriting it.
docs: .venv/installed-for-docs
	$(BIN)/python -m tools.reference $(if $(CI),--check)
	rm -rf site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir tools/site . site
	@echo "Open site/index.html"

tutorials: .venv/installed-for-tests
	$(BIN)/python -m tools.tutorials

# Each installation waits for the one before, so that two pips never run at once.
.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	touch $@

.venv/installed-for-docs: .venv/installed
	$(PIP) --editable '.[docs]'
	touch $@

.venv/installed-for-tests: .venv/installed-for-docs $(wildcard plugins/*/pyproject.toml)
	$(PIP) --editable '.[test]' --editable plugins/flowgp-spline --editable plugins/flowgp-saas
	touch $@
