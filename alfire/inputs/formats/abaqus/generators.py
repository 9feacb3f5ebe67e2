"""Writes out the nodes and elements that a deck makes by rule, or states in coordinates of its own."""

from collections.abc import Callable

import numpy as np

from alfire.inputs.formats.abaqus.cards import Card, generated, reals
from alfire.inputs.formats.abaqus.elements import ElementType
from alfire.support.errors import InputError
from alfire.support.parallel import Array

RULES = {"NGEN", "NFILL", "ELGEN", "SYSTEM"}
UNSUPPORTED = {"NCOPY", "NMAP", "ELCOPY"}
MOST_MADE = 2_000_000  # nodes or elements by one row. Decks that are written by hand have far fewer.
OTHERWISE = "export it with all nodes and elements listed"


def written_out(cards: list[Card]) -> list[Card]:
    """The cards of one part, with *NODE and *ELEMENT in place of each rule."""
    for card in cards:
        if card.keyword in UNSUPPORTED or {"TWOSTEP", "SINGULAR"} & set(card.options) and card.keyword == "NFILL":
            raise InputError(
                f"uses *{card.keyword} to make or move nodes or elements in a way that is not supported; {OTHERWISE}"
            )
    if not any(card.keyword in RULES or (card.keyword == "NODE" and _system(card) != "R") for card in cards):
        return cards
    deck = Deck()
    return [made for card in cards for made in deck.take(card)]


def _system(card: Card) -> str:
    return card.options.get("SYSTEM", "R").upper()[:1]


def _count(count: float) -> int:
    if not 0 < count <= MOST_MADE:
        raise InputError(f"has a rule that would make {count:g} nodes or elements; {OTHERWISE}")
    return int(count)


def _unit(vector: Array) -> Array:
    if not np.linalg.norm(vector) > 0:
        raise InputError("has a *SYSTEM or an arc whose points give no direction")
    return vector / np.linalg.norm(vector)


