"""`alfire place`."""

import csv
import dataclasses
import os
import signal
import tracemalloc

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, summary, write
from processes import cli

import alfire
from alfire import Device
from alfire.studies.listener import Listener
from alfire.studies.placement import relaxation, search, starts


@pytest.mark.parametrize(
    ("hidden", "wall"),
    [
        pytest.param([[0.27], [0.71]], None, marks=pytest.mark.everywhere),
        pytest.param([[0.22, 0.31], [0.7, 0.43], [0.41, 0.77]], None, marks=pytest.mark.everywhere),
        ([[0.31, 0.0], [0.73, 0.0]], 3),
        pytest.param([[0.3, 0.42, 0.55], [0.72, 0.6, 0.37]], None, marks=pytest.mark.long),
        pytest.param([[0.3, 0.0, 0.55], [0.72, 0.0, 0.37]], 3, marks=pytest.mark.long),
    ],
)
def test_hidden_balls_are_found_again(hidden, wall):
    d = len(hidden[0])
    cells = [40, 24, 10][d - 1]
    mesh = [UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh][d - 1](*[cells] * d)
    devices = [Device(at=at, radius=0.08, boundary=wall, lower=1 + n, upper=1 + n) for n, at in enumerate(hidden)]
    bcs = alfire.Dirichlet([1, 2])
    state = alfire.solve(alfire.Problem(mesh, 0.0, bcs=bcs, devices=devices)).state
    problem = alfire.Problem(
        mesh, state, bcs=bcs, beta=1e-7, control_region=wall and alfire.Boundary(wall), control_bounds=(0, None)
    )
    solution = alfire.place(problem, len(hidden), radius=0.08, upper=5)
    assert np.abs(np.array(sorted(device.centre for device in solution.devices)) - sorted(hidden)).max() < 0.25 / cells
    assert solution.lower_bound <= solution.objective * (1 + 1e-6) and "that any layout can reach" in solution.message


@pytest.mark.everywhere
def test_the_bound_holds_for_a_net_that_leaves_through_a_cold_wall():
    problem = alfire.Problem(UnitSquareMesh(16, 16), 0.0, control_bounds=(0, None), net=1.0)
    corner = dataclasses.replace(problem, control_bounds=(None, None), devices=Device(at=[0.02, 0.02], radius=0.02))
    assert alfire.place(problem, 1, radius=0.02).lower_bound <= alfire.solve(corner).objective


@pytest.mark.everywhere
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("count", "diagonal", "x"), [(1, "left", 0.02), (1, "right", 0.98), (2, "left", 0.02)])
def test_a_net_that_only_a_cold_wall_can_take_up_is_placed_beside_it(count, diagonal, x):
    """No control field keeps the bound, but a disc does in a corner that the diagonals cut off."""
    mesh = UnitSquareMesh(16, 16, diagonal=diagonal)
    problem = alfire.Problem(mesh, 0.0, control_bounds=(0, None), net=1.0, state_bounds=(None, 0.005))
    corner = dataclasses.replace(problem, control_bounds=(None, None), devices=Device(at=[x, 0.02], radius=0.02))
    placed = alfire.place(problem, count, radius=0.02)
    assert placed.state_max <= 0.005 and sum(device.strength for device in placed.devices) == pytest.approx(1)
    assert placed.lower_bound <= alfire.solve(corner).objective


@pytest.mark.parametrize("d", [2, 3])
def test_the_bound_holds_for_a_patch_on_a_corner(d):
    """Nothing warms the corner as a patch right on it does."""
    mesh = UnitSquareMesh(8, 8) if d == 2 else UnitCubeMesh(4, 4, 4)
    given = {"sensors": alfire.Sensors([[0.0] * d], [1.0]), "bcs": alfire.Robin("all", 10.0)}
    corner = alfire.solve(
        alfire.Problem(mesh, devices=Device(boundary="all", at=[0] * d, radius=0.3, upper=1), **given)
    )
    wall = alfire.Problem(mesh, control_region=alfire.Boundary(), control_bounds=(0, None), **given)
    solution = alfire.place(wall, 1, radius=0.3, upper=1.0)
    assert 0.8 * corner.objective < solution.lower_bound <= corner.objective * (1 + 1e-6)
    assert solution.objective == pytest.approx(corner.objective, rel=1e-2)


