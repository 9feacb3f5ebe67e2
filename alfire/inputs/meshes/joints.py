"""Finds the places at which a mesh's cells touch, but are neither joined nor coupled by an interface."""

import numpy as np

from alfire.inputs.meshes import checks
from alfire.inputs.meshes.cell_sides import CellSides
from alfire.inputs.meshes.repair import CleanMesh
from alfire.mesh.elements import CELL_TYPES
from alfire.mesh.overlaps import measures, overlaps
from alfire.mesh.simplices import components, position_numbers
from alfire.mesh.tags import first_names
from alfire.support.parallel import Array
from alfire.support.places import place_text

MAX_WARNINGS = 3  # for so many pairs of parts; an assembly that was never joined needs no line for each
LEAST_TOUCH = 1e-6  # parts touch if they do so over this fraction of the smaller one's surface


def check_joints(mesh: CleanMesh, sides: CellSides) -> None:
    """Add notices on separate components and on cells that do not conform, and a warning for parts that touch.

    A *part* is a set of cells that share vertices, and a *component* a set of parts that interfaces couple.
    """
    points, cells = mesh.points, mesh.cells
    edges = [np.column_stack([np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()])]
    parts, is_coupled = components(len(points), edges[0])[1], np.zeros(len(points), bool)
    for interface in mesh.interfaces:
        vertices = np.concatenate([mesh.facet_tags[tag].ravel() for tag in interface.tags])
        is_coupled[vertices] = True
        edges.append(np.column_stack([vertices, np.roll(vertices, 1)]))
    free = mesh.outer_sides[~is_coupled[sides.vertices(mesh.outer_sides)].all(axis=1)]
    positions, kind = position_numbers(points)[~is_coupled], CELL_TYPES[points.shape[1], cells.shape[1]][0]
    component_of = components(len(points), np.vstack(edges))[1] if mesh.interfaces else parts
    twin_count = len(positions) - len(np.unique(positions))
    mesh.notices += checks.connectivity_notices(points, kind, cells, component_of, twin_count)
    mesh.notices += checks.conformity_notices(points, sides.vertices(free), cells[sides.cell_of(free)], is_coupled)
    if parts.any():
        mesh.warnings += _touching_parts(mesh, sides, free, parts[cells[:, 0]])


def _touching_parts(mesh: CleanMesh, sides: CellSides, free: Array, parts: Array) -> list[str]:
    """Return a warning for each pair of `parts`, which are given by cell, that touch along the `free` outer sides."""
    surface, owners = sides.facets(free)
    cells, found = sides.cell_of(free[owners]), overlaps(surface, surface)
    found = found[np.less(*parts[cells[found.facets]].T)]
    pairs, sizes = parts[cells[found.facets]], measures(found.corners[:, 0])
    areas, warnings = np.bincount(parts[cells], measures(surface.corners)), []
    for pair in np.unique(pairs, axis=0):
        touching = sizes * (pairs == pair).all(axis=1)
        if touching.sum() > LEAST_TOUCH * areas[pair].min():
            where = place_text(found.corners[touching.argmax(), 0].mean(axis=0), np.ptp(mesh.points, axis=0).max())
            names = " and ".join(_region_of(mesh, cell) for cell in cells[found.facets[touching.argmax()]])
            warnings.append(
                f"{names} touch at {where}, but are not joined, so nothing flows between them. State a [[contact]], "
                'with the conductance "inf" to tie them, or 0 if they are insulated'
            )
    return warnings[:MAX_WARNINGS]


def _region_of(mesh: CleanMesh, cell: int) -> str:
    """Return the name or the number of the smallest region that has a cell, for a message."""
    sizes = {tag: len(members) for tag, members in mesh.cell_tags.items() if cell in members}
    if not sizes:
        return "a part"
    tag, names = min(sizes, key=sizes.__getitem__), first_names(mesh.names["cell"])
    return repr(names[tag]) if tag in names else f"the region {tag}"
