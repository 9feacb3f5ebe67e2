"""Meshes of intervals, rectangles, boxes and disks. Each rank makes its own part, so none holds the whole."""

from collections.abc import Callable, Sequence
from itertools import permutations

import numpy as np
from mpi4py import MPI

from alfire.compat.internals import distributed_plex
from alfire.mesh import tags
from alfire.mesh.plex import facet_vertices, firedrake_mesh, orient
from alfire.mesh.record import Circle, update_record
from alfire.support.aliases import Mesh
from alfire.support.errors import InputError, NoRoom
from alfire.support.memory import require_room
from alfire.support.parallel import Array

# The tags of the sides, lower before upper along x, y and z, are 1 to 6, as on Firedrake's own meshes.
SIDES = {
    1: ["left", "right"],
    2: ["left", "right", "bottom", "top"],
    3: ["left", "right", "front", "back", "bottom", "top"],
}
MAX_VERTICES = 50_000_000
# By dimension. These are about half of what the leanest solves in docs/performance.md take, so that no run that would
# fit into memory is refused.
BYTES_PER_VERTEX = {1: 600, 2: 1500, 3: 3000}
MAX_REFINE_EXPONENT = 64  # keeps a predicted size finite; `check_size` rejects a mesh that fine anyway


def check_size(vertices: float) -> None:
    """Raise an InputError if a mesh would have more than MAX_VERTICES vertices."""
    if vertices > MAX_VERTICES:
        raise InputError(f"the mesh would have more than the limit of {MAX_VERTICES:,} vertices")


def check_room(comm: MPI.Comm, vertices: float, dimension: int) -> None:
    """Raise an InputError if a mesh of this size is too large for the memory. Collective.

    Call this before building the mesh: the system kills a process that runs out of memory without any message.
    """
    check_size(vertices)
    try:
        require_room(comm, vertices * BYTES_PER_VERTEX[dimension] / comm.size, f"a mesh of {vertices:,.0f} vertices")
    except NoRoom as error:
        raise InputError(str(error)) from None


def box(extent: Sequence[Sequence[float]], resolution: int | Array, comm: MPI.Comm, *, overlap: bool = False) -> Mesh:
    """Return a simplicial mesh of an interval, a rectangle or a box. Collective.

    Args:
        extent: a pair (low, high) for each axis.
        resolution: the number of cells along the longest side, or an array with that number for each side.
        comm: the ranks over which the mesh is distributed.
        overlap: whether to add a layer of ghost cells.
    """
    check_size(np.max(resolution))
    low, high = np.array(extent, float).T
    dimension, side_ratios = len(low), 1.0 if np.ndim(resolution) else (high - low) / (high - low).max()
    counts = np.maximum(np.round(resolution * side_ratios), 1).astype(int)
    check_room(comm, np.prod(counts + 1.0), dimension)
    parts, rank = MPI.Compute_dims(comm.size, dimension), comm.rank
    splits = np.array(parts)[np.argsort(np.argsort(-counts, kind="stable"))]
    local_indices = [
        np.array_split(np.arange(n), k)[i] for n, k, i in zip(counts, splits, np.unravel_index(rank, splits))
    ]
    strides = np.cumprod([1, *(counts[:-1] + 1)])
    corners = np.ravel(sum(np.ix_(*(index * stride for index, stride in zip(local_indices, strides)))), order="F")
    # Kuhn's simplices: the paths along the edges from a brick's first corner to its last.
    paths = np.array([np.cumsum([0, *strides[list(order)]]) for order in permutations(range(dimension))])
    cells = (corners[:, None, None] + paths).reshape(-1, dimension + 1)

    def lattice(vertices: Array) -> Array:
        return vertices[:, None] // strides % (counts + 1)

    def points(vertices: Array) -> Array:
        fraction = lattice(vertices) / counts
        return low * (1 - fraction) + high * fraction

    def facet_tags(vertices: Array) -> Array:
        """Return the tag of each boundary facet, from its vertices."""
        index = lattice(vertices.ravel()).reshape(*vertices.shape, dimension)
        on = np.stack([(index == 0).all(axis=1), (index == counts).all(axis=1)], axis=2)
        return 1 + on.reshape(-1, 2 * dimension).argmax(axis=1)

    mesh = _build_mesh(comm, cells, int(np.prod(counts + 1)), points, facet_tags, overlap)
    update_record(
        mesh,
        names={"facet": {name: tag for tag, name in enumerate(SIDES[dimension], 1)}},
        coarser=lambda factor: box(extent, np.maximum(np.round(resolution / factor), 1), comm, overlap=overlap),
    )
    return mesh


def disk(radius: float, resolution: int, comm: MPI.Comm, *, overlap: bool = False) -> Mesh:
    """Return a triangular mesh of a disk, with a vertex at the centre and `6 k` vertices on the ring `k`. Collective.

    `resolution` is the number of rings. Each rank builds one sector.
    """
    check_size(resolution)
    check_room(comm, 3.0 * resolution**2, 2)
    rings = np.arange(1, resolution + 1)
    first = np.concatenate([[0], 1 + 3 * rings * (rings - 1)])
    begin, end = (6 * rings * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    ring = np.repeat(rings, end - begin)
    position = np.arange(len(ring)) + np.repeat(begin - np.cumsum(end - begin) + (end - begin), end - begin)

    def vertex(ring: Array, position: Array) -> Array:
        return first[ring] + position % np.maximum(6 * ring, 1)

    below = position - position // ring
    outward = np.column_stack([vertex(ring, position), vertex(ring, position + 1), vertex(ring - 1, below)])
    inward = np.column_stack([outward[:, 1], vertex(ring - 1, below + 1), outward[:, 2]])[position % ring < ring - 1]

    def points(vertices: Array) -> Array:
        ring = np.searchsorted(first, vertices, side="right") - 1
        angle = 2 * np.pi * (vertices - first[ring]) / np.maximum(6 * ring, 1)
        return (radius * ring / resolution)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

    mesh = _build_mesh(
        comm,
        np.concatenate([outward, inward]),
        first[-1] + 6 * resolution,
        points,
        lambda facets: np.ones(len(facets), int),
        overlap,
    )
    update_record(
        mesh,
        names={},
        circle=Circle(radius, resolution),
        coarser=lambda factor: disk(radius, max(round(resolution / factor), 1), comm, overlap=overlap),
    )
    return mesh


def _build_mesh(
    comm: MPI.Comm,
    cells: Array,
    count: int,
    points: Callable[[Array], Array],
    facet_tags: Callable[[Array], Array],
    overlap: bool,
) -> Mesh:
    """Build a mesh of `count` vertices from each rank's simplices, which are given by global vertex numbers.

    `points` maps vertex numbers to coordinates, and `facet_tags` maps the boundary facets' vertex numbers to tags.
    """
    dimension = cells.shape[1] - 1
    used = np.bincount(cells.ravel(), minlength=count) > 0
    vertices = np.flatnonzero(used)
    cells = orient(cells, points(vertices)[(np.cumsum(used) - 1)[cells]])
    slab = np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
    plex = distributed_plex(comm, cells, count, points(slab))
    plex.markBoundaryFaces("outside")
    plex.createLabel(tags.LABELS["facet"])
    facets, corners = facet_vertices(plex, "outside", dimension)
    for facet, tag in zip(facets, facet_tags(vertices[corners])):
        plex.setLabelValue(tags.LABELS["facet"], facet, tag)
    plex.removeLabel("outside")
    return firedrake_mesh(plex, comm, overlap=overlap)
