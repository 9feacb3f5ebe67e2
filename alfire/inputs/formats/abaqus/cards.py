"""Parse an Abaqus input file into cards: a keyword line with its options, and the data rows below it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from alfire.inputs.text import decode, require_file
from alfire.support.errors import InputError
from alfire.support.parallel import Array

NUMBER_LIMIT = 2**31  # node and element numbers are below this, in both Abaqus and CalculiX
MAX_INCLUDE_DEPTH = 20  # a longer chain of included files is taken for a cycle
# The cards whose INPUT= file is read. The file of any other card holds loads or results, and is not opened.
MESH_KEYWORDS = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"}


@dataclass
class Card:
    """A keyword line and its data rows.

    Attributes:
        keyword: the keyword in upper case, without the star and spaces.
        options: the value of each option, by its name in upper case.
        rows: the fields of each data row.
    """

    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)

    def option(self, name: str) -> str:
        """Return the value of a required option, or raise an InputError."""
        if not self.options.get(name):
            raise InputError(f"has a *{self.keyword} without {name}=")
        return self.options[name]


def read_cards(path: Path, notices: list[str]) -> list[Card]:
    """Return the cards of an input file and of the files that it includes."""
    cards = [Card("", {})]
    _append_cards(path, cards, notices, [])
    for card in (card for card in cards if "GENERATE" in card.options):
        _check_ranges(card)
    return cards


def _append_cards(path: Path, cards: list[Card], notices: list[str], ancestors: list[Path]) -> None:
    """Append a file's cards and rows to `cards`. `ancestors` holds the files that include it, outermost first."""
    require_file(path)
    if path.resolve() in ancestors or len(ancestors) > MAX_INCLUDE_DEPTH:
        raise InputError("includes itself")
    for line in _logical_lines(path):
        if line[0] != "*":
            cards[-1].rows.append(_split_fields(line.rstrip(", \t")))
            continue
        keyword, *options = _split_fields(line[1:], keep_quotes=True)
        pairs = (option.partition("=") for option in options)
        card = Card(
            "".join(keyword.split()).upper(), {k.replace(" ", "").upper(): v.strip().strip('"') for k, _, v in pairs}
        )
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.options.get("INPUT") and card.keyword in (*MESH_KEYWORDS, "INCLUDE"):
            included = _resolve_include(path, card.options["INPUT"], ancestors)
            if not included.is_file() and card.keyword == "INCLUDE" and _holds_no_mesh(cards):
                notices.append(
                    f"{included.name}, which it includes for loads or the like, is not there, and was passed over"
                )
            else:
                _append_cards(included, cards, notices, [*ancestors, path.resolve()])


def _logical_lines(path: Path) -> Iterator[str]:
    """Yield the lines that are not comments, joining a keyword line whose options continue after a comma."""
    pending = ""
    for line in map(str.strip, decode(path.read_bytes()).split("\n")):
        if not line or line.startswith("**"):
            continue
        if pending.startswith("*") and pending.endswith(",") and line[0] != "*" and _is_option(line):
            pending += line
            continue
        yield from [pending] if pending else []
        pending = line
    yield from [pending] if pending else []


def _is_option(line: str) -> bool:
    return "=" in line or line.strip(", ").upper() in ("GENERATE", "INTERNAL", "UNSORTED")


def _split_fields(line: str, *, keep_quotes: bool = False) -> list[str]:
    """Split a line at the commas outside quotes."""
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    # A name in quotes may hold commas, wherever in its word it begins.
    parts = line.split('"')
    words = '"'.join(part.replace(",", "\0") if n % 2 else part for n, part in enumerate(parts)).split(",")
    return [word.replace("\0", ",").replace('"', '"' * keep_quotes).strip() for word in words]


def _resolve_include(path: Path, name: str, ancestors: list[Path]) -> Path:
    """Return the path of an included file, relative to the including file or else to the outermost one.

    Failing both, a file beside the including one is matched without regard to case, as on Windows.
    """
    name = name.replace("\\", "/")
    candidates = [folder / name for folder in (path.parent, *(first.parent for first in ancestors[:1]))]
    any_case = (other for other in path.parent.iterdir() if other.name.lower() == Path(name).name.lower())
    return next((place for place in candidates if place.is_file()), None) or next(any_case, candidates[0])


def _holds_no_mesh(cards: list[Card]) -> bool:
    """Return whether a file that is included after `cards` can be assumed to hold no mesh data.

    That is so after a *STEP, and if the file supplies the rows of a card that does not define the mesh.
    """
    awaits_rows = not cards[-1].rows and cards[-1].keyword not in (
        *MESH_KEYWORDS,
        "",
        "HEADING",
        "PART",
        "INSTANCE",
        "ASSEMBLY",
    )
    return any(card.keyword == "STEP" for card in cards) or (awaits_rows and not cards[-1].keyword.startswith("END"))


def reals(rows: list[list[str]], width: int) -> Array:
    """Return the first `width` numbers of each row as an array. A missing one is 0, and D may stand for E (Fortran)."""
    words = [[word or "0" for word in (row + [""] * width)[:width]] for row in rows]
    try:
        return np.array(words, float).reshape(-1, width)
    except ValueError:
        return np.array([[word.upper().replace("D", "E") for word in row] for row in words], float).reshape(-1, width)


def _check_ranges(card: Card) -> None:
    """Raise an InputError if a set with the option GENERATE has a number that no node or element can have."""
    for word in (word for row in card.rows for word in row if word.isdecimal() and int(word) >= NUMBER_LIMIT):
        name = card.options.get(card.keyword, "")
        raise InputError(f"is damaged: the set '{name}' runs to {word}, which is no number of a node or an element")


def generated(known: Array, card: Card) -> Array:
    """Return the `known` numbers that lie in the ranges (first, last, step) of a set with the option GENERATE.

    A range may include undefined numbers, and may be far longer than the mesh.
    """
    ranges = reals(card.rows, 3)
    members = [known[(known >= a) & (known <= b) & ((known - a) % (step or 1) == 0)] for a, b, step in ranges]
    return np.concatenate([known[:0], *members])
