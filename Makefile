PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint bench reference

demo: .venv/.product
	@$(BIN)/pharmaflow run direct-compression

test: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile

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

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	@echo "Installing pharmaflow[$*] into .venv"
	@$(PIP) --editable ".[$*]"
	@touch $@
