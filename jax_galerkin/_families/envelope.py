"""One mesh that is nowhere coarser than any of several, so that it serves the members between."""

from collections.abc import Callable
from typing import Any

from .._element.mesh import Mesh

# A mesh with more than this many times the median count of elements is left out, since it would
# slow all the others.
_ODD_ONE = 2
_SAME_EDGE = 1e-3  # edges of two meshes count as one within this share of their offset
_STRETCH = 1.05  # an element may be this much wider than planned, to reach an edge that is kept


def envelope(
    xp: Any, loop: Callable[..., Any], meshes: Mesh, margin: Any, reuse_finest: Any
) -> Mesh:
    """The envelope of `meshes`, which have a leading axis, with elements narrowed by `margin`.

    With `reuse_finest`, it is just the mesh with the most elements. A mesh of no elements is left
    out, and the result has none if there is no room for it. `xp` is NumPy or `jnp`, and `loop` the
    `while_loop` that goes with it.
    """
    room = meshes.edges.shape[1] - 1
    counts = xp.where(xp.asarray(meshes.elements) <= room, meshes.elements, 0)
    valid = counts > 0
    usual = xp.sort(xp.where(valid, counts, room))[xp.sum(valid) // 2]
    counts = xp.where(counts <= _ODD_ONE * usual, counts, 0)
    finest = meshes.edges[xp.argmax(counts)]
    edges = xp.where(counts[:, None] > 0, meshes.edges, finest)

    # An edge that all of them have is a breakpoint, a jump or a kink, so it stays where it is.
    window = xp.stack([finest * (1 - _SAME_EDGE), finest * (1 + _SAME_EDGE)])
    below, up_to = xp.searchsorted(xp.sort(edges.ravel()), window)
    kept = xp.where(up_to - below >= len(edges), finest, finest[-1])
    step = xp.asarray(1 / margin, edges.dtype)

    def add_edge(mesh: Mesh) -> Mesh:
        start = mesh.edges[mesh.elements]
        width = _widths(xp, edges, start, step).min()
        stop = xp.where(kept > start, kept, finest[-1]).min()
        end = xp.where(stop - start <= _STRETCH * width, stop, start + width)
        count = mesh.elements + 1
        return Mesh(xp.where(xp.arange(room + 1) >= count, end, mesh.edges), count)

    def unfinished(mesh: Mesh) -> Any:
        return valid.any() & (mesh.elements < room) & (mesh.edges[-1] < finest[-1])

    start = Mesh(xp.where(reuse_finest, finest, 0), (counts.max() * reuse_finest).astype(xp.int32))
    mesh = loop(unfinished, add_edge, start)
    return mesh._replace(elements=mesh.elements * (mesh.edges[-1] == finest[-1]))


def _widths(xp: Any, edges: Any, start: Any, step: Any) -> Any:
    """For each mesh, the width from `start` that covers `step` of its elements."""
    index = xp.sum(edges <= start, axis=1, keepdims=True) - 1
    nearby = xp.minimum(index + xp.arange(3)[None], edges.shape[1] - 1)
    left, right, beyond = xp.take_along_axis(edges, nearby, axis=1).T
    in_first = xp.minimum((right - start) / (right - left), step)
    following = xp.where(beyond > right, beyond - right, right - left)
    return in_first * (right - left) + (step - in_first) * following
