PYTHON ?= python3
VENV ?= .venv
# The PyTorch that a new environment gets, as arguments of pip. A small build without CUDA:
#   make test TORCH="torch --index-url https://download.pytorch.org/whl/cpu"
TORCH ?= torch==2.13.0

BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check

.PHONY: demo test lint

demo: $(VENV)/.library
	$(BIN)/torchsbl demo

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.library: pyproject.toml | $(BIN)/pip
	$(PIP) show -q torch 2>/dev/null || $(PIP) install $(TORCH)
	$(PIP) install -e .
	touch $@

$(VENV)/.dev: $(VENV)/.library
	$(PIP) install -e '.[dev]'
	touch $@
