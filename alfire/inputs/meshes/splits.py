"""Makes the interfaces of an undistributed mesh: finds the facets of each, and tags its two sides."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alfire.inputs.formats.raw import Tie
from alfire.inputs.meshes.cell_sides import CellSides, holds_near_corners
from alfire.inputs.meshes.opening import open_sides, sorted_by_sheet
from alfire.inputs.meshes.repair import CleanMesh
from alfire.mesh import tags
from alfire.mesh.interfaces import FULL_COVERAGE
from alfire.mesh.locator import Surface
from alfire.mesh.overlaps import ROUNDING, overlaps
from alfire.mesh.record import Interface
from alfire.support.errors import ErrorCollector, InputError, suggestion
from alfire.support.parallel import Array
from alfire.support.places import place_text

APART = "the two regions do not touch"
MAX_COVERED = 1.5  # a facet that is covered by more than this fraction lies on two interfaces
# The surfaces that a deck ties may be this fraction of a facet's radius apart, since solvers move their nodes so far.
TIED_GAP = 0.1


@dataclass(frozen=True)
class Split:
    """An interface that is to be made, by one of `between` and `on`.

    Attributes:
        key: how messages refer to it.
        name: its name.
        between: two regions, each given by cell tags or a condition; or the names of two surfaces.
        on: the tags of inner facets, or the name of an interface that the mesh file has.
        conductance: the one that a deck gives it, or None if the user asks for it.
        relative_gap: by how much the two sides may be apart, as a fraction of a typical facet's radius.
    """

    key: str
    name: str
    between: tuple[Any, Any] | None = None
    on: Any = None
    conductance: float | None = None
    relative_gap: float = 0.0

    @property
    def is_from_deck(self) -> bool:
        return self.conductance is not None


def with_decks_ties(splits: Sequence[Split], ties: list[Tie]) -> list[Split]:
    """Return the splits for a deck's ties, and then the others. One whose `on` names a tie takes that one's place."""
    from_deck = {
        tie.name: Split(f"the deck's {tie.keyword} {tie.name}", tie.name, tie.surfaces, None, tie.conductance, TIED_GAP)
        for tie in ties
    }
    others = []
    for split in splits:
        if isinstance(split.on, str) and split.on in from_deck:
            split = replace(from_deck.pop(split.on), key=split.key, name=split.name, conductance=None)
        others.append(split)
    return [*from_deck.values(), *others]


@contextmanager
def _record_failure(split: Split, mesh: CleanMesh, mistakes: ErrorCollector) -> Iterator[None]:
    """Record an InputError of the block. For a deck's tie it is only a warning, so that the deck can still be used."""
    if split.is_from_deck:
        failures = ErrorCollector()
        with failures.at(f"{split.key} was not applied"):
            yield
        mesh.warnings += failures.messages
    else:
        with mistakes.at(split.key):
            yield


def make_interfaces(mesh: CleanMesh, sides: CellSides, splits: list[Split]) -> None:
    """Add interfaces to a mesh, with the internal tags of their sides, and of the outer and the covered facets.

    Raises:
        InputError: with the key of each split that cannot be made.
    """
    mistakes, found = ErrorCollector(), list[tuple[Split, list[Array]]]()
    tagged = {tag: sides.with_vertices(rows) for tag, rows in mesh.facet_tags.items() if tag < tags.FIRST_INTERNAL}
    earlier = [(each, [sides.with_vertices(mesh.facet_tags[tag]) for tag in each.tags]) for each in mesh.interfaces]
    for split in splits:
        with _record_failure(split, mesh, mistakes):
            if split.name in [*(each.name for each in mesh.interfaces), *(other.name for other, _ in found)]:
                raise InputError(f"two contacts are named {split.name!r}")
            found.append((split, _candidates(mesh, sides, tagged, split)))
    mistakes.raise_any()
    if joined := [part for _, pair in found for part in pair if (sides.twins[part] >= 0).any()]:
        open_sides(sides, np.concatenate(joined))
    mesh.points, mesh.cells, mesh.interfaces = sides.points, sides.cells, []
    mesh.facet_tags = {tag: sides.vertices(chosen) for tag, chosen in tagged.items()}
    covered = np.zeros(len(sides.twins))
    for interface, pair in earlier:
        _add_interface(mesh, sides, interface, pair, covered)
    for split, pair in found:
        with _record_failure(split, mesh, mistakes):
            _add_interface(mesh, sides, *_open_interface(sides, split, pair), covered)
    mistakes.raise_any()
    if mesh.interfaces:
        mesh.facet_tags[tags.OUTER] = sides.vertices(sides.outer)
        mesh.facet_tags[tags.COVERED] = sides.vertices(np.flatnonzero(covered > FULL_COVERAGE))


