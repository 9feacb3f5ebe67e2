"""Read the mesh in an Abaqus or CalculiX input file: parts and their instances, element sets, node sets, surfaces."""

from pathlib import Path

from alfire.inputs.formats.abaqus.cards import Card, read_cards
from alfire.inputs.formats.abaqus.generators import expand_generators
from alfire.inputs.formats.abaqus.model import AbaqusModel
from alfire.inputs.formats.abaqus.ties import read_ties
from alfire.inputs.formats.raw import RawMesh
from alfire.support.errors import InputError


def read(path: Path) -> RawMesh:
    """Return the mesh of all instances, with sets and surfaces as named tags. Without instances, use each part once."""
    model = AbaqusModel()
    parts: dict[str, list[Card]] = {}
    top_level: list[Card] = []
    instances: list[tuple[Card, list[Card]]] = []
    current = top_level
    for card in (cards := read_cards(path, model.raw.notices)):
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = []
        elif card.keyword == "INSTANCE":
            if card.option("PART").upper() not in parts:
                raise InputError(f"has an instance of the part {card.option('PART')}, which it has not defined before")
            instances.append((card, current := list(parts[card.option("PART").upper()])))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = top_level
        else:
            current.append(card)
    if not instances:
        instances = [(Card("INSTANCE", {"NAME": name, "PART": name}), part_cards) for name, part_cards in parts.items()]
    for instance, part_cards in instances:
        model.place(instance.option("NAME"), instance.option("PART"), expand_generators(part_cards), instance.rows)
    model.place("", "", expand_generators(top_level), [])
    read_ties(cards, raw := model.finished())
    return raw
