"""Convert a mesh from a file into the form that Firedrake solves on: flat, first order, with one cell type."""

from dataclasses import dataclass, field

import numpy as np

from alfire.inputs.formats.raw import Group, RawMesh, Tie
from alfire.inputs.meshes import checks
from alfire.inputs.meshes.curves import midpoint_displacements
from alfire.inputs.meshes.splitting import (
    count_misshapen,
    split_into_simplices,
    split_quadrilaterals,
    without_collapsed,
)
from alfire.mesh.cell_kinds import KINDS, SIDES, distinct_rows, sides_of
from alfire.mesh.drawing import Drawing
from alfire.mesh.frames import Frame, frame_of
from alfire.mesh.record import Interface
from alfire.mesh.simplices import components, position_numbers
from alfire.support.errors import InputError
from alfire.support.parallel import Array

ENTITIES = ["point", "curve", "surface", "volume"]
STRAIGHTENED = "the mesh is of higher order; its cells were made straight, with their corners only"
CURVED = "the mesh is of higher order; degree 2, refinement and the estimate follow its curves"


@dataclass
class CleanMesh:
    """A checked mesh, ready to be distributed.

    Attributes:
        points: the vertex coordinates, with as many columns as the cells have dimensions.
        cells: the vertex indices of each cell.
        frame: the directions of the mesh's axes in the file's coordinates.
        names: for "cell" and for "facet", the tag of each name.
        remarks: why a name or a number in the file is not among the tags.
        notices: messages for the user on what was repaired or left out.
        bulges: the result of `midpoint_displacements`.
        revolved: whether the file marks the mesh as the section of a body of revolution.
        cell_tags: the indices of each tag's cells.
        facet_tags: the vertex indices of each tag's facets.
        outer_sides: the numbers that the outer facets have among the `CellSides`.
        ties: the surfaces that the file couples, which have yet to become `interfaces`.
        interfaces, warnings, drawing: as in a `MeshRecord`.
    """

    points: Array
    cells: Array
    frame: Frame
    names: dict[str, dict[str, int]]
    remarks: dict[str, str]
    notices: list[str]
    bulges: tuple[Array, Array] | None
    revolved: bool
    cell_tags: dict[int, Array] = field(default_factory=dict)
    facet_tags: dict[int, Array] = field(default_factory=dict)
    outer_sides: Array = field(default_factory=lambda: np.zeros(0, int))
    ties: list[Tie] = field(default_factory=list)
    interfaces: list[Interface] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    drawing: Drawing | None = None


