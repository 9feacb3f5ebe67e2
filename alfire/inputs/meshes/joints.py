"""Finds the places at which a mesh's cells touch, but are neither joined nor coupled by an interface."""

import numpy as np

from alfire.inputs.meshes import checks
from alfire.inputs.meshes.repair import CleanMesh
from alfire.mesh.cell_kinds import SIDE_KINDS, SIDES
from alfire.mesh.elements import CELL_TYPES
from alfire.mesh.overlaps import Facets, measures, overlaps
from alfire.mesh.simplices import as_simplices, components, position_numbers
from alfire.support.parallel import Array
from alfire.support.places import place_text

MAX_WARNINGS = 3  # for so many pairs of parts; an assembly that was never joined needs no line for each
LEAST_TOUCH = 1e-6  # parts touch if they do so over this fraction of the smaller one's surface


def check_joints(mesh: CleanMesh) -> None:
    """Add notices on separate pieces and on cells that do not conform, and a warning for parts that touch."""
    points, cells = mesh.points, mesh.cells
    kind = CELL_TYPES[points.shape[1], cells.shape[1]][0]
    owners, sides = np.divmod(mesh.outer_sides, len(SIDES[kind]))
    facets = cells[owners[:, None], np.array(SIDES[kind])[sides]]
    edges = [np.column_stack([np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()])]
    parts = components(len(points), edges[0])[1]
    is_coupled = np.zeros(len(points), bool)
    for interface in mesh.interfaces:
        vertices = np.concatenate([mesh.facet_tags[tag].ravel() for tag in interface.tags])
        is_coupled[vertices] = True
        edges.append(np.column_stack([vertices, np.roll(vertices, 1)]))
    is_free = ~is_coupled[facets].all(axis=1)
    facets, owners = facets[is_free], owners[is_free]
    positions = position_numbers(points)[~is_coupled]
    pieces = components(len(points), np.vstack(edges))[1] if mesh.interfaces else parts
    mesh.notices += checks.connectivity_notices(points, kind, cells, pieces, len(positions) - len(np.unique(positions)))
    mesh.notices += checks.conformity_notices(points, facets, cells[owners], is_coupled)
    if parts.any():
        mesh.warnings += _touching_parts(mesh, facets, owners, parts)


def _touching_parts(mesh: CleanMesh, facets: Array, owners: Array, parts: Array) -> list[str]:
    """Return a warning for each pair of `parts`, which are given by vertex, that touch along the outer `facets`.

    `owners` holds each facet's cell.
    """
    simplices = as_simplices(SIDE_KINDS[facets.shape[1]], facets)
    owners = np.repeat(owners, len(simplices) // max(len(facets), 1))
    surface = Facets.of(mesh.points[simplices], mesh.points[mesh.cells[owners]].mean(axis=1))
    pieces, part_of = overlaps(surface, surface), parts[simplices[:, 0]]
    pieces = pieces[part_of[pieces.facets[:, 0]] < part_of[pieces.facets[:, 1]]]
    pairs, sizes = part_of[pieces.facets], measures(pieces.corners[:, 0])
    areas, warnings = np.bincount(part_of, measures(surface.corners)), []
    for pair in np.unique(pairs, axis=0):
        touching = sizes * (pairs == pair).all(axis=1)
        if touching.sum() > LEAST_TOUCH * areas[pair].min():
            where = place_text(pieces.corners[touching.argmax(), 0].mean(axis=0), np.ptp(mesh.points, axis=0).max())
            names = " and ".join(_region_of(mesh, cell) for cell in owners[pieces.facets[touching.argmax()]])
            warnings.append(
                f"{names} touch at {where}, but are not joined, so nothing flows between them. State a [[contact]], "
                'with the conductance "inf" to tie them, or 0 if they are insulated'
            )
    return warnings[:MAX_WARNINGS]


def _region_of(mesh: CleanMesh, cell: int) -> str:
    """Return the name or the number of the smallest region that has a cell, for a message."""
    named = {tag: repr(name) for name, tag in reversed(mesh.names["cell"].items())}
    sizes = {tag: len(members) for tag, members in mesh.cell_tags.items() if cell in members}
    return named.get(tag := min(sizes, key=sizes.__getitem__), f"the region {tag}") if sizes else "a part"