def test_a_bound_above_the_objective_is_a_fault(monkeypatch):
    monkeypatch.setattr(relaxation, "lower_bound", lambda run, convex, layout: 2 * layout.objective)
    with pytest.raises(alfire.NotConverged, match="lies above this layout's objective") as caught:
        alfire.place(alfire.Problem(UnitIntervalMesh(10), 1.0, beta=1e-3), 1)
    assert caught.value.solution.devices and caught.value.solution.lower_bound is None


def test_the_layout_outlives_a_bound_that_is_not_refined_in_full(monkeypatch):
    """The convex problem's refinement gets no room."""
    refinement, mesh = relaxation.Study.of, UnitIntervalMesh(10)
    monkeypatch.setattr(
        relaxation.Study,
        "of",
        lambda p, s, *more: refinement(p, s if p.devices else dataclasses.replace(s, max_vertices=1), *more),
    )
    solution = alfire.place(alfire.Problem(mesh, 1.0, beta=1e-3, control_bounds=(0, 50)), 1, radius=0.1, accuracy=1e-3)
    assert len(solution.devices) == 1 and "1 device" in solution.message


def test_a_weak_source_is_found_beside_a_strong_one():
    mesh, hidden = RectangleMesh(32, 16, 2, 1), {(0.35, 0.3): 1.0, (0.7, 0.6): 0.05}
    wind = {"operator": alfire.Operator(diffusion=0.02, convection=[1, 0.15]), "bcs": alfire.Dirichlet([1, 3])}
    devices = [Device(at=at, radius=0.06, lower=strength, upper=strength) for at, strength in hidden.items()]
    points = [[x, y] for x in (1.05, 1.4, 1.85) for y in (0.25, 0.45, 0.65, 0.85)]
    readings = PointEvaluator(mesh, points).evaluate(
        alfire.solve(alfire.Problem(mesh, 0.0, devices=devices, **wind)).state
    )
    problem = alfire.Problem(
        mesh, sensors=alfire.Sensors(points, readings), beta=1e-7, control_bounds=(0, None), **wind
    )
    found = [(*device.centre, device.strength) for device in alfire.place(problem, 2, radius=0.06).devices]
    assert found == [pytest.approx((*at, strength), abs=0.01) for at, strength in hidden.items()]


def test_a_disc_that_fits_nowhere():
    with pytest.raises(alfire.InputError, match="radius: a ball of radius 0.6 fits nowhere"):
        alfire.place(alfire.Problem(UnitSquareMesh(6, 6), 1.0, beta=1e-3), 2, radius=0.6)


@pytest.mark.long
def test_four_heaters_on_the_plate(tmp_path):
    """A prototype's best of five starts was 22.985."""
    words = ["--count", "4", "--radius", 0.004, "--upper", "3e4", "--no-estimate", "--output", tmp_path / "four"]
    text = (ROOT / "examples" / "plate.toml").read_text().replace('"../', f'"{ROOT}/')
    (tmp_path / "plate.toml").write_text(text.partition("[solver]")[0])  # an accuracy would tighten the limit
    result = cli("place", tmp_path / "plate.toml", *words)
    found = summary(tmp_path / "four")
    assert result.returncode == 0 and "% above the best that any layout can reach" in result.stdout.splitlines()[-2]
    assert 0 < found["lower_bound"] < found["objective"] <= 23.0
    again = alfire.solve(alfire.read_problem(tmp_path / "four" / "placed.toml"))
    assert again.objective == pytest.approx(found["objective"], rel=1e-6)