def repair(raw: RawMesh) -> CleanMesh:
    """Return a raw mesh in the form that Firedrake needs, with notices of the changes.

    Unused vertices and duplicate cells are dropped, and node sets become facet tags. A mesh with mixed, wedge, pyramid,
    collapsed or concave cells is split into simplices.

    Raises:
        InputError: if the mesh has no cells, is not flat, or has invalid, degenerate or overlapping cells.
    """
    dimension, notices = raw.dimension, list(raw.notices)
    if dimension == 0:
        raise InputError("has no cells")
    cells, facets = ([group for group in raw.groups if KINDS[group.kind][0] == d] for d in (dimension, dimension - 1))
    if any(group.cells.min() < 0 or group.cells.max() >= len(raw.points) for group in cells + facets):
        raise InputError("has a cell whose vertex does not exist")
    representative = _merge_zero_length_edges(cells, np.asarray(raw.points, float))
    used = np.unique(representative[np.concatenate([group.cells.ravel() for group in cells])])
    frame = frame_of(np.asarray(raw.points[used], float), dimension)
    notices += frame.notices
    points = frame.flatten(np.asarray(raw.points[used], float))
    # Number the vertices by position, so that nothing below depends on their order in the file.
    order = np.argsort(position_numbers(points), kind="stable")
    new_index = np.full(len(raw.points), -1)
    new_index[used[order]], points = np.arange(len(used)), points[order]
    new_index = new_index[representative]
    cells, facets = ([Group(g.kind, new_index[g.cells], g.tag) for g in groups] for groups in (cells, facets))

    bulges = midpoint_displacements(raw, frame)
    if any(KINDS[kind][0] == dimension for kind, _ in raw.curved):
        notices.append(STRAIGHTENED if bulges is None else CURVED)
    kinds, misshapen_count = {group.kind for group in cells}, sum(count_misshapen(group, points) for group in cells)
    if misshapen_count or len(kinds) > 1 or kinds & {"wedge", "pyramid"}:
        simplices = "triangles" if dimension == 2 else "tetrahedra"
        which = f"{misshapen_count} collapsed or concave" if misshapen_count else " and ".join(sorted(kinds))
        notices.append(
            f"the mesh has {which} cells; {'all' if misshapen_count else 'they'} were split into {simplices}"
        )
        cells = [
            split_quadrilaterals(group, points) if dimension == 2 else split_into_simplices(group) for group in cells
        ]
    if cells[0].kind == "tetra":
        facets = [split_into_simplices(group) for group in facets]
    facets = [without_collapsed(group) for group in facets]
    all_cells, kind = np.concatenate([group.cells for group in cells]), cells[0].kind
    first, index, _ = distinct_rows(all_cells)
    names = {"cell": dict(raw.names.get(dimension, {})), "facet": dict(raw.names.get(dimension - 1, {}))}
    clean = CleanMesh(points, all_cells[first], frame, names, dict(raw.remarks), notices, bulges, raw.revolved)
    cells_by_group = np.split(index, np.cumsum([len(group.cells) for group in cells]))
    clean.cell_tags = {tag: np.unique(tagged) for tag, tagged in _by_tag(cells, cells_by_group).items()}
    checks.require_nonzero_volumes(points[clean.cells])
    sides = np.concatenate(sides_of(kind, clean.cells))
    first, _, counts = distinct_rows(sides)
    checks.require_manifold(points, sides[first], counts)
    outer_sides, outer_cells = np.divmod(first[counts == 1], len(clean.cells))
    clean.outer_sides, clean.ties = outer_cells * len(SIDES[kind]) + outer_sides, raw.ties
    _tag_facets(clean, facets, sides[first])
    _tag_node_sets(clean, raw, new_index, sides[first], counts == 1)
    _remark_on_names(clean, raw)
    for tag_names in names.values():
        tag_names |= {alias: tag_names[name] for alias, name in raw.aliases.items() if name in tag_names}
    return clean


def _merge_zero_length_edges(cells: list[Group], points: Array) -> Array:
    """Return a representative for each vertex, which is shared by vertices that an edge of zero length joins.

    A file may collapse a quadrilateral, hexahedron or wedge by giving two of its nodes the same position.
    """
    non_simplices = [group for group in cells if group.kind in ("quad", "hexahedron", "wedge")]
    ends = [
        g.cells[:, [side[i - 1], side[i]]] for g in non_simplices for side in SIDES[g.kind] for i in range(len(side))
    ]
    zero_length = [pairs[(points[pairs[:, 0]] == points[pairs[:, 1]]).all(axis=1)] for pairs in ends]
    if not sum(map(len, zero_length)):
        return np.arange(len(points))
    component = components(len(points), np.concatenate(zero_length))[1]
    return np.unique(component, return_index=True)[1][component]


def _by_tag(groups: list[Group], values: list[Array]) -> dict[int, Array]:
    """Return the `values` of the groups, one array for each, concatenated by tag. Untagged groups are left out."""
    parts_by_tag: dict[int, list[Array]] = {}
    for group, group_values in zip(groups, values):
        if group.tag is not None:
            parts_by_tag.setdefault(group.tag, []).append(group_values)
    return {tag: np.concatenate(parts) for tag, parts in parts_by_tag.items()}


