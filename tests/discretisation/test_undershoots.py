"""The undershoots of SUPG neither give a limit away nor make a problem infeasible."""

import numpy as np
import pytest
from firedrake import And, SpatialCoordinate, UnitIntervalMesh, conditional
from helpers import WORLD, solve_text

import alfire
from alfire import Case, Device, Dirichlet, Goal, Limit, Operator, Problem, Time
from alfire.discretisation.stages import sizes
from alfire.statement.settings import Settings
from alfire.studies import execution
from alfire.studies.listener import Listener
from alfire.studies.run import Run
from alfire.support.parallel import largest

everywhere = pytest.mark.everywhere
pytestmark = pytest.mark.filterwarnings("ignore:the cell Peclet")
HEATER = 0.445  # near the downstream end of its cell, so that the vertex before it dips by about a tenth of the rise


def greatest_allowance(assembled):
    return max(map(assembled.undershoots.largest_allowance, assembled.quantities.values()))


def sharp_source(x, start):
    """Return a source of 10 in all, which grows as a cube across the cell that begins at `start`."""
    return conditional(And(x > start, x < start + 0.05), 800 * ((x - start) / 0.05) ** 3, 0)


def stream(inlet=20.0, **given):
    """Return a flow along a line. A load of 1 warms it by 1, and the state beyond 0.7 is observed.

    A value that is callable is a function of the coordinate.
    """
    mesh = UnitIntervalMesh(20)
    x = SpatialCoordinate(mesh)[0]
    given = {name: value(x) if callable(value) else value for name, value in given.items()}
    given |= {"observation_region": x > 0.7} if "target" in given else {}
    bcs = [] if inlet is None else Dirichlet(1, inlet)
    return Problem(mesh, operator=Operator(diffusion=1e-4, convection=[1.0]), bcs=bcs, **given)


def executed(problem):
    """Return the assembled problem after its solve, and the Solution."""
    settings = Settings()
    run, solution = execution.execute(Run(execution.assemble(problem, settings), settings, Listener()))
    return run.model, solution


@everywhere
def test_a_limit_at_the_outlet_is_not_given_away():
    """The outlet has the inlet's value plus the jacket's heat, and the inlet is far cheaper."""
    problem = stream(
        None,
        devices=lambda x: [
            Device(boundary=1, enters="dirichlet", lower=-100, upper=100),
            Device(region=And(x >= 0.5, x <= 0.75), lower=-1e5, upper=1e5, cost=1e3),
        ],
        limits=[Limit(boundary=2, lower=5)],
        goals=[Goal(minimise="mean")],
        beta=1e-3,
    )
    assembled, solution = executed(problem)
    assert [device.strength for device in solution.devices] == pytest.approx([5, 0], abs=1e-4)
    assert solution.objective == pytest.approx(5.005, rel=1e-6) and greatest_allowance(assembled) < 1e-6


@everywhere
@pytest.mark.parametrize("dips", ["source", "heater"])
def test_a_dip_nearby_does_not_let_the_inlet_be_cooled(dips):
    """The limit's point lies two cells before the dip, and has the inlet's value."""
    inlet = Device(boundary=1, enters="dirichlet", lower=-100, upper=100)
    given = {
        "source": {"source": lambda x: sharp_source(x, 0.4), "devices": [inlet]},
        "heater": {"devices": [inlet, Device(at=[HEATER], lower=0, upper=10)]},
    }[dips]
    goals = [Goal(at=[0.1], target=-50.0), Goal(at=[0.9], target=10.0)]
    solution = alfire.solve(stream(None, limits=[Limit(at=[0.3], lower=0)], goals=goals, **given))
    assert solution.devices[0].strength == pytest.approx(0, abs=1e-4)


PLUME = """
mesh = { shape = "rectangle", resolution = 24 }
objective.beta = 1
control = { region = "x > 0.4 and x < 0.6", upper = 0 }
state = { lower = 0, upper = "where(x > 0.8, 0.1, inf)" }
boundary = { on = ["left", "bottom", "top"], dirichlet = 0 }
[equation]
diffusion = 1e-4
convection = ["1", "0.4 * cos(3*x)"]
source = "where((x - 0.2)^2 + (y - 0.4)^2 < 0.003, 10, 0)"
"""


