"""Faults of a mesh that a reader cannot mend."""

import numpy as np

from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.places import place_text
from alfire.support.simplices import as_simplices, components, holders

FRAGMENT = "in Gmsh, join them with BooleanFragments"


def sizes(corners: Array) -> None:
    count, dimension = corners.shape[1:]
    edges = corners[:, [1, 3, 4][:dimension] if count > dimension + 1 else slice(1, None)] - corners[:, :1]
    flat = np.abs(np.linalg.det(edges)) <= 1e-13 * np.abs(edges).max(axis=(1, 2)) ** dimension
    if flat.any():
        raise InputError(f"has a cell of no size near {tuple(corners[flat.argmax(), 0].tolist())}")


def manifold(points: Array, sides: Array, counts: Array) -> None:
    if (counts > 2).any():
        raise InputError(f"has cells that overlap near {_place(sides[counts.argmax()], points)}; {FRAGMENT}")


def connection(points: Array, kind: str, cells: Array, twins: int) -> list[str]:
    """Notices on the parts that are not joined. `twins` counts the vertices that lie on others."""
    notices = [f"{twins} vertices lie on top of others; the cells on their two sides are not connected"] * bool(twins)
    count, pieces = components(len(points), np.column_stack([np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()]))
    if count == 1:
        return notices
    simplices = as_simplices(kind, cells)
    centres, piece = points[simplices].mean(axis=1), pieces[simplices[:, 0]]
    for simplex, centre, weights in holders(points[simplices], centres):
        if (inside := (weights.min(axis=1) >= 0) & (piece[simplex] != piece[centre])).any():
            where = _place(simplices[centre[inside][0]], points)
            return [
                *notices,
                f"two parts overlap near {where} but share no vertex, so neither acts on the other; {FRAGMENT}",
            ]
    return notices or [
        f"the mesh has {count} separate pieces that share no vertex; if they should touch, then {FRAGMENT}"
    ]


def _place(vertices: Array, points: Array) -> str:
    return place_text(points[vertices].mean(axis=0), np.ptp(points, axis=0).max())
