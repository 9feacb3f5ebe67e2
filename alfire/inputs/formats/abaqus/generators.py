"""Expand the Abaqus cards that generate nodes and elements, or use local coordinates, into explicit lists."""

from collections.abc import Callable

import numpy as np

from alfire.inputs.formats.abaqus.cards import Card, generated, reals
from alfire.inputs.formats.abaqus.elements import ElementType
from alfire.support.errors import InputError
from alfire.support.parallel import Array

GENERATOR_KEYWORDS = {"NGEN", "NFILL", "ELGEN", "SYSTEM"}
UNSUPPORTED = {"NCOPY", "NMAP", "ELCOPY"}
MAX_GENERATED = 2_000_000  # the most nodes or elements from one data row; files written by hand have far fewer
ADVICE = "export it with all nodes and elements listed"


def expand_generators(cards: list[Card]) -> list[Card]:
    """Return the cards of one part, with *NODE and *ELEMENT cards in place of *NGEN, *NFILL and *ELGEN.

    All nodes of the result are in the part's Cartesian coordinates.
    """
    for card in cards:
        if card.keyword in UNSUPPORTED or {"TWOSTEP", "SINGULAR"} & set(card.options) and card.keyword == "NFILL":
            raise InputError(
                f"uses *{card.keyword} to make or move nodes or elements in a way that is not supported; {ADVICE}"
            )
    if not any(
        card.keyword in GENERATOR_KEYWORDS or (card.keyword == "NODE" and _coordinate_system(card) != "R")
        for card in cards
    ):
        return cards
    expander = CardExpander()
    return [expanded for card in cards for expanded in expander.expand(card)]


def _coordinate_system(card: Card) -> str:
    """Return a card's coordinate system: "R" (rectangular), "C" (cylindrical) or "S" (spherical)."""
    return card.options.get("SYSTEM", "R").upper()[:1]


def _checked_count(count: float) -> int:
    if not 0 < count <= MAX_GENERATED:
        raise InputError(f"has a rule that would make {count:g} nodes or elements; {ADVICE}")
    return int(count)


def _unit_vector(vector: Array) -> Array:
    if not np.linalg.norm(vector) > 0:
        raise InputError("has a *SYSTEM or an arc whose points give no direction")
    return vector / np.linalg.norm(vector)


