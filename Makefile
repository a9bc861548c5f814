PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: study test test-slow lint bench check-cuda test-gpu bench-gpu

study: $(VENV)/.core
	$(BIN)/npri reproduce

test: $(VENV)/.dev
	$(PYTEST) -m "not slow and not heavy" --quick-compile

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow --quick-compile
	$(PYTEST) -m heavy

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

check-cuda: $(VENV)-nvcc/.ready
	$(VENV)-nvcc/bin/python -m benchmarks.cuda

test-gpu: $(VENV)/.dev $(VENV)/.$(CUDA)
	JAX_PLATFORMS=cuda,cpu $(BIN)/pytest tests/test_conformance.py tests/test_traced.py

bench-gpu: $(VENV)/.bench $(VENV)/.$(CUDA)
	JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m benchmarks

# Apart, since JAX warns at every start about a CUDA plugin that finds no GPU.
$(VENV)-nvcc/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[nvcc]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.cuda $(VENV)/.cuda12: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
