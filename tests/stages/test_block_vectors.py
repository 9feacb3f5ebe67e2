"""Problems with too many stages for their matrix. They use block vectors."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from firedrake import SpatialCoordinate, UnitIntervalMesh, pi, sin
from helpers import peak

import alfire
from alfire import Device, Goal, Problem, Time
from alfire.discretisation.stages import sizes
from alfire.linalg import stack
from alfire.studies.listener import Listener
from alfire.support import vectors

pytestmark = pytest.mark.everywhere


@pytest.fixture
def made_whole(monkeypatch):
    """The sizes of the block vectors that were made dense, but for time stepping, which asks for its own copy."""
    lengths, dense = [], vectors.dense

    def spy(vector, dtype=None, *, copy=False):
        if isinstance(vector, vectors.BlockVector) and not copy:
            lengths.append(len(vector))
        return dense(vector, dtype, copy=copy)

    monkeypatch.setattr(sizes, "WITH_MATRIX", 0)
    monkeypatch.setattr(sizes, "SMALL_STAGE", 0)
    monkeypatch.setattr(stack, "LONG", 0)
    monkeypatch.setattr(vectors, "dense", spy)
    return lengths


def rod(**more):
    heaters = [Device(at=[x], lower=0, upper=9, ramp=40) for x in (0.2, 0.5, 0.8)]
    time = Time(0.5, steps=60, intervals=6, initial=0.1)
    stated = {"beta": 1e-3, "state_bounds": (None, 0.9), "capacity": 1, "time": time, "devices": heaters}
    return Problem(UnitIntervalMesh(20), 1.0, source=1.0, **stated | more)


@pytest.mark.parametrize("more", [{}, {"count": 2}], ids=["all", "count"])
def test_they_give_the_optimum_of_the_matrix_and_are_never_held(more, request, folder):
    usual = alfire.solve(rod(**more))
    sizes = request.getfixturevalue("made_whole")
    found = alfire.solve(rod(**more), checkpoint=folder)
    assert found.objective == pytest.approx(usual.objective, rel=2e-6) and found.state_max == pytest.approx(0.9)
    assert max(sizes, default=0) <= 2 * 21


def test_they_prove_a_conflict(made_whole):
    """With no heat at all, the source lifts the middle to 1/8."""
    with pytest.raises(alfire.Infeasible) as caught:
        alfire.solve(rod(state_bounds=(None, 0.11)))
    assert caught.value.solution.state_max == pytest.approx(0.125, abs=1e-3)
    assert max(made_whole, default=0) <= 2 * 21


def test_a_field_is_simulated_without_a_matrix(made_whole):
    """The state is (1 - exp(-pi^2 t)) sin(pi x)."""
    mesh = UnitIntervalMesh(40)
    heat, time = pi**2 * sin(pi * SpatialCoordinate(mesh)[0]), Time(0.2, steps=20, intervals=2)
    problem = Problem(mesh, capacity=1, time=time, control_bounds=(heat, heat), goals=Goal(target=0))
    found, x = alfire.simulate(replace(problem, beta=1)), mesh.coordinates.dat.data_ro
    assert peak(found.state.dat.data_ro - (1 - np.exp(-(np.pi**2) / 5)) * np.sin(np.pi * x)) < 1e-3


@pytest.mark.parametrize("goals", [[], [Goal(minimise="max")]], ids=["squares", "a linear goal"])
def test_an_interrupted_run_returns_its_best_iterate(made_whole, goals, folder):
    class Signalling(Listener):
        def report_progress(self, counts):
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(alfire.NotConverged, match="interrupted by SIGTERM") as caught:
        alfire.solve(rod(goals=goals), callback=Signalling(), checkpoint=folder)
    assert caught.value.solution.cause == "interrupted"


@pytest.mark.parametrize("more", [{}, {"count": 1}], ids=["all", "count"])
def test_nearly_equal_responses_are_deflated(made_whole, more):
    """The rod is nearly insulated. It loses 1 in one case and 2 in the other, which its devices must put back."""
    cases = [alfire.Case("mild", {"source": -1.0}), alfire.Case("cold", {"source": -2.0})]
    heaters, walls = [Device(at=[x], lower=0, upper=9) for x in (0.25, 0.75)], [alfire.Robin("all", 1e-6)]
    stated = {"devices": heaters, "cases": cases, "per_case": True, "state_bounds": (0.0, None)}
    solution = alfire.solve(Problem(UnitIntervalMesh(20), beta=1.0, bcs=walls, **stated | more))
    assert np.sum([device.schedule for device in solution.devices], axis=0) == pytest.approx([1, 2], rel=1e-5)
