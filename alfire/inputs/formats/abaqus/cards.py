"""An input file as cards: a keyword with its options, and the rows of data below it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from alfire.inputs.text import decode, require_file
from alfire.support.errors import InputError
from alfire.support.parallel import Array

GREATEST = 2**31  # no node or element has such a number, in either program
DEEPEST = 20  # files that include files; more is a circle
# These may take their rows from a file. That of any other card holds loads or results, and is not opened.
OF_THE_MESH = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"}


@dataclass
class Card:
    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise InputError(f"has a *{self.keyword} without {name}=")
        return self.options[name]


def read_cards(path: Path, notices: list[str]) -> list[Card]:
    cards = [Card("", {})]
    _read(path, cards, notices, [])
    for card in (card for card in cards if "GENERATE" in card.options):
        _check_ranges(card)
    return cards


def _read(path: Path, cards: list[Card], notices: list[str], within: list[Path]) -> None:
    require_file(path)
    if path.resolve() in within or len(within) > DEEPEST:
        raise InputError("includes itself")
    for line in _lines(path):
        if line[0] != "*":
            cards[-1].rows.append(_words(line.rstrip(", \t")))
            continue
        keyword, *options = _words(line[1:], keep_quotes=True)
        pairs = (option.partition("=") for option in options)
        card = Card(
            "".join(keyword.split()).upper(), {k.replace(" ", "").upper(): v.strip().strip('"') for k, _, v in pairs}
        )
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.options.get("INPUT") and card.keyword in (*OF_THE_MESH, "INCLUDE"):
            other = _beside(path, card.options["INPUT"], within)
            if not other.is_file() and card.keyword == "INCLUDE" and _holds_no_mesh(cards):
                notices.append(
                    f"{other.name}, which it includes for loads or the like, is not there, and was passed over"
                )
            else:
                _read(other, cards, notices, [*within, path.resolve()])


def _lines(path: Path) -> Iterator[str]:
    """Without comments. A keyword's options may go on after a comma."""
    held = ""
    for line in map(str.strip, decode(path.read_bytes()).split("\n")):
        if not line or line.startswith("**"):
            continue
        if held.startswith("*") and held.endswith(",") and line[0] != "*" and _is_option(line):
            held += line
            continue
        yield from [held] if held else []
        held = line
    yield from [held] if held else []


def _is_option(line: str) -> bool:
    return "=" in line or line.strip(", ").upper() in ("GENERATE", "INTERNAL", "UNSORTED")


def _words(line: str, *, keep_quotes: bool = False) -> list[str]:
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    # A name in quotes may hold commas, wherever in its word it begins.
    parts = line.split('"')
    words = '"'.join(part.replace(",", "\0") if n % 2 else part for n, part in enumerate(parts)).split(",")
    return [word.replace("\0", ",").replace('"', '"' * keep_quotes).strip() for word in words]


def _beside(path: Path, name: str, within: list[Path]) -> Path:
    """A path counts from the including file, or from the first one. Windows ignores its case."""
    name = name.replace("\\", "/")
    places = [folder / name for folder in (path.parent, *(first.parent for first in within[:1]))]
    alike = (other for other in path.parent.iterdir() if other.name.lower() == Path(name).name.lower())
    return next((place for place in places if place.is_file()), None) or next(alike, places[0])


def _holds_no_mesh(cards: list[Card]) -> bool:
    """Of a file that is included next: if it is in a step, or gives the rows of a card that is none of the mesh's."""
    awaited = not cards[-1].rows and cards[-1].keyword not in (
        *OF_THE_MESH,
        "",
        "HEADING",
        "PART",
        "INSTANCE",
        "ASSEMBLY",
    )
    return any(card.keyword == "STEP" for card in cards) or (awaited and not cards[-1].keyword.startswith("END"))


def reals(rows: list[list[str]], width: int) -> Array:
    """The first numbers of each row. A missing one is 0, and Fortran may write D for E."""
    words = [[word or "0" for word in (row + [""] * width)[:width]] for row in rows]
    try:
        return np.array(words, float).reshape(-1, width)
    except ValueError:
        return np.array([[word.upper().replace("D", "E") for word in row] for row in words], float).reshape(-1, width)


def _check_ranges(card: Card) -> None:
    """Of a set that is stated with GENERATE."""
    for word in (word for row in card.rows for word in row if word.isdecimal() and int(word) >= GREATEST):
        name = card.options.get(card.keyword, "")
        raise InputError(f"is damaged: the set '{name}' runs to {word}, which is no number of a node or an element")


def generated(known: Array, card: Card) -> Array:
    """The `known` numbers that lie in a set's ranges. A range may have gaps, and may be far longer than the mesh."""
    ranges = reals(card.rows, 3)
    found = [known[(known >= a) & (known <= b) & ((known - a) % (step or 1) == 0)] for a, b, step in ranges]
    return np.concatenate([known[:0], *found])