def _tag_facets(clean: CleanMesh, groups: list[Group], sides: Array) -> None:
    """Store in `clean` the tagged facets that are among the cells' `sides`, with a notice of the others."""
    fitting = [
        g.cells if g.cells.shape[1] == sides.shape[1] else np.full((len(g.cells), sides.shape[1]), -1) for g in groups
    ]
    tagged = _by_tag(groups, fitting)
    first, numbers, _ = distinct_rows(np.concatenate([sides, *tagged.values()]))
    is_side = np.split(
        (first < len(sides))[numbers[len(sides) :]], np.cumsum([len(facets) for facets in tagged.values()])
    )
    for (tag, facets), kept in zip(tagged.items(), is_side):
        if kept.any():
            clean.facet_tags[tag] = facets[kept]
        if not kept.all():
            clean.notices.append(f"{(~kept).sum()} elements of the tag {tag} are not sides of cells, and were left out")


def _tag_node_sets(clean: CleanMesh, raw: RawMesh, new_index: Array, sides: Array, is_exterior: Array) -> None:
    """Turn each node set into a facet tag: the exterior facets that it spans, or if there are none, the interior ones.

    `new_index` maps the file's vertex indices to those of `clean`. `sides` holds all facets of the mesh.
    A set is skipped if its name is already a facet tag's, or if it only repeats the region of that name. One that spans
    no facet, or fills cells and has vertices off those facets, gets a remark instead of a tag.
    """
    sets: dict[tuple[str, int | None], list[Array]] = {}
    for node_set in raw.node_sets:
        sets.setdefault((node_set.name, node_set.tag), []).append(new_index[node_set.vertices])
    names, taken = clean.names["facet"], {*clean.facet_tags, *clean.names["facet"].values()}
    next_tag = max([0, *taken, *(tag or 0 for _, tag in sets)]) + 1
    for (name, wanted), parts in sets.items():
        if name in names:
            continue
        member, title = np.zeros(len(clean.points) + 1, bool), f"the node set {name or wanted!r}"
        member[np.concatenate(parts)] = True
        # Abaqus writes a node set and an element set under one name. If the node set holds all vertices of those
        # cells, it only repeats the region.
        if (region := clean.cell_tags.get(clean.names["cell"].get(name, -1))) is not None and member[
            clean.cells[region]
        ].all():
            continue
        spanned = member[sides[is_exterior]].all(axis=1)
        facets = sides[is_exterior][spanned] if spanned.any() else sides[member[sides].all(axis=1)]
        stray_count = member[:-1].sum() - len(np.unique(facets))
        if not len(facets) or (stray_count and member[clean.cells].all(axis=1).any()):
            reason = "fills cells, and is no boundary" if len(facets) else "spans no side of a cell"
            clean.remarks |= dict.fromkeys({name or str(wanted), str(wanted)}, f"{title} {reason}")
            continue
        tag, next_tag = (next_tag, next_tag + 1) if wanted is None or wanted in taken else (wanted, next_tag)
        clean.facet_tags[tag] = facets
        names.update({name: tag} if name else {})
        if wanted not in (None, tag):
            clean.notices.append(f"{title} has the facet tag {tag}, since a side set has its number")
        if stray_count:
            clean.notices.append(f"{stray_count} nodes of {title} lie on none of its facets, and were left out")


def _remark_on_names(clean: CleanMesh, raw: RawMesh) -> None:
    """Drop the names that select nothing, and record in `remarks` why a group of the file has not become a tag."""
    dimension = raw.dimension
    for kind, tagged in [("cell", clean.cell_tags), ("facet", clean.facet_tags)]:
        for name in [name for name, tag in clean.names[kind].items() if tag not in tagged]:
            del clean.names[kind][name]
            clean.remarks.setdefault(name, f"'{name}' is named in the file, but has no {kind}s")
    labels = {(KINDS[g.kind][0], str(g.tag)) for g in raw.groups if g.tag is not None}
    labels |= {(d, name) for d, names in raw.names.items() for name in names}
    for d, name in sorted(item for item in labels if item[0] < dimension - 1):
        text = f"'{name}' is a physical {ENTITIES[d]}, and only {ENTITIES[dimension - 1]}s can carry a condition"
        clean.remarks.setdefault(name, text)