class Deck:
    """What has been defined so far, by its own numbers."""

    def __init__(self) -> None:
        self.nodes: dict[int, Array] = {}
        self.elements: dict[int, tuple[str, Array]] = {}
        self.sets: dict[str, list[int]] = {}
        self.origin, self.axes = np.zeros(3), np.eye(3)

    def take(self, card: Card) -> list[Card]:
        makers: dict[str, Callable[[Card], dict[int, Array]]] = {
            "NODE": self._listed,
            "NGEN": self._lines,
            "NFILL": self._fill,
        }
        if card.keyword in makers:
            made = makers[card.keyword](card)
            self.sets.setdefault(card.options.get("NSET", "").upper(), []).extend(made)
            rows = [[str(number), *map(repr, point.tolist())] for number, point in made.items()]
            return [Card("NODE", {"NSET": card.options.get("NSET", "")}, rows)]
        if card.keyword == "ELGEN":
            return [self._elements(card, row) for row in reals(card.rows, 10).astype(int)]
        if card.keyword == "SYSTEM":
            self._turn(card)
        elif card.keyword == "NSET":
            self.sets.setdefault(card.option("NSET").upper(), []).extend(self._members(card))
        elif card.keyword == "ELEMENT" and (kind := ElementType.of(card)).kind is not None:
            self.elements |= {int(record[0]): (kind.name, record[1:]) for record in kind.records(card)}
        return [card]

    def _node(self, number: float) -> Array:
        if int(number) not in self.nodes:
            raise InputError(f"has a rule that starts from the node {int(number)}, which it has not defined before")
        return self.nodes[int(number)]

    def _global(self, card: Card, points: Array) -> Array:
        """From the card's cylindrical or spherical coordinates, in degrees, and from the axes of the last *SYSTEM."""
        radius, (turn, tilt) = points[..., 0], np.radians(np.moveaxis(points[..., 1:], -1, 0))
        if _system(card) == "C":
            points = np.stack([radius * np.cos(turn), radius * np.sin(turn), points[..., 2]], axis=-1)
        elif _system(card) == "S":
            points = np.stack([np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)], axis=-1)
            points = points * radius[..., None]
        return self.origin + points @ self.axes

    def _turn(self, card: Card) -> None:
        """The origin, a point on the new x axis, and one in the new x-y plane. Without that, z stays."""
        self.origin, self.axes = np.zeros(3), np.eye(3)
        if card.rows:
            self.origin, along = reals(card.rows[:1], 6).reshape(2, 3)
        if card.rows and len(card.rows[0]) > 3:
            x = _unit((along - self.origin) * [1, 1, len(card.rows) > 1])
            z = _unit(np.cross(x, reals(card.rows[1:], 3)[0] - self.origin)) if card.rows[1:] else np.eye(3)[2]
            self.axes = np.array([x, np.cross(z, x), z])

    def _listed(self, card: Card) -> dict[int, Array]:
        table = reals(card.rows, 4)
        self.nodes |= (made := dict(zip(table[:, 0].astype(int).tolist(), self._global(card, table[:, 1:]))))
        return made

    def _members(self, card: Card) -> list[int]:
        if "GENERATE" in card.options:
            return generated(np.array(sorted(self.nodes), int), card).tolist()
        words = [word for row in card.rows for word in row if word]
        return [n for word in words for n in ([int(word)] if word.isdecimal() else self.sets.get(word.upper(), []))]

    def _lines(self, card: Card) -> dict[int, Array]:
        """Evenly between two nodes: along a line, a parabola through a third point, or an arc around it."""
        made: dict[int, Array] = {}
        shape = card.options.get("LINE", "L").upper()[:1]
        for first, last, step, third, *rest in reals(card.rows, 10):
            start, end, count = self._node(first), self._node(last), _count((last - first) / (step or 1))
            share = np.linspace(0, 1, count + 1)[:, None]
            extra = self._node(third) if third else self._global(card, np.array(rest[:3]))
            points = start + share * (end - start)
            if shape == "P":
                points += 4 * share * (1 - share) * (extra - (start + end) / 2)
            elif shape == "C":
                points = extra + _arc(start - extra, end - extra, np.array(rest[3:]) @ self.axes, share)
            made |= dict(zip(range(int(first), int(last) + int(step or 1), int(step or 1)), points))
            self.nodes |= made
        return made

    def _fill(self, card: Card) -> dict[int, Array]:
        """Between the nodes of two sets. Each interval is the one before over the bias."""
        made: dict[int, Array] = {}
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
            _count(count * len(starts))
            shares = np.append(0, np.cumsum(bias ** -np.arange(count)))[:, None]
            for first, last in zip(sorted(set(starts)), sorted(set(ends))):
                points = self._node(first) + shares / shares[-1] * (self._node(last) - self._node(first))
                made |= dict(zip((first + int(step or 1) * np.arange(len(points))).tolist(), points))
            self.nodes |= made
        return made

    def _elements(self, card: Card, row: Array) -> Card:
        """A master element, and for rows, columns and layers: how many, and the steps of the nodes and the numbers."""
        if int(row[0]) not in self.elements:
            raise InputError(f"has a rule that starts from the element {row[0]}, which it has not defined before")
        (name, nodes), rules = self.elements[int(row[0])], np.where(row[1:] == 0, 1, row[1:]).reshape(3, 3)
        _count(np.prod(np.maximum(rules[:, 0], 0.0)))
        steps = np.stack(np.meshgrid(*map(np.arange, rules[:, 0])), axis=-1).reshape(-1, 3) @ rules[:, 1:]
        records = np.column_stack([row[0] + steps[:, 1], nodes + steps[:, :1]])
        self.elements |= {int(record[0]): (name, record[1:]) for record in records}
        return Card("ELEMENT", {"TYPE": name, "ELSET": card.options.get("ELSET", "")}, records.astype(str).tolist())


def _arc(start: Array, end: Array, normal: Array, share: Array) -> Array:
    """Around 0, the shorter way unless a `normal` says otherwise."""
    normal = _unit(normal if normal.any() else np.cross(start, end))
    angle = np.arctan2(np.cross(start, end) @ normal, start @ end) % (2 * np.pi) or 2 * np.pi
    radius = np.linalg.norm(start) + share * (np.linalg.norm(end) - np.linalg.norm(start))
    return radius * (np.cos(share * angle) * _unit(start) + np.sin(share * angle) * np.cross(normal, _unit(start)))
