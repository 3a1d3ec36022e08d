# Each target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
# Requirements to install beside the project's, such as JAX="jax[cuda13]" or JAX="jax==0.9.2".
JAX ?=

BIN := $(VENV)/bin
# A file's tests share compiled programs, so each file stays with one worker.
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all stress lint examples bench check-gpu check-cuda clean

demo: $(VENV)/.has-plot
	$(BIN)/python examples/paper.py

test: $(VENV)/.has-test
	$(PYTEST) -m "quick or not slow" $(PYTEST_ARGS)

test-all: $(VENV)/.has-test
	$(PYTEST) $(PYTEST_ARGS)

stress: $(VENV)/.has-test
	$(BIN)/python tests/stress/search.py $(STRESS_ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/.has-examples
	$(BIN)/python examples/creep_compliance.py $(RELAXATION_CSV)
	$(BIN)/python examples/reproduction_number.py $(CASES_CSV)
	$(BIN)/python examples/infections.py $(CASES_CSV)
	$(BIN)/python examples/path_following.py
	$(BIN)/python examples/rough_heston.py
	$(BIN)/python examples/epidemic_control.py
	$(BIN)/python examples/reaction_diffusion.py
	$(BIN)/python examples/delay_fit.py

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(BENCH)

# This one installs nothing, so that it runs on a machine without a network.
check-gpu:
	$(PYTHON) benchmarks/check_gpu.py $(CHECK_ARGS)

# The CUDA plugin is large, so it has an environment of its own. Its version must be jaxlib's.
check-cuda:
	$(MAKE) VENV=.venv-cuda .venv-cuda/.has-plot
	.venv-cuda/bin/python -m pip install --quiet --disable-pip-version-check \
		"jax-cuda13-plugin==$$(.venv-cuda/bin/python -c 'import jaxlib; print(jaxlib.__version__)')"
	JAX_PLATFORMS=cpu .venv-cuda/bin/python benchmarks/compile_for_cuda.py

clean:
	rm -rf .venv* build output *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]" $(if $(JAX),"$(JAX)")
	touch $@
