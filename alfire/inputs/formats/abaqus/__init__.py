"""The mesh in an input file of Abaqus or CalculiX: parts and their instances, element sets, node sets, surfaces."""

from pathlib import Path

from alfire.inputs.formats.abaqus.cards import Card, read_cards
from alfire.inputs.formats.abaqus.generators import written_out
from alfire.inputs.formats.abaqus.model import AbaqusModel
from alfire.inputs.formats.raw import RawMesh
from alfire.support.errors import InputError

CONSTRAINTS = {"TIE", "MPC", "EQUATION", "CONTACTPAIR"}


def read(path: Path) -> RawMesh:
    model = AbaqusModel()
    parts: dict[str, list[Card]] = {}
    outside: list[Card] = []
    instances: list[tuple[Card, list[Card]]] = []
    current = outside
    for card in (cards := read_cards(path, model.raw.notices)):
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = []
        elif card.keyword == "INSTANCE":
            if card.option("PART").upper() not in parts:
                raise InputError(f"has an instance of the part {card.option('PART')}, which it has not defined before")
            instances.append((card, current := list(parts[card.option("PART").upper()])))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    if not instances:
        instances = [(Card("INSTANCE", {"NAME": name, "PART": name}), own) for name, own in parts.items()]
    for instance, own in instances:
        model.place(instance.option("NAME"), instance.option("PART"), written_out(own), instance.rows)
    model.place("", "", written_out(outside), [])
    if ignored := sorted({card.keyword for card in cards} & CONSTRAINTS):
        model.raw.notices.append(f"its constraints (*{', *'.join(ignored)}) were not applied")
    return model.finished()
