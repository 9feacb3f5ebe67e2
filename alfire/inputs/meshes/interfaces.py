"""Makes the interfaces of an undistributed mesh: splits its vertices where parts are joined, and tags the two sides."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alfire.inputs.meshes.repair import CleanMesh
from alfire.inputs.meshes.sides import Sides, holds_near_corners
from alfire.mesh import tags
from alfire.mesh.cell_kinds import distinct_rows
from alfire.mesh.edges import DIRECTION
from alfire.mesh.interfaces import WHOLLY
from alfire.mesh.overlaps import overlaps
from alfire.mesh.record import Interface
from alfire.mesh.simplices import components
from alfire.support.errors import ErrorCollector, InputError, suggestion
from alfire.support.parallel import Array
from alfire.support.places import place_text

COVERED = tags.OUTER + 1  # the internal tag of the facets that lie wholly on interfaces; those of the sides follow it
MOST_COVERED = 1.5  # a facet that is covered by more than this fraction lies on two interfaces
# The surfaces that a deck ties may be this fraction of a facet's radius apart, since solvers move their nodes so far.
TIED_GAP = 0.1
MOST_CLOSED = 0.01  # if more than this fraction of an interface cannot open, there is a notice


@dataclass(frozen=True)
class Split:
    """An interface that is to be made, by one of `between` and `on`.

    Attributes:
        key: how messages refer to it.
        name: its name.
        between: two regions, each given by cell tags or a condition; or the names of two surfaces.
        on: the tags of inner facets, or the name of an interface that the mesh file has.
        conductance: the one that the mesh file gives it, or None.
    """

    key: str
    name: str
    between: tuple[Any, Any] | None = None
    on: Any = None
    conductance: float | None = None


def make_interfaces(mesh: CleanMesh, sides: Sides, splits: list[Split]) -> None:
    """Add interfaces to a mesh, with the internal tags of their sides, and of the outer and the covered facets.

    Raises:
        InputError: with the key of each split that cannot be made.
    """
    mistakes, found = ErrorCollector(), list[tuple[Split, list[Array]]]()
    tagged = {tag: sides.with_vertices(rows) for tag, rows in mesh.facet_tags.items() if tag < tags.FIRST_INTERNAL}
    earlier = [(each, [sides.with_vertices(mesh.facet_tags[tag]) for tag in each.tags]) for each in mesh.interfaces]
    splits = _with_overrides(splits)
    for split in splits:
        with mistakes.at(split.key):
            if split.name in [*(each.name for each in mesh.interfaces), *(other.name for other, _ in found)]:
                raise InputError(f"two contacts are named {split.name!r}")
            found.append((split, _candidates(mesh, sides, tagged, split)))
    mistakes.raise_any()
    _open(sides, np.concatenate([part[sides.twins[part] >= 0] for _, pair in found for part in pair]))
    mesh.points, mesh.cells, mesh.interfaces = sides.points, sides.cells, []
    mesh.facet_tags = {tag: sides.vertices(chosen) for tag, chosen in tagged.items()}
    covered = np.zeros(len(sides.twins))
    for interface, pair in earlier:
        _add(mesh, sides, interface, pair, covered)
    for split, pair in found:
        with mistakes.at(split.key):
            pair = _opened(mesh, sides, split, pair)
            gap = 0.0 if split.conductance is None else TIED_GAP * np.median(sides.facets(np.append(*pair))[0].radii)
            _add(mesh, sides, Interface(split.name, (0, 0), _labels(split), gap, split.conductance), pair, covered)
    mistakes.raise_any()
    mesh.facet_tags |= {
        tags.OUTER: sides.vertices(sides.outer),
        COVERED: sides.vertices(np.flatnonzero(covered > WHOLLY)),
    }


def _with_overrides(splits: list[Split]) -> list[Split]:
    """Let a split whose `on` names one from the mesh file take the place of that."""
    from_file = {split.name: split for split in splits if split.conductance is not None}
    overriding = {split.on: split for split in splits if isinstance(split.on, str) and split.on in from_file}
    renamed = {name: replace(from_file[name], key=split.key, name=split.name) for name, split in overriding.items()}
    kept = [split for split in splits if not any(split is other for other in overriding.values())]
    return [renamed.get(split.name, split) if split.conductance is not None else split for split in kept]


def _labels(split: Split) -> tuple[str, str]:
    first, second = split.between or (None, None)
    if isinstance(first, str) and isinstance(second, str):
        return first, second
    return "its first side", "its second side"


def _selected(selection: Any, kind: str, names: dict[str, int], members: dict[int, Array]) -> Array:
    """Return the members of the tags of one `kind` that a selection gives by their names or numbers."""
    known, parts = [tag for tag in members if tag < tags.FIRST_INTERNAL], [np.zeros(0, int)]
    for item in selection if isinstance(selection, list | tuple) else [selection]:
        if (tag := tags.number_of(item, names, known)) is None:
            hint = suggestion(str(item), names)
            raise InputError(f"the mesh has no {kind} tag {item!r}{hint}; its {kind} tags: {tags.listed(known, names)}")
        parts.append(members[tag])
    return np.unique(np.concatenate(parts))


def _region_sides(mesh: CleanMesh, sides: Sides, tagged: dict[int, Array], region: Any) -> Array:
    """Return a mask of the sides of a region's cells, or of the sides of a named surface."""
    mask = np.zeros((len(sides.cells), sides.per_cell), bool)
    if tags.is_condition(region):
        holds = holds_near_corners(region, sides.points[sides.cells])
        if (is_cut := holds.any(axis=1) & ~holds.all(axis=1)).any():
            where = place_text(sides.points[sides.cells[is_cut.argmax()]].mean(axis=0), np.ptp(sides.points))
            raise InputError(f"the edge of a region cuts the cell at {where}; it must follow the cells' facets")
        mask[holds[:, 0]] = True
    elif isinstance(region, str) and region in mesh.names["facet"].keys() - mesh.names["cell"]:
        mask.ravel()[tagged[mesh.names["facet"][region]]] = True
    else:
        mask[_selected(region, "cell", mesh.names["cell"], mesh.cell_tags)] = True
    return mask.ravel()


