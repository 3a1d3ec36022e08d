import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest

# Nearly all of the suite's time is compilation, so LLVM's optimiser is off unless XLA_FLAGS is set.
QUICK = ["--xla_backend_optimization_level=0"]
QUICK += ["--xla_cpu_parallel_codegen_split_count=1"]  # the workers keep the cores busy already
QUICK += ["--xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking"]
QUICK += ["--xla_cpu_use_fusion_emitters=false"] * version("jaxlib").startswith("0.9.")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share one GPU

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler would read them

# More programs are kept than for a user, so that later tests can reuse them. Linux allows a process
# 65,530 memory mappings, and a program takes up to a thousand.
SHARED_PROGRAMS, MOST_MAPPINGS = 48, 15_000
MAPPINGS = Path("/proc/self/maps")
SLOWEST_FOLDERS = ("families", "large", "project", "stress")


def pytest_collection_modifyitems(items):
    """The slowest folders go first, so that no worker is left with a long file at the end."""
    items.sort(key=lambda item: item.path.parent.name not in SLOWEST_FOLDERS)


def pytest_collection_finish():
    from jax_galerkin._backend import program_cache

    program_cache._MOST_PROGRAMS = SHARED_PROGRAMS
    # Tracing makes millions of small objects, which the garbage collector would scan too often.
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def _share_programs():
    """Compiled programs serve later modules too, for as long as there is room for them."""
    yield
    if not MAPPINGS.exists() or MAPPINGS.read_text().count("\n") > MOST_MAPPINGS:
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