class CardExpander:
    """Expands the cards of one part in order, keeping what earlier cards have defined.

    Attributes:
        nodes: the coordinates of each node, by its number in the file.
        elements: the type's name and the node numbers of each element, by its number.
        sets: the node numbers of each node set, by its name in upper case.
        origin: the origin of the current *SYSTEM.
        axes: the axes of the current *SYSTEM, as rows.
    """

    def __init__(self) -> None:
        self.nodes: dict[int, Array] = {}
        self.elements: dict[int, tuple[str, Array]] = {}
        self.sets: dict[str, list[int]] = {}
        self.origin, self.axes = np.zeros(3), np.eye(3)

    def expand(self, card: Card) -> list[Card]:
        """Record what a card defines, and return the explicit cards that replace it."""
        node_generators: dict[str, Callable[[Card], dict[int, Array]]] = {
            "NODE": self._listed_nodes,
            "NGEN": self._generate_nodes,
            "NFILL": self._fill_nodes,
        }
        if card.keyword in node_generators:
            new_nodes = node_generators[card.keyword](card)
            self.sets.setdefault(card.options.get("NSET", "").upper(), []).extend(new_nodes)
            rows = [[str(number), *map(repr, point.tolist())] for number, point in new_nodes.items()]
            return [Card("NODE", {"NSET": card.options.get("NSET", "")}, rows)]
        if card.keyword == "ELGEN":
            return [self._generate_elements(card, row) for row in reals(card.rows, 10).astype(int)]
        if card.keyword == "SYSTEM":
            self._set_system(card)
        elif card.keyword == "NSET":
            self.sets.setdefault(card.option("NSET").upper(), []).extend(self._members(card))
        elif card.keyword == "ELEMENT" and (kind := ElementType.of(card)).kind is not None:
            self.elements |= {int(record[0]): (kind.name, record[1:]) for record in kind.records(card)}
        return [card]

    def _node(self, number: float) -> Array:
        if int(number) not in self.nodes:
            raise InputError(f"has a rule that starts from the node {int(number)}, which it has not defined before")
        return self.nodes[int(number)]

    def _to_global(self, card: Card, points: Array) -> Array:
        """Return points in the part's axes, given in the card's system (angles in degrees) within the last *SYSTEM."""
        radius, (azimuth, elevation) = points[..., 0], np.radians(np.moveaxis(points[..., 1:], -1, 0))
        if _coordinate_system(card) == "C":
            points = np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), points[..., 2]], axis=-1)
        elif _coordinate_system(card) == "S":
            points = np.stack(
                [np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], axis=-1
            )
            points = points * radius[..., None]
        return self.origin + points @ self.axes

    def _set_system(self, card: Card) -> None:
        """Apply a *SYSTEM card: the origin, a point on the new x axis, and a point in the new x-y plane.

        Without the third point, the z axis keeps its direction. A card without rows restores the part's own axes.
        """
        self.origin, self.axes = np.zeros(3), np.eye(3)
        if card.rows:
            self.origin, on_x_axis = reals(card.rows[:1], 6).reshape(2, 3)
        if card.rows and len(card.rows[0]) > 3:
            x = _unit_vector((on_x_axis - self.origin) * [1, 1, len(card.rows) > 1])
            z = _unit_vector(np.cross(x, reals(card.rows[1:], 3)[0] - self.origin)) if card.rows[1:] else np.eye(3)[2]
            self.axes = np.array([x, np.cross(z, x), z])

    def _listed_nodes(self, card: Card) -> dict[int, Array]:
        """Record and return the nodes of a *NODE card."""
        table = reals(card.rows, 4)
        self.nodes |= (new_nodes := dict(zip(table[:, 0].astype(int).tolist(), self._to_global(card, table[:, 1:]))))
        return new_nodes

    def _members(self, card: Card) -> list[int]:
        """Return the node numbers of an *NSET card."""
        if "GENERATE" in card.options:
            return generated(np.array(sorted(self.nodes), int), card).tolist()
        words = [word for row in card.rows for word in row if word]
        return [n for word in words for n in ([int(word)] if word.isdecimal() else self.sets.get(word.upper(), []))]

    def _generate_nodes(self, card: Card) -> dict[int, Array]:
        """Apply *NGEN: space nodes evenly on a line, on a parabola through a third point, or on an arc about it."""
        new_nodes: dict[int, Array] = {}
        shape = card.options.get("LINE", "L").upper()[:1]
        for first, last, step, third, *rest in reals(card.rows, 10):
            start, end, count = self._node(first), self._node(last), _checked_count((last - first) / (step or 1))
            fraction = np.linspace(0, 1, count + 1)[:, None]
            third_point = self._node(third) if third else self._to_global(card, np.array(rest[:3]))
            points = start + fraction * (end - start)
            if shape == "P":
                points += 4 * fraction * (1 - fraction) * (third_point - (start + end) / 2)
            elif shape == "C":
                points = third_point + _arc(
                    start - third_point, end - third_point, np.array(rest[3:]) @ self.axes, fraction
                )
            new_nodes |= dict(zip(range(int(first), int(last) + int(step or 1), int(step or 1)), points))
            self.nodes |= new_nodes
        return new_nodes

    def _fill_nodes(self, card: Card) -> dict[int, Array]:
        """Apply *NFILL: generate nodes between two node sets. Each interval is the previous one divided by the bias."""
        new_nodes: dict[int, Array] = {}
        bias = float(card.options.get("BIAS") or 1)
        for row in card.rows:
            (count, step), (starts, ends) = (
                reals([row[2:]], 2)[0],
                (self.sets.get(name.upper(), []) for name in row[:2]),
            )
            if not starts or not ends:
                raise InputError(
                    f"fills in nodes between the sets {' and '.join(row[:2])}, and has not defined both before"
                )
            _checked_count(count * len(starts))
            distances = np.append(0, np.cumsum(bias ** -np.arange(count)))[:, None]
            for first, last in zip(sorted(set(starts)), sorted(set(ends))):
                points = self._node(first) + distances / distances[-1] * (self._node(last) - self._node(first))
                new_nodes |= dict(zip((first + int(step or 1) * np.arange(len(points))).tolist(), points))
            self.nodes |= new_nodes
        return new_nodes

    def _generate_elements(self, card: Card, row: Array) -> Card:
        """Apply one row of *ELGEN, and return the *ELEMENT card that lists its elements.

        `row` holds the master element and then, for each of three directions, the number of elements and the increments
        of the node numbers and the element numbers.
        """
        if int(row[0]) not in self.elements:
            raise InputError(f"has a rule that starts from the element {row[0]}, which it has not defined before")
        (name, nodes), rules = self.elements[int(row[0])], np.where(row[1:] == 0, 1, row[1:]).reshape(3, 3)
        _checked_count(np.prod(np.maximum(rules[:, 0], 0.0)))
        steps = np.stack(np.meshgrid(*map(np.arange, rules[:, 0])), axis=-1).reshape(-1, 3) @ rules[:, 1:]
        records = np.column_stack([row[0] + steps[:, 1], nodes + steps[:, :1]])
        self.elements |= {int(record[0]): (name, record[1:]) for record in records}
        return Card("ELEMENT", {"TYPE": name, "ELSET": card.options.get("ELSET", "")}, records.astype(str).tolist())


def _arc(start: Array, end: Array, normal: Array, fraction: Array) -> Array:
    """Return the points at each `fraction` of the arc about the origin from `start` to `end`.

    The arc runs anticlockwise about `normal`, or the shorter way if that is zero.
    """
    normal = _unit_vector(normal if normal.any() else np.cross(start, end))
    angle = np.arctan2(np.cross(start, end) @ normal, start @ end) % (2 * np.pi) or 2 * np.pi
    radius = np.linalg.norm(start) + fraction * (np.linalg.norm(end) - np.linalg.norm(start))
    return radius * (
        np.cos(fraction * angle) * _unit_vector(start)
        + np.sin(fraction * angle) * np.cross(normal, _unit_vector(start))
    )