def _candidates(mesh: CleanMesh, sides: Sides, tagged: dict[int, Array], split: Split) -> list[Array]:
    """Return the sides that may lie on either side of an interface: twins if the parts are joined, or outer ones."""
    if split.between is None:
        chosen = _selected(split.on, "facet", mesh.names["facet"], tagged)
        if not len(chosen := chosen[chosen < sides.twins[chosen]]):
            raise InputError("has no facets inside the mesh; for two parts that are meshed apart, give `between`")
        return [chosen, sides.twins[chosen]]
    first, second = (_region_sides(mesh, sides, tagged, region) for region in split.between)
    is_outer = sides.twins < 0
    if (first & second)[is_outer].any() or (first & second).reshape(len(sides.cells), -1).all(axis=1).any():
        raise InputError("the two regions overlap")
    if len(shared := np.flatnonzero(first & second[sides.twins] & ~is_outer)):
        shared = shared[~second[shared] | (shared < sides.twins[shared])]  # two names of one inner surface
        return [shared, sides.twins[shared]]
    return [np.flatnonzero(first & is_outer), np.flatnonzero(second & is_outer)]


def _open(sides: Sides, cut: Array) -> None:
    """Give the cells around each vertex of the sides `cut` a copy of it for each group that the cut separates."""
    cells, corner_count = sides.cells, sides.cells.shape[1]
    is_split = np.bincount(sides.vertices(cut).ravel(), minlength=len(sides.points)) > 0
    is_joined = (sides.twins >= 0) & is_split[cells][:, sides.corners].any(axis=2).ravel()
    is_joined[cut] = False
    # The nodes of the graph are the cells' corners. A joined facet links the two corners at each of its vertices.
    links = []
    for chosen in (np.flatnonzero(is_joined), sides.twins[is_joined]):
        corners = (chosen // sides.per_cell * corner_count)[:, None] + sides.corners[chosen % sides.per_cell]
        links.append(np.take_along_axis(corners, np.argsort(cells.ravel()[corners], axis=1), axis=1).ravel())
    corners = np.flatnonzero(is_split[cells])
    groups = components(cells.size, np.column_stack(links))[1][corners]
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    copies = cells.ravel()[corners[first]]  # the vertex of each group; the first group at a vertex keeps it
    is_new = np.ones(len(copies), bool)
    is_new[np.unique(copies, return_index=True)[1]] = False
    numbers = np.where(is_new, len(sides.points) + np.cumsum(is_new) - 1, copies)
    sides.points, sides.cells = np.vstack([sides.points, sides.points[copies[is_new]]]), cells.copy()
    sides.cells.ravel()[corners] = numbers[groups]
    vertices, of_twins = (np.sort(sides.vertices(chosen), axis=1) for chosen in (cut, sides.twins[cut]))
    sides.twins[cut[(vertices != of_twins).any(axis=1)]] = -1


def _opened(mesh: CleanMesh, sides: Sides, split: Split, pair: list[Array]) -> list[Array]:
    """Return an interface's candidates without the facets that are still joined, and with consistent sides.

    A facet stays joined if each of its vertices is on the interface's edge within the mesh.
    """
    if (is_closed := sides.twins[pair[0]] >= 0).any():
        sizes = sides.sizes(pair[0])
        if is_closed.all():
            raise InputError("its cells are too large: all its vertices lie on its edge, where the parts are joined")
        if (share := sizes[is_closed].sum() / sizes.sum()) > MOST_CLOSED:
            mesh.warnings.append(
                f"{share:.0%} of the contact {split.name!r} stays joined, since all the vertices of those facets lie "
                "on its edge. Use smaller cells"
            )
        pair = [part[~is_closed] for part in pair]
    return pair if split.between is not None else _by_sheet(sides, np.array(pair))


def _by_sheet(sides: Sides, pair: Array) -> list[Array]:
    """Sort twins so that the first of each lies on the same sheet of an opened surface as its neighbours' first."""
    count, vertices = pair.shape[1], sides.vertices(pair.ravel())
    width = vertices.shape[1]
    ridges = vertices[:, :, None] if width < 3 else np.stack([vertices, np.roll(vertices, 1, axis=1)], axis=2)
    numbers = distinct_rows(ridges.reshape(-1, ridges.shape[2]))[1].reshape(2 * count, width)
    is_tip = np.zeros(numbers.max() + 1, bool)  # the two sheets meet at the surface's edge within the mesh
    is_tip[numbers[:count][(numbers[:count, :, None] == numbers[count:, None]).any(axis=2)]] = True
    owners, position = np.nonzero(~is_tip[numbers])
    edges = np.column_stack([owners, 2 * count + numbers[owners, position]])
    sheets = components(2 * count + len(is_tip), edges)[1][: 2 * count]
    facets, owners = sides.facets(pair.ravel())
    # The first sheet is the one from which the coordinates grow, on the whole.
    towards = np.bincount(owners, facets.normals @ DIRECTION[: sides.points.shape[1]]) * sides.sizes(pair.ravel())
    scores = np.bincount(sheets, towards)[sheets].reshape(2, count)
    return list(np.where(scores[0] >= scores[1], pair, pair[::-1]))


def _add(mesh: CleanMesh, sides: Sides, interface: Interface, pair: list[Array], covered: Array) -> None:
    """Tag the sides in `pair` that touch, record their interface, and add to each side's `covered` fraction."""
    (first, first_owners), (second, second_owners) = map(sides.facets, pair)
    if not len(pieces := overlaps(first, second, interface.gap)):
        raise InputError("the two regions do not touch")
    numbers = COVERED + 1 + 2 * len(mesh.interfaces), COVERED + 2 + 2 * len(mesh.interfaces)
    for surface, (chosen, owners) in enumerate(zip(pair, (first_owners, second_owners))):
        fractions = np.bincount(owners, pieces.covered(surface, len(owners))) / sides.sizes(chosen)
        covered[chosen] += fractions
        mesh.facet_tags[numbers[surface]] = sides.vertices(chosen[fractions > 0])
    mesh.interfaces.append(replace(interface, tags=numbers, gap=float(pieces.gaps.max())))
    if covered[np.append(*pair)].max() > MOST_COVERED:
        others = ", ".join(repr(other.name) for other in mesh.interfaces[:-1])
        raise InputError(f"lies where another contact does, one of {others}. To change a deck's, name it in `on`")
