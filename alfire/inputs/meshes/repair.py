"""Brings a mesh from a file into the one form that Firedrake solves on: flat, first order, one kind of cell."""

from dataclasses import dataclass

import numpy as np

from alfire.inputs.meshes.formats import KINDS, SIDES, Group, RawMesh
from alfire.support.errors import InputError
from alfire.support.parallel import Array


@dataclass
class CleanMesh:
    """`cell_tags` holds the numbers of each tag's cells, and `facet_tags` the vertices of each tag's facets."""

    points: Array
    cells: Array
    cell_tags: dict[int, Array]
    facet_tags: dict[int, list[Array]]
    names: dict[str, dict[str, int]]
    notices: list[str]


def repair(raw: RawMesh) -> CleanMesh:
    dimension = max((KINDS[group.kind][0] for group in raw.groups), default=0)
    if dimension == 0:
        raise InputError("has no cells")
    cells, facets = ([group for group in raw.groups if KINDS[group.kind][0] == d] for d in (dimension, dimension - 1))
    if any(group.cells.min() < 0 or group.cells.max() >= len(raw.points) for group in cells + facets):
        raise InputError("has a cell whose vertex does not exist")
    used = np.unique(np.concatenate([group.cells.ravel() for group in cells]))
    points = flatten(np.asarray(raw.points[used], float), dimension)
    # Numbered by position, so that nothing below depends on the order in the file.
    places = np.round((points - points.min(axis=0)) / np.ptp(points, axis=0).max(), 12)
    order = np.lexsort(places.T)
    number = np.full(len(raw.points), -1)
    number[used[order]], points = np.arange(len(used)), points[order]
    cells, facets = ([Group(g.kind, number[g.cells], g.tag) for g in groups] for groups in (cells, facets))

    notices = (
        ["the mesh is of higher order; its cells were made straight, with their corners only"]
        if raw.higher_order
        else []
    )
    if twins := int((np.diff(places[order], axis=0) == 0).all(axis=1).sum()):
        notices.append(f"{twins} vertices lie on top of others; the cells on their two sides are not connected")
    kinds = {group.kind for group in cells}
    if len(kinds) > 1 or kinds & {"wedge", "pyramid"}:
        simplices = "triangles" if dimension == 2 else "tetrahedra"
        notices.append(f"the mesh has {' and '.join(sorted(kinds))} cells; they were split into {simplices}")
        cells = [_halve(group, points) if dimension == 2 else _pull(group) for group in cells]
        facets = [_pull(group) for group in facets]

    listed = np.concatenate([group.cells for group in cells])
    _, first, index = np.unique(np.sort(listed, axis=1), axis=0, return_index=True, return_inverse=True)
    cell_tags: dict[int, Array] = {}
    facet_tags: dict[int, list[Array]] = {}
    for group, numbers in zip(cells, np.split(index.ravel(), np.cumsum([len(group.cells) for group in cells]))):
        if group.tag is not None:
            cell_tags[group.tag] = np.union1d(cell_tags.get(group.tag, numbers), numbers)
    for group in facets:
        if group.tag is not None:
            facet_tags.setdefault(group.tag, []).extend(group.cells)
    _check_sizes(points[listed[first]])
    names = {"cell": raw.names.get(dimension, {}), "facet": raw.names.get(dimension - 1, {})}
    return CleanMesh(points, listed[first], cell_tags, facet_tags, names, notices)


def flatten(points: Array, dimension: int) -> Array:
    """The first `dimension` coordinates, if the others are constant."""
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is NaN or infinite")
    if (np.ptp(points[:, dimension:], axis=0) > 1e-9 * np.ptp(points, axis=0).max()).any():
        shape, place = [("curve", "along the x axis"), ("surface in 3D", "in a plane of constant z")][dimension - 1]
        raise InputError(
            f"is a {shape} that does not lie {place}, and alfire does not solve on those. If it should be a "
            f"{dimension + 1}D mesh, mesh its inside and put that in a physical group"
        )
    return points[:, :dimension]


def _halve(group: Group, points: Array) -> Group:
    """Quadrilaterals cut along the diagonal that leaves the smaller triangle larger."""
    if group.kind != "quad":
        return group
    corners = points[group.cells]
    areas = np.linalg.det(
        np.stack([np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners], axis=2)
    )
    areas *= np.sign(areas.sum(axis=1, keepdims=True))
    turn = areas[:, 0::2].min(axis=1) > (1 + 1e-9) * areas[:, 1::2].min(axis=1)
    cells = np.where(turn[:, None], np.roll(group.cells, 1, axis=1), group.cells)
    return Group("triangle", np.concatenate([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]]), group.tag)


def _pull(group: Group) -> Group:
    """Simplices that match across faces: every face and every cell is split from its lowest-numbered vertex."""
    cells = group.cells
    if group.kind == "quad":
        turned = np.take_along_axis(cells, (cells.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
        return Group("triangle", np.concatenate([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]), group.tag)
    if group.kind not in ("hexahedron", "wedge", "pyramid"):
        return group
    apex, pieces = cells.min(axis=1), []
    for side in SIDES[group.kind]:
        away = (cells[:, side] != apex[:, None]).all(axis=1)
        triangles = _pull(Group("quad" if len(side) == 4 else "triangle", cells[away][:, side], None)).cells
        pieces.append(np.column_stack([triangles, np.tile(apex[away], len(side) - 2)]))
    return Group("tetra", np.concatenate(pieces), group.tag)


def _check_sizes(corners: Array) -> None:
    count, dimension = corners.shape[1:]
    edges = corners[:, [1, 3, 4][:dimension] if count > dimension + 1 else slice(1, None)] - corners[:, :1]
    flat = np.abs(np.linalg.det(edges)) <= 1e-13 * np.abs(edges).max(axis=(1, 2)) ** dimension
    if flat.any():
        raise InputError(f"has a cell of no size near {tuple(corners[flat.argmax(), 0].tolist())}")
