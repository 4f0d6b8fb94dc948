# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
VENV_GPU ?= .venv-gpu
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all lint docs bench gpu-report package clean

demo: $(VENV)/.plot
	$(BIN)/python examples/nile.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/.dev
	$(PYTEST) $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

package: $(VENV)/.dev
	.ci/package $(BIN)/python

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# XLA's GPU compiler takes 1 GB, so it has an environment of its own.
gpu-report:
	$(MAKE) $(VENV_GPU)/.gpu-report VENV=$(VENV_GPU)
	$(VENV_GPU)/bin/python -m benchmarks.gpu $(ARGS)

clean:
	rm -rf build dist .venv .venv-newest .venv-gpu

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
