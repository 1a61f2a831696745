PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo live test test-lowest lint bench reference

demo: .venv/.product
	@$(BIN)/pharmaflow run direct-compression

# The emulator starts afresh each time, so each rehearsal has a folder of its own.
SPEED ?= 20
live: .venv/.live
	@$(BIN)/pharmaflow emulate live-line --speed $(SPEED) >/dev/null & plant=$$!; \
	trap 'kill $$plant 2>/dev/null' EXIT; trap : INT; \
	$(BIN)/pharmaflow live live-line --set "live.timeout=60 s" --out results/live-line-$$(date +%Y%m%d-%H%M%S)

test: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile

# The tests with each dependency at its lower bound. Those releases have wheels for Python 3.11, so name that one:
# make test-lowest PYTHON=python3.11 TESTS=tests/historian
LOWEST ?= .venv/lowest
test-lowest:
	test -x $(LOWEST)/bin/python || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tools/lower_bounds.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --constraint $(LOWEST)/constraints.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest --quiet $(TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One benchmark: make bench ONLY=line
bench: .venv/.bench
	@for script in benchmarks/$(or $(ONLY),*).py; do echo; echo "== $$script"; $(BIN)/python $$script || exit 1; done

reference: .venv/.product
	$(BIN)/python tools/reference.py docs/reference.md

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	@echo "Installing pharmaflow into .venv"
	@$(PIP) --editable .
	@touch $@

.venv/.dev .venv/.bench .venv/.live: .venv/.%: pyproject.toml | $(BIN)/python
	@echo "Installing pharmaflow[$*] into .venv"
	@$(PIP) --editable ".[$*]"
	@touch $@
