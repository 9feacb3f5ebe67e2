"""Read which surfaces of an Abaqus input file are tied, or in contact with a gap conductance."""

import math
from collections.abc import Iterator

from alfire.inputs.formats.abaqus.cards import Card, reals
from alfire.inputs.formats.raw import RawMesh, Tie

NOT_APPLIED = ("MPC", "EQUATION", "CONTACT", "GAPRADIATION")
CONDUCTANCES = {"GAPCONDUCTANCE": "GAP CONDUCTANCE", "GAPELECTRICALCONDUCTANCE": "GAP ELECTRICAL CONDUCTANCE"}


def read_ties(cards: list[Card], raw: RawMesh) -> None:
    """Add the ties and contact pairs among `cards` to a mesh that has its tags, and a notice for each that is left."""
    spellings = [*(name for names in raw.names.values() for name in names), *raw.aliases]
    names = {name.upper(): name for name in [*spellings, *(node_set.name for node_set in raw.node_sets)]}
    for name, keyword, pair, conductance in _pairs(cards, raw.notices):
        first, second = (names.get(word.upper().removeprefix("ASSEMBLY.")) for word in (pair + [""])[:2])
        if first is None or second is None:
            raw.notices.append(f"its {keyword} {name} was not applied, since it does not name two surfaces of the mesh")
        elif {first, second} not in (set(tie.surfaces) for tie in raw.ties):  # a pair may be listed in both orders
            count = sum(tie.name.partition(" #")[0] == name for tie in raw.ties)
            raw.ties.append(Tie(name + f" #{count + 1}" * bool(count), keyword, (first, second), conductance))
    if ignored := sorted({card.keyword for card in cards}.intersection(NOT_APPLIED)):
        raw.notices.append(f"its constraints (*{', *'.join(ignored)}) were not applied")


def _pairs(cards: list[Card], notices: list[str]) -> Iterator[tuple[str, str, list[str], float]]:
    """Yield the name, the keyword, the surfaces and the conductance of each pair of surfaces that conducts."""
    conductances = _conductances(cards, notices)
    for card in cards:
        if card.keyword == "TIE":
            yield from ((card.options.get("NAME", "tie"), "*TIE", row, math.inf) for row in card.rows)
        elif card.keyword == "CONTACTPAIR":
            name = card.options.get("INTERACTION", "")
            if name.upper() in conductances:
                yield from ((name, "*CONTACT PAIR", row, conductances[name.upper()]) for row in card.rows)
            else:
                notices.append(f"its *CONTACT PAIR {name} has no *GAP CONDUCTANCE, so nothing flows across it")


def _conductances(cards: list[Card], notices: list[str]) -> dict[str, float]:
    """Return each surface interaction's conductance, by its name in upper case. That of the first row counts."""
    conductances, name = {}, ""
    for card in cards:
        if card.keyword == "SURFACEINTERACTION":
            name = card.option("NAME")
        elif card.keyword in CONDUCTANCES and card.rows and name.upper() not in conductances:
            conductances[name.upper()] = first = float(reals(card.rows, 1)[0, 0])
            notices.append(
                f"{name} has the conductance {first:g}, the first value of its *{CONDUCTANCES[card.keyword]}, whose "
                f"unit is not converted. For another, give a [[contact]] with on = {name!r}"
            )
    return conductances
