"""Each folder imports only from those below it, and only the lowest two know JAX's internals."""

import ast
import graphlib
import re

from pages import ROOT

import jax_galerkin as jg

PACKAGE = ROOT / "jax_galerkin"
LAYERS = [
    "_backend",
    "_trace",
    "_equation",
    "_index",
    "_galerkin",
    "_plan",
    "_element",
    "_scan",
    "_linear",
    "_history",
    "_step",
    "_error",
    "_march",
    "_adjoint",
    "_inverse",
    "_forms",
    "_families",
    "_running",
    "jax_galerkin",
]


def imported(path):
    """The files of the package that this one imports."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            place = path.parents[node.level - 1] / (node.module or "").replace(".", "/")
            files = [place / each.name for each in node.names] if place.is_dir() else [place]
            yield from (file.with_suffix(".py") for file in files)


IMPORTS = {path: set(imported(path)) for path in PACKAGE.rglob("*.py")}


def test_imports_point_downward():
    def layer(path):
        return LAYERS.index(path.parent.name)

    upward = [(a, b) for a, targets in IMPORTS.items() for b in targets if layer(b) > layer(a)]
    assert upward == []


def test_the_top_level_holds_only_public_names_and_their_words_and_pictures():
    homes = {getattr(jg, name).__module__.split(".")[1] for name in jg.__all__}
    assert {path.stem for path in PACKAGE.glob("*.py")} - homes == {
        "__init__",
        "_messages",
        "_plot",
    }


def test_there_are_no_circles():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)


def test_one_function_opens_the_jaxprs_of_older_versions():
    """JAX is about to delete `Jaxpr.jaxpr`."""
    reads = re.compile(r'\.jaxpr\b|, "jaxpr"')
    assert [x.name for x in IMPORTS for _ in reads.findall(x.read_text("utf-8"))] == ["jaxprs.py"]


def test_only_the_lowest_two_know_about_jaxprs():
    internals = re.compile(r"jax\.(core|extend|interpreters)|make_jaxpr|optimization_barrier|xla_")
    knowing = {path.parent.name for path in IMPORTS if internals.search(path.read_text("utf-8"))}
    assert knowing == {"_backend", "_trace"}
