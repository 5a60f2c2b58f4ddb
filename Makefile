PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
# Or each worker and subprocess compiles the package and the tests again.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
DEVICE_TESTS := --ignore tests/clients --ignore tests/recipes

.PHONY: demo test test-quick test-clients test-device test-oldest test-gpu lint docs wheel bench

# All of MNIST if MNIST names a folder of its IDX files, and otherwise 5,000 of its digits.
MNIST ?= $(if $(TORCHOPT_EXT_DATA),$(wildcard $(TORCHOPT_EXT_DATA)/mnist))
demo: .venv/recipes
	$(BIN)/torchopt-ext fit --config auto_adam $(if $(MNIST),--data.root "$(MNIST)")
	$(BIN)/torchopt-ext test "$$(ls -dt runs/MLP-AutoAdam/version_* | head -1)"
	$(BIN)/torchopt-ext compare

test: .venv/dev
	$(PYTEST) --ignore tests/clients

test-quick: .venv/dev
	$(PYTEST) --ignore tests/clients -m "not slow"

test-clients: .venv/clients
	$(PYTEST) tests/clients

test-device: .venv/dev
	$(PYTEST) --device standin $(DEVICE_TESTS)

test-oldest:
	PYTHON=$(PYTHON) bash .ci/check-oldest-torch

test-gpu: .venv/dev
	@gpu=$$($(BIN)/python -m tests.device.find_gpu) && set -x && \
	$(BIN)/python -m pytest --device $$gpu tests/device && \
	$(BIN)/python -m benchmarks.gpu $$gpu && \
	$(BIN)/torchopt-ext compare --accelerator $$gpu --passes 3

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python docs/reference/generate.py --check

docs: .venv/dev
	$(BIN)/python docs/reference/generate.py

wheel: .venv/dev
	bash .ci/check-wheel $(BIN)/python

bench: .venv/bench
	$(BIN)/python -m benchmarks

.venv/recipes: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	@echo "Installing torch and the rest into .venv; the first time takes a few minutes."
	$(PIP) --editable ".[recipes]"
	@touch $@

.venv/dev: .venv/recipes
	$(PIP) --editable ".[recipes,dev]"
	@touch $@

.venv/clients: .venv/dev
	$(PIP) --editable ".[recipes,dev,clients]"
	@touch $@

.venv/bench: .venv/dev
	$(PIP) --editable ".[recipes,dev,bench]"
	@touch $@
