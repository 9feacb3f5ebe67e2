"""The ties and gap conductances of an Abaqus deck, and the property numbers of Nastran bulk data."""

import pytest
from helpers import write

import alfire
from alfire.mesh import tags

pytestmark = [pytest.mark.everywhere, pytest.mark.filterwarnings("ignore:.*Glue has the conductance 4")]


def part(name, count):
    """A unit square of `count` triangles' pairs, one above the other, with the surfaces Left and Right."""
    nodes = "".join(f"{2 * n + 1}, 0, {n / count}\n{2 * n + 2}, 1, {n / count}\n" for n in range(count + 1))
    lower = "".join(f"{n}, {2 * n - 1}, {2 * n}, {2 * n + 2}\n" for n in range(1, count + 1))
    upper = "".join(f"{count + n}, {2 * n - 1}, {2 * n + 2}, {2 * n + 1}\n" for n in range(1, count + 1))
    elements = f"*Element, type=DC2D3, elset=Lower\n{lower}*Element, type=DC2D3, elset=Upper\n{upper}"
    surfaces = "*Surface, name=Left\nUpper, S3\n*Surface, name=Right\nLower, S2\n"
    return f"*Part, name={name}\n*Node\n{nodes}{elements}{surfaces}*End Part\n"


DECK = f"""{part("Chip", 3)}{part("Sink", 4)}*Assembly, name=A
*Instance, name=Chip-1, part=Chip
*End Instance
*Instance, name=Sink-1, part=Sink
1, 0, 0
*End Instance
*End Assembly
"""
TIE = "*Tie, name=Glue\nSINK-1.LEFT, Chip-1.Right\n"
PAIR = """*Surface Interaction, name=Glue
*Gap Conductance
4., 0.
*Contact Pair, interaction=GLUE, type=SURFACE TO SURFACE
Sink-1.Left, Chip-1.Right
"""
PROBLEM = """
mesh.file = "parts.inp"
boundary = [{ on = "Chip-1.Left", neumann = 1 }, { on = "Sink-1.Right", dirichlet = 0 }]
"""


@pytest.mark.parametrize(
    ("cards", "entry", "resistance"),
    [
        (TIE, "", 0),
        (PAIR + "Chip-1.Right, Sink-1.Left\n", "", 0.25),
        (TIE, 'contact = [{ on = "Glue", resistance = 3 }]', 3),
        ("", 'contact = [{ between = ["Chip-1.Right", "Sink-1.Left"], conductance = 2 }]', 0.5),
    ],
)
def test_a_decks_parts_conduct_in_series(folder, cards, entry, resistance):
    write(folder / "parts.inp", DECK + cards)
    solution = alfire.simulate(alfire.read_problem(write(folder / "problem.toml", PROBLEM + entry)))
    assert solution.state_max == pytest.approx(2 + resistance) and not solution.warnings


def test_a_tie_that_cannot_be_applied_gets_a_warning(folder):
    write(folder / "parts.inp", DECK + TIE + "*Tie, name=Far\nSink-1.Right, Chip-1.Left\n")
    solution = alfire.simulate(alfire.read_problem(write(folder / "problem.toml", PROBLEM)))
    assert "the deck's *TIE Far was not applied: the two regions do not touch; they are about 2" in solution.warnings[0]


def test_a_contact_pair_without_a_conductance_is_left_with_a_notice(folder):
    notices = []
    alfire.read_mesh(
        write(folder / "parts.inp", DECK + PAIR.replace("*Gap Conductance", "*Friction")), notify=notices.append
    )
    assert "its *CONTACT PAIR GLUE has no *GAP CONDUCTANCE" in notices[0]


@pytest.mark.parametrize(
    "elements",
    [
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
        "$Elements\n3\n1 1 2 0 30 1 2\n2 2 2 0 10 1 2 3\n3 2 2 0 20 1 3 4\n$EndElements\n",
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 4 1 4\n2 10 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
        "$EndNodes\n$Elements\n3 3 1 3\n1 30 1 1\n1 1 2\n2 10 2 1\n2 1 2 3\n2 20 2 1\n3 1 3 4\n$EndElements\n",
    ],
    ids=["2.2", "4.1"],
)
def test_property_numbers_that_went_through_gmsh_are_tags(folder, elements):
    """Gmsh keeps Nastran's property numbers as its entities, and makes no physical groups."""
    mesh = alfire.read_mesh(write(folder / "part.msh", elements))
    assert (tags.describe(mesh, "cell"), tags.describe(mesh, "facet")) == ("10, 20", "30")
