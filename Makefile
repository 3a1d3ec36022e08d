# Each target sets up what it needs in a virtual environment of its own project.
PYTHON ?= python3
VENV ?= .venv
# Requirements to install beside the project's, such as JAX="jax[cuda13]" or JAX="jax==0.9.2".
JAX ?=

BIN := $(VENV)/bin

.PHONY: demo test lint examples bench check-cuda clean

demo: $(VENV)/.has-plot
	$(BIN)/python examples/paper.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(PYTEST_ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/.has-examples
	$(BIN)/python examples/creep_compliance.py $(RELAXATION_CSV)
	$(BIN)/python examples/reproduction_number.py $(CASES_CSV)
	$(BIN)/python examples/path_following.py

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(BENCH)

# The CUDA plugin is large, and would change the backend of the other targets.
check-cuda:
	$(MAKE) VENV=.venv-cuda .venv-cuda/.has-check-cuda
	JAX_PLATFORMS=cpu .venv-cuda/bin/python benchmarks/compile_for_cuda.py

clean:
	rm -rf .venv* build output *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]" $(if $(JAX),"$(JAX)")
	touch $@