def _labels(split: Split) -> tuple[str, str]:
    first, second = split.between or (None, None)
    if isinstance(first, str | int) and isinstance(second, str | int):
        first, second = (each if isinstance(each, str) else f"region {each}" for each in (first, second))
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


def _region_sides(mesh: CleanMesh, sides: CellSides, tagged: dict[int, Array], region: Any) -> Array:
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


def _candidates(mesh: CleanMesh, sides: CellSides, tagged: dict[int, Array], split: Split) -> list[Array]:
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


def _open_interface(sides: CellSides, split: Split, pair: list[Array]) -> tuple[Interface, list[Array]]:
    """Return a split's interface, as yet without tags, and those of its candidates `pair` that are not joined."""
    is_closed, sizes = sides.twins[pair[0]] >= 0, sides.sizes(pair[0])
    if not (len(pair[0]) and len(pair[1])):
        raise InputError(APART)
    if is_closed.all():
        raise InputError("its cells are too large: all its vertices lie on its edge, where the parts are joined")
    if is_closed.any():
        pair = [part[~is_closed] for part in pair]
    gap = split.relative_gap * np.median(sides.facets(np.append(*pair))[0].radii)
    interface = Interface(split.name, (0, 0), _labels(split), gap, split.conductance, sizes @ is_closed / sizes.sum())
    return interface, pair if split.between is not None else sorted_by_sheet(sides, np.array(pair))


def _add_interface(mesh: CleanMesh, sides: CellSides, interface: Interface, pair: list[Array], covered: Array) -> None:
    """Tag the sides in `pair` that touch, record their interface, and add to each side's `covered` fraction."""
    surfaces, owners = zip(*map(sides.facets, pair))
    if not len(found := overlaps(surfaces[0], surfaces[1], interface.gap)):
        corners = surfaces[1].corners.reshape(-1, sides.points.shape[1])
        distance = np.linalg.norm(Surface(surfaces[0].corners).nearest(corners)[0] - corners, axis=1).min()
        if distance > ROUNDING * np.ptp(sides.points):
            raise InputError(f"{APART}; they are about {distance:.2g} apart. Close that gap, or fill it with a body")
        raise InputError(f"{APART} along a face")
    if (typical_gap := np.median(found.gaps)) > interface.gap:  # or only the larger facets would bridge an even gap
        found = overlaps(surfaces[0], surfaces[1], typical_gap)
    fractions = [np.bincount(owners[n], found.covered(n, len(owners[n]))) / sides.sizes(pair[n]) for n in (0, 1)]
    if max((covered[chosen] + shares).max() for chosen, shares in zip(pair, fractions)) > MAX_COVERED:
        others = ", ".join(repr(other.name) for other in mesh.interfaces)
        raise InputError(f"lies where another contact does, one of {others}. To change a deck's, name it in `on`")
    first = tags.FIRST_SIDE + 2 * len(mesh.interfaces)
    for tag, chosen, shares in zip((first, first + 1), pair, fractions):
        covered[chosen] += shares
        mesh.facet_tags[tag] = sides.vertices(chosen[shares > 0])
    mesh.interfaces.append(replace(interface, tags=(first, first + 1), gap=float(found.gaps.max())))
