PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda
CUPY := cupy-cuda$(if $(filter cuda12,$(CUDA)),12,13)x
ON_GPU := JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false
# Python compiles the few modules that it imports sooner than pip compiles them all.
QUIETLY := --quiet --no-compile
BIN := $(VENV)/bin
# Compiling frees and takes much memory. This keeps glibc from giving it back each time.
KEEPING_MEMORY := MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=32000000 MALLOC_TOP_PAD_=64000000
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: study test test-slow test-interop test-lowest test-wheel lint docs bench check-cuda test-gpu bench-gpu

study: $(VENV)/.core
	$(BIN)/npri reproduce --summary

test: $(VENV)/.dev
	$(KEEPING_MEMORY) $(PYTEST) -m "not slow and not heavy" --quick-compile --check-shapes

test-slow: $(VENV)/.dev
	$(KEEPING_MEMORY) $(PYTEST) -m slow --quick-compile --check-shapes
	$(PYTEST) -m heavy

test-interop: $(VENV)/.dev $(VENV)/.torch
	$(PYTEST) --quick-compile tests/api/test_torch.py
	$(PYTEST) --quick-compile tests/backends/test_gpu.py tests/backends/test_gpu_benchmarks.py -k "pytorch or dry_run"

test-lowest: $(VENV)-lowest/.ready
	$(VENV)-lowest/bin/pytest --quick-compile -m "not heavy" -W ignore::DeprecationWarning \
		tests/app/test_command.py tests/app/test_file*.py tests/indices/test_indices.py tests/promises/test_promises.py \
		tests/promises/test_pickles.py tests/study/test_checkpoints.py::test_more_replicates_extend_a_study \
		tests/app/test_cells_and_containers.py tests/app/test_published_tables.py tests/app/test_survey_files.py \
		tests/api/test_dask.py tests/app/test_folders.py tests/app/test_streams.py tests/app/test_two_readings.py

test-wheel:
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(PYTHON) -m venv "$$away/venv"; \
	"$$away/venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$$away" .; \
	"$$away/venv/bin/pip" install $(QUIETLY) "$$(echo "$$away"/*.whl)[all]"; \
	cp tests/support/snippets.py docs/*-tutorial.md "$$away"; \
	cd "$$away"; PATH="$$away/venv/bin:$$PATH" NPRI_NO_CACHE=1 python snippets.py *-tutorial.md

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

check-cuda: $(VENV)-nvcc/.ready
	TF_CPP_MIN_LOG_LEVEL=3 $(VENV)-nvcc/bin/python -m benchmarks.cuda

test-gpu: $(VENV)/.dev $(VENV)/.$(CUDA) $(VENV)/.torch $(VENV)/.cupy
	$(ON_GPU) $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal --gpu tests/backends/test_gpu.py

bench-gpu: $(VENV)/.$(CUDA) $(VENV)/.torch
	$(ON_GPU) $(BIN)/python -m benchmarks.gpu

# Every dependency at its lower bound. Some have no wheels past Python 3.11.
$(VENV)-lowest/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	grep -v '^requires' $< | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/' > $(@D)/bounds.txt
	$(@D)/bin/pip install $(QUIETLY) --constraint $(@D)/bounds.txt --editable ".[all,dask]" hypothesis mpmath odfpy pytest xlwt
	touch $@

# Apart, since JAX warns at every start about a CUDA plugin that finds no GPU.
$(VENV)-nvcc/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install $(QUIETLY) --editable ".[nvcc]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.torch: | $(BIN)/python
	$(BIN)/pip install $(QUIETLY) torch==2.13.0
	touch $@

$(VENV)/.cupy: | $(BIN)/python
	$(BIN)/pip install $(QUIETLY) $(CUPY)
	touch $@

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install $(QUIETLY) --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench $(VENV)/.cuda $(VENV)/.cuda12: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install $(QUIETLY) --editable ".[$*]"
	touch $@
