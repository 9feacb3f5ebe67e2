import csv
import dataclasses
import errno
import re

import h5py
import meshio
import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, peak, summary, write
from matplotlib.image import imread

import alfire
from alfire import examples
from alfire.outputs.raster import rasterise
from alfire.result.actuators import find_actuators
from alfire.solver.interior import Interior
from alfire.studies import checkpointer
from alfire.support.errors import Breakdown

pytestmark = pytest.mark.everywhere


def test_actuators_are_the_connected_pieces_of_one_sign():
    mesh = UnitSquareMesh(20, 20)
    space, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    away = max_value(abs(x - 0.5), abs(y - 0.5))
    ring, core, corner = And(away > 0.21, away < 0.31), away < 0.21, And(x > 0.89, y < 0.01)
    control = Function(space).interpolate(conditional(ring, 2, conditional(core, -1, conditional(corner, 1, 0))))
    found = find_actuators(control, Function(space).assign(0.5))
    assert [(*a.centre, a.size, a.sign, a.effort) for a in found] == [
        pytest.approx(row) for row in [(0.5, 0.5, 44, 1, 88), (0.5, 0.5, 40.5, -1, 40.5), (0.95, 0, 1.5, 1, 1.5)]
    ]


@pytest.mark.parametrize("cut", [None, (1, 0.3)])
def test_pixels_hold_the_field(cut):
    mesh = UnitCubeMesh(2, 2, 2, hexahedral=True) if cut else UnitSquareMesh(3, 3, quadrilateral=True)
    X = SpatialCoordinate(mesh)
    image = rasterise({"f": Function(FunctionSpace(mesh, "CG", 1)).interpolate(X[0] + 10 * X[len(X) - 1])}, cut).images[
        "f"
    ]
    centres = (np.arange(len(image)) + 0.5) / len(image)
    assert np.abs(image - np.add.outer(centres, 10 * centres)).max() < 1e-12


def test_saved_results_are_whole(folder):
    solution = alfire.solve(examples.build("disk", 8, 0.0))
    alfire.save(solution, folder)
    content = summary(folder)
    assert (content["format"], content["vertices"], content["cells"], content["ranks"]) == (1, 217, 384, WORLD.size)
    assert content["objective"] == solution.objective and content["errors"] == solution.errors
    with (folder / "history.csv").open() as file:
        assert next(csv.reader(file)) == [
            "step",
            "kind",
            "alpha",
            "rho",
            "newton_steps",
            "objective",
            "kkt_residual",
            "state_violation",
            "control_l2_error",
        ]
    assert (folder / re.search('file="(.*?)"', (folder / "solution.pvd").read_text())[1]).exists()
    pieces = [meshio.read(path) for path in folder.glob("*.vtu")]
    assert sum(len(piece.cells[0]) for piece in pieces) == 384
    assert max(piece.point_data["state"].max() for piece in pieces) == peak(solution.state.dat.data_ro)
    assert all(imread(folder / name).std() > 0.05 for name in ("solution.png", "convergence.png"))
    loaded = alfire.load(folder)
    assert (loaded.history, loaded.objective, loaded.gap) == (solution.history, solution.objective, solution.gap)
    assert [a.effort for a in loaded.actuators] == pytest.approx([a.effort for a in solution.actuators])
    assert norm(loaded.adjoint) == pytest.approx(norm(solution.adjoint))


def test_a_resumed_run_equals_an_unbroken_one(folder):
    unbroken = alfire.solve(examples.build("disk", 8), schedule="paper")
    with pytest.raises(alfire.NotConverged):
        alfire.solve(examples.build("disk", 8), schedule="paper", max_steps=9, checkpoint=folder)
    resumed = alfire.solve(examples.build("disk", 8), schedule="paper", checkpoint=folder, resume=True)
    assert [(s.kind, s.newton_steps) for s in resumed.history] == [(s.kind, s.newton_steps) for s in unbroken.history]
    assert resumed.objective == pytest.approx(unbroken.objective, rel=1e-12)
    seen = []
    again = alfire.solve(
        examples.build("disk", 8), schedule="paper", checkpoint=folder, resume=True, callback=seen.append
    )
    assert not seen and again.objective == pytest.approx(unbroken.objective, rel=1e-12)


