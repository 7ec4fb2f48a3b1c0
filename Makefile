# Each Python version gets its own environment: 3.11 installs PyMC 5, and later ones PyMC 6.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print(*sys.version_info[:2], sep=".")')
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/.plot
	$(BIN)/python examples/tbill.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
