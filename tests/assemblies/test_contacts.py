"""Contacts against exact solutions. `tests/pairs` and the random problems compare them with an independent model."""

import dataclasses

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD, long, order, peak, solve_text, write

import alfire
from alfire.discretisation.model import Model
from alfire.discretisation.space import Space
from alfire.inputs.formats.raw import RawMesh
from alfire.inputs.meshes.finishing import Edits, distribute
from alfire.inputs.meshes.repair import repair
from alfire.inputs.meshes.splits import Split
from alfire.mesh import tags
from alfire.mesh.elements import CELL_TYPES
from alfire.support.parallel import total
from scripts.stress.problems import lattice

pytestmark = pytest.mark.everywhere

ROD = """
body = [{ name = "base", box = [[0, 0.01]] }, { name = "sink", box = [[0.01, 0.013]] }]
face = [{ name = "left", near = 0 }, { name = "right", where = "x > 0.0129" }]
contact = [{ name = "grease", between = ["base", "sink"], conductance = 2e4 }]
equation.diffusion = { base = 180, sink = 390 }
boundary = [{ on = "left", film = 5000, ambient = 40 }]
device = [{ boundary = "right", lower = 0 }]
state.upper = 100
goal = [{ boundary = "right", maximise = "mean" }]
"""
HALVES = """
mesh = { shape = "interval", extent = [[0, 2]], resolution = 8 }
contact = [{ between = ["x < 1", "x > 1"], conductance = %s }]
"""


def blocks(left, right, *, bricks=False, height=1.0, splits=True, bend=0.0):
    """Two unit blocks side by side along x, with so many cells along each axis. The second may be less high.

    With `bend`, the inner vertices move along y, so that the facets at the contact are no parallelograms.
    """

    def make():
        raw = RawMesh(np.zeros((0, len(left))))
        for tag, counts in enumerate([left, right], 1):
            points, cells = lattice(counts, bricks)
            points = points + (tag - 1) * np.eye(len(left))[0]
            points[:, -1] *= height if tag == 2 else 1
            points[:, 1] += bend * tag * np.sin(np.pi * points[:, 1]) * np.sin(2 * points[:, -1])
            kind, corners = CELL_TYPES[len(left), cells.shape[1]]
            raw.add(kind, len(raw.points) + cells[:, corners], tag)
            raw.points = np.vstack([raw.points, points])
        return repair(raw)

    lattice(left, bricks), lattice(right, bricks)  # every rank makes their meshes, as it does all others
    return distribute(WORLD, make, Edits(splits=[Split("", "joint", (1, 2))] * splits), lambda _: None)


def state_of(problem):
    """The uncontrolled state, without the kernels of a report, and the nodes' coordinates."""
    model = Model(dataclasses.replace(problem, is_simulation=True))
    return model.space.function(model.equation.user_state(model.uncontrolled_state)), model.space


def on_the_right(space):
    return space.nodes_in(2)


def test_the_greatest_flux_through_grease(folder):
    problem = alfire.read_problem(write(folder / "rod.toml", ROD))
    solution, flux = (
        alfire.solve(dataclasses.replace(problem, wants_balance=True)),
        60 / (1 / 5000 + 0.01 / 180 + 1 / 2e4 + 0.003 / 390),
    )
    base, sink = solution.regions
    assert flux == pytest.approx(191_542, abs=0.5) and solution.devices[0].strength == pytest.approx(flux, rel=1e-7)
    assert sink.min - base.max == pytest.approx(9.577, abs=5e-4)
    flows = {flow.name: flow.inflow for flow in solution.balance}
    assert flows == pytest.approx(
        {"device 1": flux, "left": -flux, "grease, into base": flux, "grease, into sink": -flux}
    )


