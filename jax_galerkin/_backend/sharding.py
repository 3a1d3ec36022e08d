"""Working inside the caller's own mesh of devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

Tree = TypeVar("Tree")
NO_MESH = jax.sharding.Mesh(np.empty((), object), ())  # jax 0.9 does not take None for it


def callers_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh that is in force, or that traced inputs lie on."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in traced)]
    return next((mesh for mesh in meshes if not mesh.empty), None)


def with_auto_axes(
    function: Callable[..., Tree], mesh: AbstractMesh | None, results: PartitionSpec
) -> Callable[..., Tree]:
    """Leave the layout inside `function` to the compiler, where the mesh would put it in types."""
    if mesh is None or not mesh.explicit_axes:
        return function

    def call(*arguments: Any) -> Tree:
        with jax.sharding.use_abstract_mesh(mesh):
            layout = NamedSharding(mesh, results)
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=layout)(
                *arguments
            )

    return call