@everywhere
def test_a_plume_in_clean_water_can_be_treated(folder):
    """Each streamline carries `20 sqrt(0.003 - s^2)` of the source, and all above 0.1 has to be removed."""
    offsets, width = np.linspace(-(0.003**0.5), 0.003**0.5, 2001, retstep=True)
    carried = 20 * np.sqrt(np.maximum(0.003 - offsets**2, 0))
    exact = width * np.maximum(carried - 0.1 * np.hypot(1, 0.4 * np.cos(0.6)), 0).sum()
    solution = solve_text(folder, PLUME)
    assert solution.objective == pytest.approx(exact, rel=0.05)  # the source is under three cells wide
    outlet = solution.mesh.coordinates.dat.data_ro[:, 0] > 0.8
    assert largest(WORLD, solution.state.dat.data_ro[outlet]) < 0.1 + 1e-5


@everywhere
@pytest.mark.parametrize("least", [0.0, None])
@pytest.mark.parametrize("kind", ["overshoot", "points", "cases", "choice"])
def test_a_dip_keeps_no_device_off(kind, least):
    """Without a `least` strength the device could truly break the limit, and the monotone scheme has to be asked."""
    heater, lower = Device(at=[HEATER], lower=least), {"state_bounds": (20.0, None), "target": 30.0}
    given = {
        "overshoot": {"devices": [Device(at=[HEATER], upper=least)], "state_bounds": (None, 20.0), "target": 10.0},
        "points": {"devices": [heater], "limits": [Limit(at=[0.39, 0.4], lower=20)], "target": 30.0},
        "cases": {"devices": [heater], "cases": [Case(name="a"), Case(name="b")]} | lower,
        "choice": {"devices": [heater, Device(at=[0.2], lower=0, upper=4)], "count": 1} | lower,
    }[kind]
    assembled, solution = executed(stream(**given))
    assert abs(solution.devices[0].strength) == pytest.approx(10, rel=1e-3) and "undershoot" in solution.message
    assert greatest_allowance(assembled) == pytest.approx(solution.state_violation) and solution.state_violation > 0.1


@everywhere
@pytest.mark.parametrize("streams", [False, True])
def test_a_dip_in_time_keeps_no_heater_off(monkeypatch, streams):
    """By the end, the water has passed through the pipe four times."""
    monkeypatch.setattr(sizes, "WITH_MATRIX", 0 if streams else sizes.WITH_MATRIX)
    monkeypatch.setattr(sizes, "SMALL_STAGE", 0)
    problem = stream(
        devices=[Device(at=[HEATER])],
        goals=[Goal(at=[0.9], target=30.0, when="end")],
        state_bounds=(20.0, None),
        capacity=1.0,
        time=Time(end=4.0, steps=16, intervals=1, initial=20.0),
    )
    solution = alfire.solve(problem)
    assert solution.objective < 0.5 * (1e-3 * 10) ** 2 and "undershoot" in solution.message


@everywhere
@pytest.mark.parametrize("stages", ["steady", "cases", "time"])
def test_a_sources_dip_is_no_conflict(stages):
    """The source warms the water by 10, and the cooler has to take 6 of that away."""
    given = {
        "steady": {},
        "cases": {"cases": [Case(name="a"), Case(name="b")]},
        "time": {"capacity": 1.0, "time": Time(end=4.0, steps=16, intervals=1, initial=20.0)},
    }[stages]
    when = {"when": "end"} if stages == "time" else {}
    problem = stream(
        source=lambda x: sharp_source(x, 0.2),
        devices=[Device(at=[0.6], upper=0)],
        limits=lambda x: [Limit(region=x < 0.5, lower=20), Limit(boundary=2, upper=24, **when)],
        **given,
    )
    assert np.ravel(alfire.solve(problem).devices[0].strength) == pytest.approx(-6, rel=1e-3)