@pytest.mark.parametrize("conductance", [0.7, 300.0, np.inf])
@pytest.mark.parametrize(
    "case",
    [
        ((2, 3), (3, 5), False, 1),
        ((2, 3), (3, 5), False, 2),
        ((2, 2, 3), (2, 3, 4), False, 1),
        *long(((2, 3), (3, 5), True, 1), ((2, 2, 3), (2, 3, 4), False, 2), ((2, 2, 3), (2, 3, 4), True, 1)),
    ],
    ids=str,
)
def test_meshes_that_do_not_match_pass_the_patch_test(case, conductance):
    """A uniform flux of 3 crosses the contact, and the state also slopes along it."""
    left, right, bricks, degree = case
    mesh = blocks(left, right, bricks=bricks, bend=0.04)
    exact = Function(FunctionSpace(mesh, "CG", degree))
    operator = alfire.Operator(diffusion={1: 2.0, 2: 50.0})
    contacts = [alfire.Contact("joint", conductance)]
    problem = alfire.Problem(
        mesh, operator=operator, bcs=alfire.Dirichlet("all", exact), contacts=contacts, degree=degree
    )
    space = state_of(problem)[1]
    x, along = space.points[:, 0], space.points[:, 1:].sum(axis=1)
    exact.dat.data_wo[:] = along + np.where(on_the_right(space), 3 / conductance + 3 * (x - 1) / 50, 3 * (x - 1) / 2)
    # On faces that are no parallelograms, the basis is no polynomial of the coordinates, and the rule is not exact.
    assert peak(state_of(problem)[0].dat.data_ro - exact.dat.data_ro) < (1e-6 if bricks and len(left) == 3 else 1e-11)