@pytest.mark.long
def test_several_counts_keep_their_spacing(tmp_path):
    text = 'mesh.shape = "interval"\nobjective = { target = 1, beta = 1e-3 }\ncontrol = { lower = 0, upper = 100 }'
    result = cli(
        "place",
        write(tmp_path / "a.toml", text),
        "--count",
        "1,3",
        "--spacing",
        0.3,
        "--no-fields",
        "--output",
        tmp_path,
    )
    assert result.returncode == 0 and (tmp_path / "counts.png").exists()
    with (tmp_path / "counts.csv").open() as file:
        one, three = (float(row["objective"]) for row in csv.DictReader(file))
    assert three < one and np.diff([d["centre"][0] for d in summary(tmp_path / "count_3")["devices"]]).min() >= 0.3


def heaters():
    mesh = UnitSquareMesh(12, 12)
    x, y = SpatialCoordinate(mesh)
    return alfire.Problem(mesh, 0.05 * sin(pi * x) * sin(pi * y), beta=1e-5, control_bounds=(0, 50))


class Stopping(Listener):
    """It sends a signal once the search has a design."""

    def searching(self, standing):
        if standing.best < np.inf and not hasattr(self, "standing"):
            self.standing = standing
            os.kill(os.getpid(), signal.SIGTERM)


@pytest.mark.everywhere
def test_a_search_that_is_stopped_keeps_its_best_layout_and_resumes(folder):
    problem, listener = heaters(), Stopping()
    with pytest.raises(alfire.NotConverged, match="interrupted by SIGTERM. The best layout so far") as caught:
        alfire.place(problem, 3, radius=0.1, callback=listener, checkpoint=folder)
    found = caught.value.solution
    assert listener.standing.bound <= found.objective <= listener.standing.best * (1 + 1e-3)
    assert alfire.load(folder).objective == found.objective
    finished = alfire.place(problem, 3, radius=0.1, checkpoint=folder, resume=True)
    assert finished.objective <= found.objective * (1 + 1e-6)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(starts, "clustered", lambda *_: pytest.fail("it searches again"))
        again = alfire.place(problem, 3, radius=0.1, checkpoint=folder, resume=True)
    assert again.objective == pytest.approx(finished.objective, rel=1e-3)
    with pytest.raises(alfire.InputError, match="differs in its target"):
        alfire.place(dataclasses.replace(problem, target=1.0), 3, radius=0.1, checkpoint=folder, resume=True)


@pytest.mark.everywhere
def test_a_count_that_is_stopped_keeps_its_best_choice(folder):
    devices = [Device(at=[0.2 * i + 0.21, 0.2 * j + 0.18], radius=0.05, lower=0) for i, j in np.ndindex(4, 4)]
    problem, listener = (
        dataclasses.replace(heaters(), control_bounds=(None, None), devices=devices, count=6),
        Stopping(),
    )
    with pytest.raises(alfire.NotConverged, match="interrupted by SIGTERM. These 6 of the 16") as caught:
        alfire.solve(problem, callback=listener, checkpoint=folder)
    assert alfire.load(folder).objective == caught.value.solution.objective <= listener.standing.best * (1 + 1e-5)
    assert caught.value.solution.lower_bound <= alfire.solve(problem).objective <= listener.standing.best * (1 + 1e-5)


def test_balls_that_cannot_keep_their_spacing_are_not_searched_for(monkeypatch):
    counts, clustered = [], starts.clustered
    monkeypatch.setattr(starts, "clustered", lambda *given: counts.append(given[-2]) or clustered(*given))
    assert len(alfire.place(heaters(), 3, radius=0.1, spacing=5).devices) == 1 and set(counts) == {1}


def test_a_search_allocates_nothing_of_the_square_of_the_vertices(monkeypatch):
    cells, peaks = 3000, []
    problem = alfire.Problem(UnitIntervalMesh(cells), 1.0, beta=1e-3, control_bounds=(0, 50))

    def traced(*given, make=search.Surrogate):
        tracemalloc.start()
        return make(*given)

    def ended(*given, run=search.LayoutSearch.best):
        layout = run(*given)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return layout

    monkeypatch.setattr(search, "Surrogate", traced)
    monkeypatch.setattr(search.LayoutSearch, "best", ended)
    alfire.place(problem, 1, radius=0.1)
    assert 0 < peaks[0] < 4 * cells**2
