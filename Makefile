# Each target sets up its own virtual environment. `make test PYTHON=python3.12 VENV=.venv312` picks another.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling every installed module would double the time of an install, so Python compiles and keeps those it imports.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-gpu docs stubs bench papers gpu-check

demo: $(VENV)/.core
	$(BIN)/qjax sweep experiments/scenarios/signals.toml -o out/signals.csv --plot out/signals.png

# The quick tier does without the packages that build the site, which are half of all the files to install.
test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --num-workers 2
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

test-all: $(VENV)/.dev
	$(PYTEST)

# The tests on JAX's default device. For a GPU, first install the extra [cuda] into the environment.
test-gpu: $(VENV)/.dev
	$(BIN)/python -c "import jax; print('Testing on', jax.devices()[0].device_kind)"
	QJAX_TEST_DEVICE=default $(PYTEST) $(ONLY)

# Never add --quiet: it hides the warnings that --strict counts.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

stubs: $(VENV)/.dev
	$(BIN)/python -m tools.stubs

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.benchmarks $(ONLY)

papers: $(VENV)/.core
	$(BIN)/python -m experiments.papers $(ONLY)

gpu-check: $(VENV)-gpu/.cuda
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/python -m experiments.gpu_check $(ONLY)

# The CUDA packages take 6 GB, so they get an environment of their own. Its JAX is the newest that has fused kernels.
$(VENV)-gpu/.cuda: pyproject.toml
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/python -m pip install --quiet --disable-pip-version-check --editable . "jax[cuda12]<=0.12.1"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@ $(VENV)/.core