def test_a_limit_that_needs_the_heater_is_no_conflict():
    limits = [Limit(boundary=2, lower=30), Limit(lower=20)]
    solution = alfire.solve(stream(devices=[Device(at=[HEATER])], limits=limits))
    assert solution.devices[0].strength == pytest.approx(10, rel=1e-4)
    with pytest.raises(alfire.Infeasible):
        alfire.solve(stream(devices=[Device(at=[HEATER], upper=9)], limits=limits))


@everywhere
def test_a_conflict_that_the_monotone_scheme_denies_is_no_verdict():
    """The second source's dip lies on the first one's plateau, where no maximum principle shows it."""
    problem = stream(
        source=lambda x: conditional(And(x > 0.05, x < 0.15), 50, 0) + sharp_source(x, 0.4),
        devices=[Device(at=[0.8], upper=0)],
        limits=lambda x: [Limit(region=x > 0.25, lower=24.9)],
    )
    with pytest.raises(alfire.NotConverged, match="this mesh does not decide") as caught:
        alfire.solve(problem)
    assert caught.value.solution.cause == "no_design"


def test_a_design_that_is_not_borne_out_is_not_converged(monkeypatch):
    monkeypatch.setattr(execution, "MAX_UNDERSHOOT_SOLVES", 1)
    problem = stream(
        None,
        source=lambda x: sharp_source(x, 0.4),
        devices=[Device(boundary=1, enters="dirichlet", lower=-100, upper=100)],
        limits=[Limit(at=[0.3], lower=0)],
        goals=[Goal(minimise="mean")],
    )
    with pytest.raises(alfire.NotConverged, match="by more than the scheme's undershoot"):
        alfire.solve(problem)


def test_each_value_of_a_sweep_has_its_own_undershoot():
    """The objective is `0.3 (u - 10)^2 / 2 + beta u`."""
    problem, betas = stream(devices=[Device(at=[HEATER])], target=30.0, state_bounds=(20.0, None)), [2.4, 0.3, 1.5]
    strengths = [solution.devices[0].strength for solution in alfire.sweep(problem, betas)]
    assert strengths == pytest.approx([10 - beta / 0.3 for beta in betas], rel=1e-3)


def test_a_refined_design_is_not_held_by_its_dip():
    problem = stream(devices=[Device(at=[HEATER])], target=30.0, state_bounds=(20.0, None), beta=0.3)
    assert alfire.solve(problem, accuracy=1e-3).devices[0].strength == pytest.approx(9, rel=1e-3)


def test_a_placed_heater_is_not_held_by_its_dip():
    problem = stream(
        target=30.0,
        state_bounds=(20.0, None),
        beta=0.3,
        control_region=lambda x: And(x > 0.3, x < 0.6),
        control_bounds=(0, None),
    )
    solution = alfire.place(problem, 1, radius=0.02, upper=20)
    assert solution.devices[0].strength == pytest.approx(9, rel=1e-3) and solution.gap < 1e-4


def test_a_station_is_chosen_where_the_last_ones_dose_has_just_decayed():
    """A dose decays as `exp(-3 x)`. It is cheapest to top it up as late as possible, and then halfway to the end."""
    least = 0.38
    problem = Problem(
        UnitIntervalMesh(200),
        operator=Operator(diffusion=1e-5, convection=[1.0], reaction=3.0),
        bcs=Dirichlet(1, 1.0),
        devices=[Device(at=[x], lower=0, upper=5, name=str(x)) for x in (0.15, 0.3, 0.45, 0.6, 0.65, 0.8)],
        count=2,
        beta=1.0,
        state_bounds=(least, None),
    )
    needed = least * np.exp(3 * 0.35)
    strengths = {device.name: device.strength for device in alfire.solve(problem).devices if device.strength}
    assert strengths == pytest.approx({"0.3": needed - np.exp(-0.9), "0.65": needed - least}, rel=0.03)
