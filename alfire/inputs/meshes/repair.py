"""Brings a mesh from a file into the one form that Firedrake solves on: flat, first order, one kind of cell."""

from dataclasses import dataclass, field

import numpy as np

from alfire.inputs.formats.raw import Group, RawMesh
from alfire.inputs.meshes import checks
from alfire.inputs.meshes.curves import bulges_of
from alfire.inputs.meshes.splitting import halve, misshapen, pull, without_collapsed
from alfire.mesh.cell_kinds import KINDS, SIDES, distinct_rows, sides_of
from alfire.mesh.frames import Frame, frame_of
from alfire.mesh.simplices import components, position_numbers
from alfire.support.errors import InputError
from alfire.support.parallel import Array

ENTITIES = ["point", "curve", "surface", "volume"]


@dataclass
class CleanMesh:
    """`cell_tags` holds the numbers of each tag's cells, and `facet_tags` the vertices of each tag's facets.

    `remarks` says why a name or a number of the file is not among the tags.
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


def repair(raw: RawMesh) -> CleanMesh:
    dimension, notices = raw.dimension, list(raw.notices)
    if dimension == 0:
        raise InputError("has no cells")
    cells, facets = ([group for group in raw.groups if KINDS[group.kind][0] == d] for d in (dimension, dimension - 1))
    if any(group.cells.min() < 0 or group.cells.max() >= len(raw.points) for group in cells + facets):
        raise InputError("has a cell whose vertex does not exist")
    same = _across_empty_edges(cells, np.asarray(raw.points, float))
    used = np.unique(same[np.concatenate([group.cells.ravel() for group in cells])])
    frame = frame_of(np.asarray(raw.points[used], float), dimension)
    notices += frame.notices
    points = frame.flatten(np.asarray(raw.points[used], float))
    # Numbered by position, so that nothing below depends on the order in the file.
    places = position_numbers(points)
    order = np.argsort(places, kind="stable")
    number = np.full(len(raw.points), -1)
    number[used[order]], points = np.arange(len(used)), points[order]
    number = number[same]
    cells, facets = ([Group(g.kind, number[g.cells], g.tag) for g in groups] for groups in (cells, facets))

    bulges = bulges_of(raw, frame)
    if any(KINDS[kind][0] == dimension for kind, _ in raw.curved):
        curves = "with their corners only" if bulges is None else "but refinement and the estimate follow its curves"
        notices.append(f"the mesh is of higher order; its cells were made straight, {curves}")
    kinds, odd = {group.kind for group in cells}, sum(misshapen(group, points) for group in cells)
    if odd or len(kinds) > 1 or kinds & {"wedge", "pyramid"}:
        simplices = "triangles" if dimension == 2 else "tetrahedra"
        which = f"{odd} collapsed or concave" if odd else " and ".join(sorted(kinds))
        notices.append(f"the mesh has {which} cells; {'all' if odd else 'they'} were split into {simplices}")
        cells = [halve(group, points) if dimension == 2 else pull(group) for group in cells]
    if cells[0].kind == "tetra":
        facets = [pull(group) for group in facets]
    facets = [without_collapsed(group) for group in facets]
    listed, kind = np.concatenate([group.cells for group in cells]), cells[0].kind
    first, index, _ = distinct_rows(listed)
    names = {"cell": dict(raw.names.get(dimension, {})), "facet": dict(raw.names.get(dimension - 1, {}))}
    clean = CleanMesh(points, listed[first], frame, names, dict(raw.remarks), notices, bulges, raw.revolved)
    numbers = np.split(index, np.cumsum([len(group.cells) for group in cells]))
    clean.cell_tags = {tag: np.unique(found) for tag, found in _by_tag(cells, numbers).items()}
    checks.sizes(points[clean.cells])
    sides = np.concatenate(sides_of(kind, clean.cells))
    first, _, counts = distinct_rows(sides)
    checks.manifold(points, sides[first], counts)
    notices += checks.connection(points, kind, clean.cells, twins=len(points) - 1 - places.max())
    outer = first[counts == 1]
    notices += checks.conformity(points, sides[outer], clean.cells[outer % len(clean.cells)])
    _tag_facets(clean, facets, sides[first])
    _tag_node_sets(clean, raw, number, sides[first], counts == 1)
    _remark_on_names(clean, raw)
    for own in names.values():
        own |= {alias: own[name] for alias, name in raw.aliases.items() if name in own}
    return clean


def _across_empty_edges(cells: list[Group], points: Array) -> Array:
    """For each vertex, the one that stands for it. A brick may be collapsed by giving two of its nodes one place."""
    bricks = [group for group in cells if group.kind in ("quad", "hexahedron", "wedge")]
    ends = [g.cells[:, [side[i - 1], side[i]]] for g in bricks for side in SIDES[g.kind] for i in range(len(side))]
    empty = [pairs[(points[pairs[:, 0]] == points[pairs[:, 1]]).all(axis=1)] for pairs in ends]
    if not sum(map(len, empty)):
        return np.arange(len(points))
    pieces = components(len(points), np.concatenate(empty))[1]
    return np.unique(pieces, return_index=True)[1][pieces]


def _by_tag(groups: list[Group], values: list[Array]) -> dict[int, Array]:
    found: dict[int, list[Array]] = {}
    for group, own in zip(groups, values):
        if group.tag is not None:
            found.setdefault(group.tag, []).append(own)
    return {tag: np.concatenate(parts) for tag, parts in found.items()}


def _tag_facets(clean: CleanMesh, groups: list[Group], sides: Array) -> None:
    """Keep the tagged facets that are among the `sides` of the cells."""
    fitting = [
        g.cells if g.cells.shape[1] == sides.shape[1] else np.full((len(g.cells), sides.shape[1]), -1) for g in groups
    ]
    tagged = _by_tag(groups, fitting)
    first, numbers, _ = distinct_rows(np.concatenate([sides, *tagged.values()]))
    real = np.split((first < len(sides))[numbers[len(sides) :]], np.cumsum([len(facets) for facets in tagged.values()]))
    for (tag, facets), kept in zip(tagged.items(), real):
        if kept.any():
            clean.facet_tags[tag] = facets[kept]
        if not kept.all():
            clean.notices.append(f"{(~kept).sum()} elements of the tag {tag} are not sides of cells, and were left out")


def _tag_node_sets(clean: CleanMesh, raw: RawMesh, number: Array, sides: Array, outer: Array) -> None:
    """A node set stands for the outer facets between its vertices, or if there are none, for the inner ones."""
    sets: dict[tuple[str, int | None], list[Array]] = {}
    for node_set in raw.node_sets:
        sets.setdefault((node_set.name, node_set.tag), []).append(number[node_set.vertices])
    names, taken = clean.names["facet"], {*clean.facet_tags, *clean.names["facet"].values()}
    spare = max([0, *taken, *(tag or 0 for _, tag in sets)]) + 1
    for (name, wanted), parts in sets.items():
        if name in names:
            continue
        member, title = np.zeros(len(clean.points) + 1, bool), f"the node set {name or wanted!r}"
        member[np.concatenate(parts)] = True
        # Abaqus gives each set a node set and an element set of one name. Only a region's nodes are all of its cells'.
        if (region := clean.cell_tags.get(clean.names["cell"].get(name, -1))) is not None and member[
            clean.cells[region]
        ].all():
            continue
        between = member[sides[outer]].all(axis=1)
        facets = sides[outer][between] if between.any() else sides[member[sides].all(axis=1)]
        stray = member[:-1].sum() - len(np.unique(facets))
        if not len(facets) or (stray and member[clean.cells].all(axis=1).any()):
            fault = "fills cells, and is no boundary" if len(facets) else "spans no side of a cell"
            clean.remarks |= dict.fromkeys({name or str(wanted), str(wanted)}, f"{title} {fault}")
            continue
        tag, spare = (spare, spare + 1) if wanted is None or wanted in taken else (wanted, spare)
        clean.facet_tags[tag] = facets
        names.update({name: tag} if name else {})
        if wanted not in (None, tag):
            clean.notices.append(f"{title} has the facet tag {tag}, since a side set has its number")
        if stray:
            clean.notices.append(f"{stray} nodes of {title} lie on none of its facets, and were left out")


def _remark_on_names(clean: CleanMesh, raw: RawMesh) -> None:
    """Drop the names that select nothing, and note why each group that is no tag is none."""
    dimension = raw.dimension
    for kind, tagged in [("cell", clean.cell_tags), ("facet", clean.facet_tags)]:
        for name in [name for name, tag in clean.names[kind].items() if tag not in tagged]:
            del clean.names[kind][name]
            clean.remarks.setdefault(name, f"'{name}' is named in the file, but has no {kind}s")
    low = {(KINDS[g.kind][0], str(g.tag)) for g in raw.groups if g.tag is not None}
    low |= {(d, name) for d, names in raw.names.items() for name in names}
    for d, name in sorted(item for item in low if item[0] < dimension - 1):
        text = f"'{name}' is a physical {ENTITIES[d]}, and only {ENTITIES[dimension - 1]}s can carry a condition"
        clean.remarks.setdefault(name, text)
