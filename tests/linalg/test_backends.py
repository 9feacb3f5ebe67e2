import dataclasses
import signal

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *  # noqa: F403
from helpers import WORLD, peak

import alfire
from alfire import examples
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.linalg import condensed, frontal
from alfire.linalg.chain import Chain
from alfire.linalg.condensed import Condensed
from alfire.linalg.frontal import Frontal
from alfire.linalg.multigrid import Multigrid
from alfire.linalg.mumps import MumpsBackend
from alfire.linalg.sparse import Stencil
from alfire.support import memory, monitoring
from alfire.support.errors import Breakdown

pytestmark = pytest.mark.everywhere


@pytest.mark.parametrize(
    ("name", "speed"), [("chain", 3), ("frontal", 3), ("ldlt", 3), ("multigrid", 3), ("frontal", 300), ("ldlt", 300)]
)
def test_each_back_end_recovers_a_chosen_solution(name, speed):
    """The greater speed tilts the controls' loads."""
    mesh = UnitIntervalMesh(300) if name == "chain" else UnitSquareMesh(40, 40)
    operator = alfire.Operator(convection=[speed] * mesh.geometric_dimension)
    problem = Formulation(Model(alfire.Problem(mesh, 1.0, operator=operator))).discrete
    stencil, rng = problem.equation.stencil, np.random.default_rng(WORLD.rank)
    W, D = problem.mass * np.where(rng.random((2, stencil.size)) < 0.05, 1e6, [[1.0], [0.0]])
    dy, dp = chosen = rng.normal(size=(2, stencil.size))
    backend = {
        "chain": Chain,
        "frontal": Frontal,
        "ldlt": lambda s: MumpsBackend(s, ""),
        "multigrid": lambda s: Multigrid(s, [], ""),
    }[name]
    system = Condensed(stencil, np.stack([problem.mass] * 2), [lambda: backend(stencil)], "")
    system.update(W, D)
    second = -stencil.times["K"](dy) - stencil.supg_term(D * stencil.at_controls(dp))
    found = system.solve(np.stack([W * dy - stencil.times["KT"](dp), second]), 1e-13)
    assert stencil.has_supg == (speed == 300) and peak(found - chosen) < 1e-6
    assert name in ("chain", "multigrid") or (system.backend.convex() and system.iterations <= 3)


@pytest.mark.parametrize("mesh", ["algebraic", "geometric"])
def test_multigrid_gives_the_direct_answer_in_few_iterations(mesh):
    grid = UnitSquareMesh(64, 64) if mesh == "algebraic" else MeshHierarchy(UnitSquareMesh(16, 16), 2)[-1]
    x, y = SpatialCoordinate(grid)
    problem = alfire.Problem(
        grid, sin(pi * x) * sin(pi * y) / 6, beta=1e-3, control_bounds=(-1, 1), state_bounds=(None, 0.01)
    )
    direct, multigrid = (alfire.solve(problem, linear_solver=name) for name in ("direct", "multigrid"))
    assert multigrid.linear_solver == "multigrid"
    assert multigrid.objective == pytest.approx(direct.objective, rel=1e-7)
    assert multigrid.linear_iterations <= 20 * direct.linear_iterations  # a direct solve counts as one


def test_auto_falls_back_when_multigrid_stalls(monkeypatch):
    problem = examples.build("cube", 12)
    expected = alfire.solve(problem, linear_solver="direct").objective
    monkeypatch.setitem(alfire.linalg.choice.MULTIGRID_FROM, 3, 0)
    assert alfire.solve(problem).linear_solver == "multigrid"
    monkeypatch.setattr(Multigrid, "iterations", 1)
    solution = alfire.solve(problem)
    assert solution.linear_solver != "multigrid"
    assert solution.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("name", ["contact_volume", "loaded", "on target"])