def test_the_interior_iteration_resumes_where_it_stopped(folder, monkeypatch):
    unbroken, step = alfire.solve(examples.build("square", 12)), Interior.step

    def stop_half_way(self):
        if self.barrier < 1e-4:
            raise Breakdown("stopped")
        step(self)

    with monkeypatch.context() as patch, pytest.raises(alfire.NotConverged) as caught:
        patch.setattr(Interior, "step", stop_half_way)
        alfire.solve(examples.build("square", 12), checkpoint=folder)
    assert caught.value.solution.lower_bound < unbroken.objective
    resumed = alfire.solve(examples.build("square", 12), checkpoint=folder, resume=True)
    assert resumed.interior_steps == unbroken.interior_steps > caught.value.solution.interior_steps > 0
    assert resumed.objective == pytest.approx(unbroken.objective, rel=1e-10)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"beta": 0.5}, "beta"),
        ({"target": 0.1}, "target"),
        ({"state_bounds": (None, 0.011)}, "state bounds"),
        ({"operator": alfire.Operator(diffusion=2)}, "operator"),
        (None, "mesh"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(folder, change, named):
    problem = examples.build("square", 6)
    objective = alfire.solve(problem, checkpoint=folder).objective
    with pytest.raises(alfire.InputError, match=f"different problem: it differs in its {named}$"):
        alfire.solve(
            dataclasses.replace(problem, **change) if change else examples.build("square", 7),
            checkpoint=folder,
            resume=True,
        )
    assert alfire.load(folder).objective == objective


def test_a_run_under_way_keeps_the_earlier_checkpoint(folder, monkeypatch):
    objective = alfire.solve(examples.build("square", 6), checkpoint=folder).objective

    def crash(step):
        raise KeyError

    monkeypatch.setattr(checkpointer, "FIRST_WAIT", (0, 0))
    with pytest.raises(KeyError):
        alfire.solve(examples.build("disk", 4), checkpoint=folder, callback=crash)
    assert alfire.load(folder).status == "not_converged"
    assert alfire.load(folder / "checkpoint.earlier.h5").objective == objective


def test_a_damaged_checkpoint_is_named(folder):
    write(folder / "checkpoint.h5", b"\x89HDF\r\n")
    with pytest.raises(alfire.InputError, match="damaged"):
        alfire.load(folder)


def test_a_checkpoint_that_cannot_be_opened_is_not_called_damaged(folder, monkeypatch):
    def refuse(path, *_):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    write(folder / "checkpoint.h5", (ROOT / "tests" / "data" / "checkpoint_format1.h5").read_bytes())
    monkeypatch.setattr(type(folder), "open", refuse)  # the tests may run as root, whom no file mode stops
    with pytest.raises(alfire.InputError, match=r"checkpoint.h5: Permission denied$"):
        alfire.load(folder)


def test_a_checkpoint_loads_while_the_caller_has_it_open(folder):
    path = write(folder / "checkpoint.h5", (ROOT / "tests" / "data" / "checkpoint_format1.h5").read_bytes())
    with h5py.File(path, "r"):
        assert len(alfire.load(folder).history) == 5


def test_names_stay_text_in_every_table(folder):
    problem = alfire.Problem(
        UnitIntervalMesh(8),
        1.0,
        devices=[alfire.Device(name="=1+1", at=[0.5], lower=0, upper=10)],
        probes=[alfire.Probe(name="@middle", at=[0.5])],
        cases=[alfire.Case(name="-5 degrees", changes={"source": -5.0}), alfire.Case(name="+5 degrees")],
        per_case=True,
    )
    alfire.save(alfire.solve(problem), folder, plots=False, fields=False)
    cells = {path.name: set(re.split("[,\n]", path.read_text())) for path in folder.glob("*.csv")}
    assert {"'=1+1", "'-5 degrees", "'+5 degrees"} <= cells["schedule.csv"]
    assert "'=1+1" in cells["actuators.csv"] and "'@middle" in cells["courses.csv"]
    assert not {"=1+1", "@middle", "-5 degrees", "+5 degrees"} & set().union(*cells.values())


def test_format_1_opens_and_resumes(folder):
    """The checkpoint in tests/data was written by format 1, five steps into the run. Never write it again."""
    write(folder / "checkpoint.h5", (ROOT / "tests" / "data" / "checkpoint_format1.h5").read_bytes())
    assert len(alfire.load(folder).history) == 5
    resumed = alfire.solve(examples.build("square", 4), schedule="paper", checkpoint=folder, resume=True)
    assert resumed.objective == pytest.approx(alfire.solve(examples.build("square", 4)).objective, abs=1e-7)
