"""Firedrake's passes over a new mesh, on whole arrays.

Its own walk the closure of each cell half a dozen times, which in 3D takes longer than the optimisation.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations
from math import factorial
from typing import Any

import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc

from alfire.support.parallel import Array

CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")


@contextmanager
def quick_numbering(dimension: int, corners: int) -> Iterator[None]:
    """For meshes whose cells have so many `corners`, and whose vertices all lie in a cell."""
    passes: dict[str, Callable[..., Any]] = {"get_entity_classes": _class_sizes}
    if corners == dimension + 1 > 2:
        passes |= {
            "validate_mesh": lambda plex: None,
            "label_facets": lambda plex: None,  # it is called twice, and each call undoes the one before
            "complete_facet_labels": _label_facets,
            "mark_entity_classes": _mark_classes,
            "plex_renumbering": _order,
            "closure_ordering": _closures,
            "entity_orientations": lambda mesh, closures: _orientations(mesh.topology_dm, closures),
        }
    usual = {name: getattr(dmcommon, name) for name in passes}
    vars(dmcommon).update(passes)
    try:
        yield
    finally:
        vars(dmcommon).update(usual)


def _strata(plex: PETSc.DMPlex) -> list[slice]:
    """The points of each dimension."""
    return [slice(*plex.getDepthStratum(depth)) for depth in range(plex.getDimension() + 1)]


def _cones(plex: PETSc.DMPlex) -> list[tuple[slice, Array]]:
    """From the edges up: the points of a dimension, and a row of sides for each."""
    pointer = ctypes.POINTER(np.ctypeslib.as_ctypes_type(PETSc.IntType))()
    if ctypes.CDLL(PETSc.__file__).DMPlexGetCones(ctypes.c_void_p(plex.handle), ctypes.byref(pointer)):
        raise RuntimeError("PETSc did not give the mesh's cones")
    strata, found = _strata(plex), []
    sizes = [(own.stop - own.start) * (depth + 1) * (depth > 0) for depth, own in enumerate(strata)]
    whole = np.ctypeslib.as_array(pointer, (sum(sizes),)) if sum(sizes) else np.zeros(0, PETSc.IntType)
    for depth, own in list(enumerate(strata))[1:]:
        first = sum(size for size, other in zip(sizes, strata) if other.start < own.start)
        found.append((own, whole[first : first + sizes[depth]].reshape(-1, depth + 1)))
    return found


def _members(plex: PETSc.DMPlex, label: str) -> Array:
    return plex.getStratumIS(label, 1).indices if plex.getStratumSize(label, 1) else np.zeros(0, int)


def _set_members(plex: PETSc.DMPlex, label: str, marked: Array) -> None:
    plex.createLabel(label)
    if marked.any():
        members = PETSc.IS().createGeneral(np.flatnonzero(marked).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        plex.getLabel(label).setStratumIS(1, members)


def _label_facets(plex: PETSc.DMPlex) -> None:
    """Nothing asks for the edges and vertices of the inner facets."""
    for label in ("exterior_facets", "interior_facets"):
        plex.removeLabel(label)
    plex.createLabel("exterior_facets")
    plex.markBoundaryFaces("exterior_facets")
    inner = np.zeros(plex.getChart()[1], bool)
    inner[_strata(plex)[-2]] = True
    inner[_members(plex, "exterior_facets")] = False
    _set_members(plex, "interior_facets", inner)
    for label in filter(plex.hasLabel, (dmcommon.FACE_SETS_LABEL, "exterior_facets")):
        plex.labelComplete(plex.getLabel(label))


def _mark_classes(plex: PETSc.DMPlex) -> None:
    """A ghost is another rank's. The other points of the cells that have one are "owned", and the rest are the core."""
    if plex.hasLabel(CLASSES[0]):
        return
    ghost, near = np.zeros((2, plex.getChart()[1]), bool)
    if plex.comm.size > 1:
        ghost[plex.getPointSF().getGraph()[1]] = True
        cones, touched = _cones(plex), ghost.copy()
        for own, sides in cones:
            touched[own] |= touched[sides].any(axis=1)
        near[cones[-1][0]] = touched[cones[-1][0]]
        for own, sides in reversed(cones):
            near[sides[near[own]]] = True
    for label, marked in zip(CLASSES, (~near & ~ghost, near & ~ghost, ghost)):
        _set_members(plex, label, marked)


def _class_sizes(plex: PETSc.DMPlex) -> Array:
    ends = [[own.start, own.stop] for own in _strata(plex)]
    counts = [np.diff(np.searchsorted(_members(plex, label), ends)) for label in CLASSES]
    return np.hstack(counts).cumsum(axis=1).astype(PETSc.IntType)


def _order(plex: PETSc.DMPlex, _: Array, sequence: Array | None) -> PETSc.IS:
    """By their classes, and then by the first cell that they lie in. The cells come as in `sequence`."""
    cones, size = _cones(plex), plex.getChart()[1]
    cells, first = cones[-1][0], np.full(size, size, PETSc.IntType)
    points = np.arange(size) if sequence is None else sequence
    first[points[(cells.start <= points) & (points < cells.stop)]] = np.arange(cells.stop - cells.start)
    for own, sides in reversed(cones):
        for side in sides.T:
            np.minimum.at(first, side, first[own])
    for number, label in list(enumerate(CLASSES))[1:]:
        first[_members(plex, label)] += number * (cells.stop - cells.start)
    return PETSc.IS().createGeneral(np.argsort(first, kind="stable").astype(PETSc.IntType), comm=plex.comm)


def _closures(plex: PETSc.DMPlex, vertex_numbers: PETSc.Section, cell_numbers: PETSc.Section, _: Array) -> Array:
    """Each cell's vertices by their global numbers, its edges and facets by the vertices that they lack, and itself.

    A point is known by the sum of its vertices, so what a side lacks is the difference of two sums.
    """
    cones, vertices, sums = _cones(plex), _strata(plex)[0], np.arange(plex.getChart()[1])
    for depth, (own, sides) in enumerate(cones, 1):
        sums[own] = sum(sums[side] for side in sides.T) // depth
    numbers = np.fromiter(map(vertex_numbers.getOffset, range(vertices.start, vertices.stop)), int)
    numbers = np.where(numbers < 0, ~numbers, numbers)
    (own, facets), order = cones[-1], cell_numbers.getPermutation().indices
    cells = order[(own.start <= order) & (order < own.stop)]
    facets = facets[cells - own.start]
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
    """For each point of each cell, the rank of its sides' order there among the permutations of their own order."""
    cones, columns = _cones(plex), np.ascontiguousarray(closures.T)
    corners, found = range(len(cones) + 1), np.zeros_like(columns)
    parts = [part for size in corners for part in list(combinations(corners, size + 1))[:: -1 if size else 1]]
    for column, part in list(enumerate(parts))[len(corners) :]:
        own, sides = cones[len(part) - 2]
        theirs = sides[columns[column] - own.start].T
        mine = [columns[side] for side in sorted(map(parts.index, combinations(part, len(part) - 1)))]
        places = [sum(np.int8(k) * (side == theirs[k]) for k in range(1, len(part))) for side in mine]
        for i, j in combinations(range(len(part)), 2):
            found[column] += np.int8(factorial(len(part) - 1 - i)) * (places[j] < places[i])
    return np.ascontiguousarray(found.T)