def test_multigrid_carries_only_a_shell_of_a_stiff_volume(name):
    """In the volume the multiplier is free, or the control, or both."""
    problem = examples.build("contact_volume", 20)
    if name == "loaded":
        problem = dataclasses.replace(problem, source=-0.5)
    if name == "on target":
        problem = dataclasses.replace(problem, beta=1e-5, control_bounds=(-3, 3), state_bounds=(None, None))
    direct, multigrid = (alfire.solve(problem, linear_solver=name) for name in ("direct", "multigrid"))
    assert multigrid.objective == pytest.approx(direct.objective, rel=1e-6)
    assert multigrid.linear_iterations <= 25 * multigrid.linear_systems <= 25 * (direct.linear_systems + 4)


def test_the_middle_of_a_contact_is_not_carried():
    discrete = Formulation(Model(examples.build("contact_volume", 24)).at(beta=0.0)).discrete
    depth = 0.4 - np.abs(discrete.equation.stencil.points - 0.5).max(axis=1)
    discrete.system.update(
        discrete.bounds.mass * np.where(depth > 0, 1e8, 1), discrete.mass * (np.abs(depth) < 0.03) * 1e8
    )
    hard = discrete.system.backend.transfers[0].hard
    assert peak(hard[depth > 0.1] * 1.0) == 0 and peak(~hard[np.abs(depth) < 0.03] * 1.0) == 0


def test_a_factorisation_that_would_not_fit_ends_the_run(monkeypatch):
    problem = examples.build("cube", 24)
    monkeypatch.setattr(Multigrid, "iterations", 1)
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "free_memory", lambda: 2e7)
    with pytest.raises(
        alfire.NotConverged, match=r"`multigrid` has failed, and a factorisation needs about .* 0.02 GB"
    ):
        alfire.solve(problem)


@pytest.mark.parametrize(("limit", "free"), [("max", 8_192_000), ("5000000", 4_000_000)])
def test_the_free_memory_is_the_least_that_the_machine_and_its_groups_leave(monkeypatch, limit, free):
    files = {
        "/proc/meminfo": "MemTotal: 16000 kB\nMemAvailable: 8000 kB",
        "/proc/self/cgroup": "0::/job/step",
        "/sys/fs/cgroup/job/step/memory.max": "max",
        "/sys/fs/cgroup/job/memory.max": limit,
        "/sys/fs/cgroup/job/memory.stat": "anon 1000000\nfile 3000000",
    }
    monkeypatch.setattr(memory, "_text", lambda path: files.get(str(path), ""))
    assert memory.free_memory() == free


@pytest.mark.parametrize("solver", ["multigrid", "direct"])
def test_a_signal_is_answered_within_a_linear_solve(monkeypatch, folder, solver):
    module, heard = {"multigrid": condensed, "direct": frontal}[solver], []

    def call_monitor():
        if monitoring._listening.get():
            heard.append(solver)
            signal.raise_signal(signal.SIGTERM)
        monitoring.call_monitor()

    monkeypatch.setattr(frontal, "FLOPS_PER_BATCH", 1e4)
    monkeypatch.setattr(module, "call_monitor", call_monitor)
    with pytest.raises(alfire.NotConverged, match="interrupted by SIGTERM") as caught:
        alfire.solve(examples.build("square", 40), linear_solver=solver, checkpoint=folder)
    assert len(heard) == 1 and caught.value.solution.interior_steps == 0


def test_mumps_recovers_after_a_singular_matrix():
    rows = sp.csr_matrix(([0.0], ([0], [WORLD.rank])), shape=(1, WORLD.size))
    backend = MumpsBackend(Stencil(WORLD, np.zeros((1, 2)), rows, rows, constant=True), "")
    with pytest.raises(Breakdown):
        backend.prepare(np.zeros(1), np.zeros(1))
    backend.prepare(np.full(1, 2.0), np.full(1, 4.0))
    assert backend.apply(np.ones((2, 1))).ravel() == pytest.approx([0.5, -0.25])
