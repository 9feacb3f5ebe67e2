"""`place` with cases and in time."""

from dataclasses import replace

import numpy as np
import pytest
from firedrake import Constant, Function, FunctionSpace, UnitIntervalMesh, UnitSquareMesh, conditional
from helpers import WORLD, in_process, summary, write

import alfire
from alfire import Case, Device, Goal, Limit, Problem, Time
from alfire.studies.placement import starts

everywhere = pytest.mark.everywhere
HIDDEN = {(0.27, 0.33): [1.0, -2.0, 0.0], (0.71, 0.58): [2.0, 0.5, -1.0]}


def test_hidden_discs_and_their_schedules_are_found_again():
    mesh, t = UnitSquareMesh(10, 10), Time.t
    courses = [conditional(t < 0.1, a, conditional(t < 0.2, b, c)) for a, b, c in HIDDEN.values()]
    devices = [Device(at=at, radius=0.1, strength=course) for at, course in zip(HIDDEN, courses)]
    problem = Problem(mesh, beta=1e-8, capacity=1.0, time=Time(0.3, steps=3))
    truth = alfire.simulate(replace(problem, devices=devices))
    points = mesh.coordinates.dat.data_ro
    goals = [Goal(at=points, target=truth.state_at(end).dat.data_ro, when=(end, end)) for end in truth.step_times[1:]]
    found = alfire.place(replace(problem, goals=goals), 2, radius=0.1, lower=-5, upper=5)
    assert [(*own.centre, *own.schedule) for own in found.devices] == [
        pytest.approx((*at, *schedule), abs=0.01) for at, schedule in HIDDEN.items()
    ]


def rod(**changes):
    """Its target has two humps, which the seasons weigh differently."""
    mesh = UnitIntervalMesh(12)
    targets = [Function(FunctionSpace(mesh, "CG", 1)) for _ in range(2)]
    for target, shift in zip(targets, (0.0, 0.6)):
        x = mesh.coordinates.dat.data_ro
        target.dat.data_wo[:] = np.exp(-30 * (x - 0.2) ** 2) * (1 - shift) + np.exp(-30 * (x - 0.7) ** 2) * (
            0.3 + shift
        )
    given = {"beta": 1e-3, "bcs": alfire.Robin("all", 2.0), "operator": alfire.Operator(reaction=3.0)}
    if changes.pop("seasons", False):
        given["cases"] = [Case("winter", {"target": targets[0]}), Case("summer", {"target": targets[1]}, weight=2)]
    if "time" in changes:
        given["capacity"] = 2.0
    return Problem(mesh, targets[0], **given | changes)


SPAN, OWN = Time(0.4, steps=4), {"seasons": True, "per_case": True}
PROBLEMS = {
    "one control for all": {"seasons": True, "state_bounds": (None, 0.45)},
    "sizing": OWN | {"sizing": 0.01},
    "sizing alone": {"sizing": 0.01},
    "insulated": OWN | {"bcs": [], "operator": alfire.Operator(), "source": -1.0},
    "a spread in each case": OWN | {"limits": Limit(take="spread", upper=0.12)},
    "an outflow": OWN | {"limits": Limit(of="outflow", boundary=1, upper=0.6)},
    "energy and a budget that varies": {"time": SPAN, "energy": 1.2, "budget": 2 + 10 * Time.t},
    "a net": {"time": SPAN, "net": 4 - 5 * Time.t},
    "a rate and a peak": {
        "time": SPAN,
        "limits": Limit(of="rate", upper=1.5),
        "goals": Goal(minimise="max", weight=0.01),
    },
    "a period in each case": OWN | {"time": Time(0.4, steps=2, initial="periodic"), "source": Constant(5.0) * Time.t},
}


@everywhere
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_layout_is_no_worse_than_the_proven_best_two_vertices(name):
    problem, bounds = rod(**PROBLEMS[name]), {"lower": -3.0, "upper": 6.0}
    candidates = [Device(at=[x], **bounds) for x in np.linspace(0, 1, 13)]
    best = alfire.solve(replace(problem, devices=candidates, count=2)).objective
    found = alfire.place(problem, 2, radius=0, **bounds)
    assert found.objective <= best * (1 + 1e-3)
    assert name == "an outflow" or found.lower_bound <= min(found.objective, best) * (1 + 1e-6)


def test_the_bound_is_that_of_the_steps_which_were_taken():
    problem = rod(time=Time(0.4, intervals=2), control_bounds=(0, 20))
    found = alfire.place(problem, 2, radius=0.1)
    steps = len(found.step_times) - 1
    field = alfire.solve(replace(problem, time=Time(0.4, steps=steps, intervals=2), budget=8))
    assert steps > 20 and found.lower_bound == pytest.approx(field.objective, rel=1e-5)


FILE = """
mesh = { shape = "interval", resolution = 8 }
parameters.wanted = 1
equation.capacity = 1
time = { end = 0.5, steps = 2 }
objective = { target = "wanted * x", beta = 1e-3, sizing = 1e-3 }
control = { lower = 0, upper = 50, per_case = true, energy = 1.5 }
case = [{ name = "usual" }, { name = "mild", parameters.wanted = 0.3 }]
"""


@everywhere
def test_the_layouts_file_and_its_checkpoint_hold_the_cases_and_the_time(folder, monkeypatch):
    words = ["place", folder / "a.toml", "--count", 2, "--no-plots", "--no-estimate", "--output", folder / "out"]
    write(folder / "a.toml", FILE)
    assert in_process(*words).returncode == 0
    first = summary(folder / "out")
    again = alfire.solve(alfire.read_problem(folder / "out" / "placed.toml"))
    assert again.objective == pytest.approx(first["objective"], rel=1e-6) and len(again.devices[0].schedule) == 4
    monkeypatch.setattr(starts, "clustered", lambda *_: pytest.fail("it searches again"))
    assert in_process(*words, "--resume").returncode == 0
    assert summary(folder / "out")["objective"] == pytest.approx(first["objective"], rel=1e-3)
    write(folder / "a.toml", FILE.replace("end = 0.5", "end = 0.6"))
    other = in_process(*words, "--resume")
    assert other.returncode == 2 and "belongs to a different problem" in WORLD.bcast(other.stderr)


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (Time(1, steps=4, shortest=True), "`place` does not take the shortest time"),
        (Time(1, steps=300), "takes at most 240 intervals"),
    ],
)
def test_what_it_cannot_search_is_refused(time, words):
    with pytest.raises(alfire.InputError, match=words):
        alfire.place(rod(time=time), 2)