@pytest.mark.parametrize("conductance", [2.0, np.inf])
@pytest.mark.parametrize("degree", [1, 2])
def test_meshes_that_do_not_match_keep_the_order(degree, conductance):
    """Both sides are harmonic. Their slopes agree at x = 1, where the jump is that slope over the conductance."""
    sizes, errors = [4, 8, 16], []
    for n in sizes:
        mesh = blocks((n, n), (n, 3 * n // 2 + 1))
        x, y = SpatialCoordinate(mesh)
        exact = (sinh(2 * (x - 1)) + tags.indicator(mesh, 2) * Constant(2 / conductance) * cosh(2 * (x - 1))) * sin(
            2 * y
        )
        contacts = [alfire.Contact("joint", conductance)]
        state = state_of(alfire.Problem(mesh, bcs=alfire.Dirichlet("all", exact), contacts=contacts, degree=degree))[0]
        errors.append(assemble((state - exact) ** 2 * dx(degree=8)) ** 0.5)
    assert order(sizes, errors) > degree + 0.9


@pytest.mark.parametrize("sides", [((2, 3), (2, 2)), ((2, 2, 3), (2, 3, 2))], ids=["2D", "3D"])
def test_a_boundary_condition_acts_only_where_the_part_is_exposed(sides):
    """The second block is 0.45 high, so its edge runs through the first one's facets."""
    mesh = blocks(*sides, height=0.45)
    problem = alfire.Problem(mesh, bcs=alfire.Robin("all", 1.0, 1.0), contacts=[alfire.Contact("joint", 5.0)])
    area = {2: 4 + 2 * 1.45, 3: 6 + 2 + 4 * 0.45}[len(sides[0])] - 2 * 0.45
    assert total(WORLD, Model(problem).first.data.load) == pytest.approx(area, rel=1e-12)


def test_an_even_gap_is_bridged_all_along(folder):
    """It is within reach of the larger facets alone. The cells are small near the hole."""
    text = """
    mesh.size = 1
    body = [
        { name = "low", box = [[0, 8], [0, 1]] },
        { name = "high", box = [[0, 8], [1.004, 2]] },
        { ball = { at = [0, 1], radius = 0.1 }, hole = true },
    ]
    contact = [{ between = ["low", "high"], conductance = 1 }]
    """
    mesh = alfire.read_problem(write(folder / "gap.toml", text)).mesh
    (rule,) = Space(mesh).interface_rules.values()
    assert rule.weights.sum() == pytest.approx(8 - 0.1, abs=1e-3)


def test_a_conductance_may_vary_in_time(folder):
    """Each half is nearly uniform, so their difference falls as `exp(-2 integral(h))`. The contact starts open."""
    text = (
        (HALVES % '"t"')
        + """
    equation = { diffusion = 1e5, capacity = 1 }
    boundary = [{ on = "all", neumann = 0 }]
    time = { end = 1, steps = 40, initial = "where(x < 1, 1, 0)" }
    probe = [{ region = "x < 1", when = "end" }]
    """
    )
    solution = alfire.simulate(alfire.read_problem(write(folder / "halves.toml", text)))
    left = (1 + np.exp(-1)) / 2
    assert (solution.probes[0].min, solution.probes[0].max) == pytest.approx((left, left), abs=1e-4)
    assert {flow.name: flow.inflow for flow in solution.balance}["contact 1, into its second side"] == pytest.approx(
        1 - left, abs=1e-4
    )


def test_an_outflow_beside_a_contact_has_an_estimate(folder):
    """The contact's node is next to the cold end's, so the tie's terms reach that one's row."""
    text = (
        HALVES.replace("x < 1", "x < 0.25").replace("x > 1", "x > 0.25") % '"inf"'
        + """
    equation.source = 1
    probe = [{ of = "outflow", boundary = "left" }]
    """
    )
    (probe,) = alfire.simulate(alfire.read_problem(write(folder / "a.toml", text)), estimate=True).probes
    assert (probe.mean, probe.estimated_mean) == pytest.approx((1, 1))


def test_each_case_has_its_conductance_and_each_side_its_limit(folder):
    """The flux `q` gives `q` on the left of the contact, and `q (2 + 1 / h)` at the right end."""
    text = (
        "parameters.h = 1\n"
        + (HALVES % '"h"')
        + """
    case = [{ name = "new" }, { name = "dry", parameters.h = 0.25 }]
    boundary = [{ on = "left", dirichlet = 0 }]
    device = [{ boundary = "right" }]
    state.upper = "where(x < 1, 3, 12)"
    limit = [{ region = "x <= 1", upper = 2.5 }]
    goal = [{ boundary = "right", maximise = "mean" }]
    """
    )
    assert solve_text(folder, text).devices[0].strength == pytest.approx(12 / 6)


@pytest.mark.parametrize("scheme", ["streamline", "upwind"])
def test_a_fast_flow_carries_the_state_across(folder, scheme):
    text = (
        HALVES % 0
        + f"""
    equation = {{ diffusion = 1e-3, convection = 1, stabilise = "{scheme}" }}
    boundary = [{{ on = "left", dirichlet = 7 }}]
    """
    )
    assert peak(state_of(alfire.read_problem(write(folder / "flow.toml", text)))[0].dat.data_ro - 7) < 1e-10


def test_an_accuracy_is_reached_across_a_curved_contact(folder):
    """A heated rod of radius 1 in a tube of radius 2. Its centre is at 1 / 4 + 1 / (2 h) + log(2) / (2 k)."""
    text = """
    body = [
        { name = "tube", ball = { at = [0, 0], radius = 2 } },
        { name = "rod", ball = { at = [0, 0], radius = 1 } },
    ]
    mesh.size = 1
    contact = [{ between = ["rod", "tube"], resistance = 0.5 }]
    equation.diffusion = { rod = 1, tube = 3 }
    device = [{ region = "rod" }]
    objective.beta = 1
    limit = [{ at = [0, 0], lower = 1 }]
    """
    solution, exact = solve_text(folder, text, accuracy=1e-5), np.pi / (1 / 4 + 1 / 4 + np.log(2) / 6)
    assert len(solution.levels) > 1 and solution.objective == pytest.approx(exact, rel=2e-5)
    assert abs(solution.estimate.objective - exact) <= solution.estimate.uncertainty


def test_a_cut_off_wall_is_opened_up_to_its_tip():
    """An impermeable wall reaches halfway down a layer that is 1 deep.

    By conformal mapping, the flow under it is half of conductivity times head (Harr, Groundwater and Seepage, 1962).
    """
    mesh = RectangleMesh(96, 16, 3, 1, originX=-3)
    x, y = SpatialCoordinate(mesh)
    wall = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(conditional(And(abs(x) < 1e-9, y > 0.5), 1, 0))
    mesh = RelabeledMesh(mesh, [wall], [9])
    x, y = SpatialCoordinate(mesh)
    mesh = alfire.name_faces(mesh, {"upstream": And(y > 0.999, x < 0), "downstream": And(y > 0.999, x > 0)})
    problem = alfire.Problem(
        alfire.split_mesh(mesh, {"wall": 9}),
        bcs=[alfire.Dirichlet("upstream", 1.0), alfire.Dirichlet("downstream", 0.0)],
        contacts=[alfire.Contact("wall", 0.0)],
        degree=2,
    )
    flows = {flow.name: flow.inflow for flow in alfire.simulate(problem).balance}
    assert flows["upstream"] == pytest.approx(0.5, rel=0.015)  # the tip's singularity leaves an error of first order
    # A leaky wall ends on the Dirichlet boundary, whose flows must count what crosses it there.
    leaky = alfire.simulate(dataclasses.replace(problem, contacts=[alfire.Contact("wall", 2.0)]))
    flows = {flow.name: flow.inflow for flow in leaky.balance}
    assert flows["upstream"] == pytest.approx(-flows["downstream"]) and flows["upstream"] > 0.5
    assert 0 < flows["wall, into its second side"] < min(flows["upstream"], 2.0 * 0.5)


def test_parts_that_touch_and_are_not_joined_get_a_warning():
    mesh = blocks((2, 3), (3, 5), splits=False)
    (warning,) = alfire.simulate(alfire.Problem(mesh, source=1.0)).warnings
    assert warning.startswith("WARNING: the region 1 and the region 2 touch at (1, ") and "[[contact]]" in warning
    problem = alfire.Problem(
        alfire.split_mesh(mesh, {"joint": (1, 2)}), source=1.0, contacts=alfire.Contact("joint", 0)
    )
    assert not alfire.simulate(problem).warnings


def test_a_robin_condition_on_inner_facets_gets_a_warning():
    mesh = UnitIntervalMesh(4)
    middle = Function(FunctionSpace(mesh, "CG", 1))
    middle.dat.data_wo[:] = mesh.coordinates.dat.data_ro.ravel() == 0.5
    problem = alfire.Problem(RelabeledMesh(mesh, [middle], [7]), source=1.0, bcs=alfire.Robin(7, 2.0))
    assert "WARNING: 7 has facets inside the part" in alfire.simulate(problem).warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[[0.01, 0.013]]", "[[0.011, 0.013]]", r"contact\[1\].between: the two regions do not touch"),
        ('"base", "sink"]', '"base", "snk"]', r"contact\[1\].between: .* no cell tag 'snk' \(did you mean 'sink'"),
        ('"base", "sink"]', '"base", "base"]', r"contact\[1\].between: the two regions overlap"),
        ('"base", "sink"]', '"base"]', r"contact\[1\].between: must be two regions"),
        ('"base", "sink"]', '"x < 0.0051", "x > 0.0051"]', r"contact\[1\].between: the edge of a region cuts the cell"),
        ('between = ["base", "sink"]', 'on = "left"', r"contact\[1\].on: has no facets inside the mesh"),
        ("conductance = 2e4", "conductance = -1", r"contact\[1\]: conductance: must be 0 or more"),
        ("conductance = 2e4", 'conductance = "x - 1"', "the contact 'grease': conductance: must be 0 or more"),
        ("conductance = 2e4", "conductance = 1, resistance = 1", r"contact\[1\]: needs either"),
        (
            "2e4 }]",
            '2e4 }, { between = ["sink", "base"], resistance = 1 }]',
            r"contact\[2\].* where another contact does",
        ),
        (
            "2e4 }]\nequation.diffusion = { base = 180",
            '"inf" }]\nequation.diffusion = { base = "180 + state"',
            "a tie needs",
        ),
        ("film = 5000, ambient = 40", "film = 5000", r"boundary\[1\]: needs `film` and `ambient` together"),
    ],
)
def test_a_contact_that_cannot_be_is_refused_with_its_key(folder, old, new, message):
    with pytest.raises(alfire.InputError, match=message):
        solve_text(folder, ROD.replace(old, new))


def test_an_interface_needs_its_contact_and_a_contact_its_interface():
    with pytest.raises(alfire.InputError, match="the interface 'joint' needs one Contact, and has 0"):
        alfire.Problem(blocks((2, 3), (3, 5)))
    with pytest.raises(alfire.InputError, match="no interface 'joint'; `alfire.split_mesh` makes one"):
        alfire.Problem(UnitIntervalMesh(4), contacts=[alfire.Contact("joint", 1.0)])
