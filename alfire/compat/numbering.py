"""The patch "mesh_numbering": NumPy versions of the functions with which Firedrake numbers and labels a new mesh.

Firedrake's versions traverse the closure of each cell half a dozen times, which in 3D takes longer than the
optimisation. The replacements give the same results, and are in force only while alfire itself builds a mesh.

In PETSc's terms, a *point* is any vertex, edge, face or cell. Its *cone* lists the points that bound it, one dimension
lower, and its *closure* all the points that lie in it. A *stratum* is the range of the points of one dimension.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations
from math import factorial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from alfire.compat.releases import applies
from alfire.support.parallel import Array

# PyOP2's classes of a rank's points: away from other ranks, next to other ranks, and owned by another rank.
CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")


@contextmanager
def quick_numbering(dimension: int, corners: int) -> Iterator[None]:
    """Make Firedrake number new meshes with the functions of this module while the context is active.

    Every vertex of such a mesh must belong to a cell. Nothing changes if the patch does not apply.

    Args:
        dimension: the topological dimension of the mesh.
        corners: the number of vertices of a cell. Most replacements apply only to triangles and tetrahedra.
    """
    if not applies("mesh_numbering"):
        yield
        return
    from firedrake.cython import dmcommon

    replacements: dict[str, Callable[..., Any]] = {"get_entity_classes": _class_sizes}
    if corners == dimension + 1 > 2:
        replacements |= {
            "validate_mesh": lambda plex: None,
            "label_facets": lambda plex: None,  # Firedrake calls it twice, and each call undoes the one before
            "complete_facet_labels": _label_facets,
            "mark_entity_classes": _mark_classes,
            "plex_renumbering": _renumbering,
            "closure_ordering": _closures,
            "entity_orientations": lambda mesh, closures: _orientations(mesh.topology_dm, closures),
        }
    originals = {name: getattr(dmcommon, name) for name in replacements}
    vars(dmcommon).update(replacements)
    try:
        yield
    finally:
        vars(dmcommon).update(originals)


def _strata(plex: PETSc.DMPlex) -> list[slice]:
    """Return the range of points of each dimension."""
    return [slice(*plex.getDepthStratum(depth)) for depth in range(plex.getDimension() + 1)]


def _cones(plex: PETSc.DMPlex) -> list[tuple[slice, Array]]:
    """Return the stratum and its cones, one row per point, for each dimension from the edges up."""
    pointer = ctypes.POINTER(np.ctypeslib.as_ctypes_type(PETSc.IntType))()
    if ctypes.CDLL(PETSc.__file__).DMPlexGetCones(ctypes.c_void_p(plex.handle), ctypes.byref(pointer)):
        raise RuntimeError("PETSc did not give the mesh's cones")
    strata, cones = _strata(plex), []
    sizes = [(stratum.stop - stratum.start) * (depth + 1) * (depth > 0) for depth, stratum in enumerate(strata)]
    all_cones = np.ctypeslib.as_array(pointer, (sum(sizes),)) if sum(sizes) else np.zeros(0, PETSc.IntType)
    for depth, stratum in list(enumerate(strata))[1:]:
        first = sum(size for size, other in zip(sizes, strata) if other.start < stratum.start)
        cones.append((stratum, all_cones[first : first + sizes[depth]].reshape(-1, depth + 1)))
    return cones


def _labelled_points(plex: PETSc.DMPlex, label: str) -> Array:
    """Return the points that have the value 1 in a label."""
    return plex.getStratumIS(label, 1).indices if plex.getStratumSize(label, 1) else np.zeros(0, int)


def _set_label(plex: PETSc.DMPlex, label: str, marked: Array) -> None:
    """Create a label that has the value 1 at the `marked` points."""
    plex.createLabel(label)
    if marked.any():
        members = PETSc.IS().createGeneral(np.flatnonzero(marked).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        plex.getLabel(label).setStratumIS(1, members)


def _label_facets(plex: PETSc.DMPlex) -> None:
    """Label the exterior and the interior facets. Skip the closures of interior facets, which nothing reads."""
    for label in ("exterior_facets", "interior_facets"):
        plex.removeLabel(label)
    plex.createLabel("exterior_facets")
    plex.markBoundaryFaces("exterior_facets")
    interior = np.zeros(plex.getChart()[1], bool)
    interior[_strata(plex)[-2]] = True
    interior[_labelled_points(plex, "exterior_facets")] = False
    _set_label(plex, "interior_facets", interior)
    for label in filter(plex.hasLabel, ("Face Sets", "exterior_facets")):
        plex.labelComplete(plex.getLabel(label))


def _mark_classes(plex: PETSc.DMPlex) -> None:
    """Label each point with one of the `CLASSES`. A non-ghost point is "owned" if it shares a cell with a ghost.

    A mesh that already has these labels is left as it is.
    """
    if plex.hasLabel(CLASSES[0]):
        return
    ghost, near = np.zeros((2, plex.getChart()[1]), bool)
    if plex.comm.size > 1:
        ghost[plex.getPointSF().getGraph()[1]] = True
        cones, touched = _cones(plex), ghost.copy()
        for stratum, sides in cones:
            touched[stratum] |= touched[sides].any(axis=1)
        near[cones[-1][0]] = touched[cones[-1][0]]
        for stratum, sides in reversed(cones):
            near[sides[near[stratum]]] = True
    for label, marked in zip(CLASSES, (~near & ~ghost, near & ~ghost, ghost)):
        _set_label(plex, label, marked)


def _class_sizes(plex: PETSc.DMPlex) -> Array:
    """Return the cumulative numbers of points in the `CLASSES`, a row for each dimension."""
    ends = [[stratum.start, stratum.stop] for stratum in _strata(plex)]
    counts = [np.diff(np.searchsorted(_labelled_points(plex, label), ends)) for label in CLASSES]
    return np.hstack(counts).cumsum(axis=1).astype(PETSc.IntType)


def _renumbering(plex: PETSc.DMPlex, _: Array, sequence: Array | None) -> PETSc.IS:
    """Return the permutation that sorts the points by class, and then by the first cell that contains them.

    `sequence` gives the order of the cells. None stands for their present order.
    """
    cones, size = _cones(plex), plex.getChart()[1]
    cells, sort_key = cones[-1][0], np.full(size, size, PETSc.IntType)
    points = np.arange(size) if sequence is None else sequence
    sort_key[points[(cells.start <= points) & (points < cells.stop)]] = np.arange(cells.stop - cells.start)
    for stratum, sides in reversed(cones):
        for side in sides.T:
            np.minimum.at(sort_key, side, sort_key[stratum])
    for number, label in list(enumerate(CLASSES))[1:]:
        sort_key[_labelled_points(plex, label)] += number * (cells.stop - cells.start)
    return PETSc.IS().createGeneral(np.argsort(sort_key, kind="stable").astype(PETSc.IntType), comm=plex.comm)


def _closures(plex: PETSc.DMPlex, vertex_numbers: PETSc.Section, cell_numbers: PETSc.Section, _: Array) -> Array:
    """Return each cell's closure in FIAT's order: its vertices, edges and facets, and last the cell itself.

    The vertices are sorted by their global numbers, and the edges and facets by the vertices that they lack. Each point
    is given the sum of its vertex indices, so the vertex opposite a side is the difference of two sums.
    """
    cones, vertices, sums = _cones(plex), _strata(plex)[0], np.arange(plex.getChart()[1])
    for depth, (stratum, sides) in enumerate(cones, 1):
        sums[stratum] = sum(sums[side] for side in sides.T) // depth
    numbers = np.fromiter(map(vertex_numbers.getOffset, range(vertices.start, vertices.stop)), int)
    numbers = np.where(numbers < 0, ~numbers, numbers)
    (stratum, facets), order = cones[-1], cell_numbers.getPermutation().indices
    cells = order[(stratum.start <= order) & (order < stratum.stop)]
    facets = facets[cells - stratum.start]
    corners = sums[cells, None] - sums[facets]
    ascending = np.argsort(numbers[corners - vertices.start], axis=1)
    corners, facets = (np.take_along_axis(points, ascending, 1).T for points in (corners, facets))
    edges = []
    for a in range(3) if len(cones) == 3 else ():
        sides = cones[1][1][facets[a] - cones[1][0].start].T
        lacking = sums[facets[a]] - sums[sides]
        for b in range(a + 1, 4):
            edges.append(np.where(lacking[0] == corners[b], sides[0], np.where(lacking[1] == corners[b], *sides[1:])))
    return np.stack([*corners, *edges, *facets, cells], axis=1, dtype=PETSc.IntType)


def _orientations(plex: PETSc.DMPlex, closures: Array) -> Array:
    """Return the orientation of each point in each closure.

    The orientation is the lexicographic index of the permutation between the point's cone in PETSc's order and in
    FIAT's.
    """
    cones, columns = _cones(plex), np.ascontiguousarray(closures.T)
    corners, orientations = range(len(cones) + 1), np.zeros_like(columns)
    entities = [entity for size in corners for entity in list(combinations(corners, size + 1))[:: -1 if size else 1]]
    for column, entity in list(enumerate(entities))[len(corners) :]:
        stratum, sides = cones[len(entity) - 2]
        plex_cone = sides[columns[column] - stratum.start].T
        fiat_cone = [columns[side] for side in sorted(map(entities.index, combinations(entity, len(entity) - 1)))]
        positions = [sum(np.int8(k) * (side == plex_cone[k]) for k in range(1, len(entity))) for side in fiat_cone]
        for i, j in combinations(range(len(entity)), 2):
            orientations[column] += np.int8(factorial(len(entity) - 1 - i)) * (positions[j] < positions[i])
    return np.ascontiguousarray(orientations.T)
