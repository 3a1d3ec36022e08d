import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest

# Nearly all of the suite's time is compilation, so LLVM's optimiser is off unless XLA_FLAGS is set.
QUICK = ["--xla_backend_optimization_level=0"]
QUICK += ["--xla_cpu_use_fusion_emitters=false"] * version("jaxlib").startswith("0.9.")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share one GPU

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """A process that keeps every compiled program runs out of memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows whenever the solver is traced for a new program."""
    from jax_galerkin._running import job

    traces, bind = [], job.bind
    monkeypatch.setattr(job, "bind", lambda *x: traces.append(None) or bind(*x))
    return traces


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def measured():
    def find(name):
        folder = os.environ.get("JAX_GALERKIN_DATA")
        if folder is None or not (path := Path(folder) / name).exists():
            pytest.skip(f"JAX_GALERKIN_DATA does not name a folder that holds {name}")
        return path

    return find
