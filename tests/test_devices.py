"""Devices, totals, sensors and counts, against Clarabel, enumeration and an exact problem."""

import csv
import dataclasses
from functools import cache
from itertools import combinations

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, solve_text, summary, write

import alfire
from alfire import Device, Sensors
from scripts.reference.elements import Elements

everywhere = pytest.mark.everywhere
N = 10


@cache
def lattice():
    coordinates = UnitSquareMesh(N, N, comm=COMM_SELF).coordinates
    return Elements(coordinates.dat.data_ro.copy(), coordinates.cell_node_map().values.copy())


def hats(points):
    """The basis functions at some points, a row each."""
    return lattice().hats(points).T.astype(float)


class Random:
    """One problem, for alfire and as a dense program in the strengths or the control's values."""

    def __init__(self, seed, devices):
        rng, elements = np.random.default_rng(seed), lattice()
        self.slope, self.flow, self.spots = rng.normal(size=2), rng.normal(size=2), rng.uniform(0.1, 0.9, (devices, 2))
        self.beta, self.alpha = [1e-3, 1e-2, 0][seed % 3], [0, 0, 1e-3][seed // 2 % 3]
        self.bounds = [(-4, 5), (0, 8), (-np.inf, np.inf), (0, np.inf)][seed % 4] if self.beta else (-4, 5)
        self.budget, self.net = [None, 1.2][seed % 2], [None, None, 0.7][seed // 3 % 3]
        self.upper, self.has_target = 0.25, seed % 5 != 3
        self.sensors = (
            (rng.uniform(0, 1, (7, 2)), rng.uniform(0, 0.5, 7), rng.uniform(0, 0.3, 7)) if seed % 5 > 1 else None
        )
        self.mass = elements.mass().astype(float)
        K = (elements.transport(np.ones(2 * N * N), self.flow) + 2 * elements.wall_mass([1, 2, 3, 4])).astype(float)
        self.weights = np.ones(devices) if devices else self.mass.sum(axis=1)
        self.Z = np.linalg.solve(K, hats(self.spots).T if devices else np.diag(self.weights))

    def problem(self, **more):
        mesh = UnitSquareMesh(N, N)
        target = Function(FunctionSpace(mesh, "CG", 1)).interpolate(
            0.3 + dot(Constant(self.slope), SpatialCoordinate(mesh) - Constant([0.5, 0.5]))
        )
        lower, upper = self.bounds
        acting = (
            {"devices": [Device(at=at, lower=lower, upper=upper) for at in self.spots]}
            if len(self.spots)
            else {"control_bounds": self.bounds}
        )
        return alfire.Problem(
            mesh,
            target if self.has_target else None,
            operator=alfire.Operator(convection=Constant(self.flow)),
            bcs=alfire.Robin("all", 2.0),
            beta=self.beta,
            alpha=self.alpha,
            budget=self.budget,
            net=self.net,
            state_bounds=(None, self.upper),
            sensors=self.sensors and Sensors(*self.sensors),
            **acting,
            **more,
        )

    def optimum(self, chosen=slice(None)):
        """By Clarabel, with the unknowns s and t >= |s|. Infinite if there is none."""
        Z, w, target = self.Z[:, chosen], self.weights[chosen], 0.3 + (lattice().points - 0.5) @ self.slope
        m, M = len(w), self.mass * self.has_target
        Q, g, constant = Z.T * M.sum(axis=1) @ Z + np.diag(self.alpha * w), -Z.T @ M @ target, target @ M @ target / 2
        if self.sensors:
            seen, (_, readings, weights) = hats(self.sensors[0]) @ Z, self.sensors
            Q, g, constant = (
                Q + seen.T * weights @ seen,
                g - seen.T @ (weights * readings),
                constant + weights @ readings**2 / 2,
            )
        one = np.eye(m)
        A = np.block([[w, 0 * w], [0 * w, w], [Z, 0 * Z], [one, 0 * one], [-one, 0 * one], [one, -one], [-one, -one]])
        b = np.concatenate(
            [
                [self.net or np.inf, self.budget or np.inf],
                np.full(len(Z), self.upper),
                np.repeat([self.bounds[1], -self.bounds[0], 0, 0], m),
            ]
        )
        kept, equal = np.isfinite(b), int(self.net is not None)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-11, 1e-11, 1e-11
        cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(int(kept.sum()) - equal)]
        P = sp.triu(sp.block_diag([Q, 0 * one])).tocsc()
        result = clarabel.DefaultSolver(
            P, np.append(g, self.beta * w), sp.csc_matrix(A[kept]), b[kept], cones, settings
        ).solve()
        self.prices = dict(zip([name for name, on in zip(("net", "budget"), kept) if on], result.z))
        return result.obj_val + constant if "Solved" in str(result.status) else np.inf


@pytest.mark.parametrize("devices", [0, 9])
@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[everywhere] * (seed in (3, 7, 8))) for seed in range(18)])
def test_the_optimum_is_clarabels(seed, devices):
    case = Random(seed, devices)
    solution, optimum = alfire.solve(case.problem()), case.optimum()
    assert solution.message == "converged" and solution.objective == pytest.approx(optimum, rel=2e-6)
    assert solution.lower_bound <= optimum * (1 + 1e-8)
    assert solution.prices == pytest.approx(case.prices, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[everywhere] * (seed in (0, 7))) for seed in (0, 1, 2, 4, 6, 7, 13)]
)
def test_a_count_agrees_with_enumeration(seed, monkeypatch):
    monkeypatch.setattr("alfire.solver.devices.search.BATCH", 8)
    case = Random(seed, 9)
    solution = alfire.solve(case.problem(count=2))
    best = min(case.optimum(list(pair)) for pair in combinations(range(9), 2))
    assert solution.objective == pytest.approx(best, rel=2e-6) and abs(solution.gap) <= 1e-6 * best
    assert len(solution.actuators) <= 2


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("alfire.solver.devices.search.BATCH", 1)
    case = Random(0, 14)
    with pytest.raises(alfire.NotConverged, match="limit of 5 nodes.*may be better by") as caught:
        alfire.solve(case.problem(count=2), max_nodes=5)
    found = caught.value.solution
    assert len(found.actuators) <= 2 and found.lower_bound <= alfire.solve(
        case.problem(count=2)
    ).objective <= found.objective * (1 + 1e-6)


@everywhere
@pytest.mark.parametrize("limit", [{}, {"budget": 20.0}, {"count": 2}])
def test_sine_modes_as_devices(limit):
    """Each mode is a problem of its own, with a soft threshold for its answer."""
    mesh, k, d, beta = UnitIntervalMesh(1200), np.arange(1, 5), np.array([1.0, -0.5, 0.2, 0.1]), 1e-3
    x, L, size = SpatialCoordinate(mesh)[0], (k * np.pi) ** 2, 2 * np.sqrt(2) / np.pi
    modes = [sqrt(2) * sin(Constant(n) * pi * x) for n in k]
    devices = [Device(region="all", profile=mode) for mode in modes]
    solution = alfire.solve(
        alfire.Problem(
            mesh, sum(Constant(a) * b for a, b in zip(d, modes)), beta=beta / size, devices=devices, **limit
        ),
        estimate=True,
    )
    prices = np.linspace(0, 0.02, 200_001)[:, None] * ("budget" in limit)
    amplitudes = np.sign(d) * L * np.maximum(np.abs(d) - (beta + prices) * L, 0)
    row = np.argmax(size * np.abs(amplitudes).sum(axis=1) <= limit.get("budget", np.inf))
    exact = amplitudes[row] * (k <= limit.get("count", 4))
    assert [device.strength for device in solution.devices] == pytest.approx(size * exact, abs=2e-3)
    assert solution.devices[3].strength == 0 and solution.prices.get("budget", 0) == pytest.approx(
        prices[row, 0] / size, rel=1e-3
    )
    assert solution.estimate.objective == pytest.approx(
        ((exact / L - d) ** 2).sum() / 2 + beta * np.abs(exact).sum(), rel=1e-4
    )


@everywhere
@pytest.mark.parametrize("mesh", ["quadrilaterals", "tetrahedra"])
def test_every_shape_keeps_its_total_and_its_centre(mesh):
    mesh = UnitCubeMesh(5, 5, 5) if mesh == "tetrahedra" else UnitSquareMesh(5, 5, quadrilateral=True)
    d = mesh.geometric_dimension
    at = [0.33, 0.52, 0.41][:d]
    shapes = [{"at": at, "radius": r} for r in (0, 0.01, 0.3)] + [
        {"boundary": 3, "at": [0.33, 0, 0.41][:d], "radius": 0.1}
    ]
    for shape, centre in [*((shape, 0.33) for shape in shapes), ({"boundary": 2}, 1.0)]:
        problem = alfire.Problem(mesh, 0.0, bcs=alfire.Dirichlet(1), devices=Device(**shape, lower=2, upper=2))
        solution = alfire.solve(problem)
        mass = assemble(TestFunction(solution.control.function_space()) * dx).dat.data_ro
        assert WORLD.allreduce(mass @ solution.control.dat.data_ro) == pytest.approx(2)
        # With the test function x, the flux through the body is the load's moment.
        assert assemble(solution.state.dx(0) * dx) == pytest.approx(2 * centre)


@everywhere
def test_devices_in_a_nonlinear_body_resume_and_sweep(folder):
    """A uniform strength s gives y + y^3 = s, and the sensor wants y = 1."""
    mesh = UnitIntervalMesh(8)
    problem = alfire.Problem(
        mesh,
        operator=alfire.Operator(reaction=1, nonlinearity=lambda y: y**3),
        bcs=[],
        sensors=Sensors([0.3], [1.0]),
        devices=[Device(name="all", region="all")],
        budget=1.5,
        beta=1e-3,
    )
    root = max(np.roots([1, 0, 1, -1.5]).real)
    first, again = (alfire.solve(problem, checkpoint=folder, resume=True) for _ in range(2))
    assert again.devices == alfire.load(folder).devices and again.linear_systems == first.linear_systems
    assert again.objective == pytest.approx((1 - root) ** 2 / 2 + 1.5e-3, rel=1e-5)
    assert [s.devices[0].strength for s in alfire.sweep(problem, [1e-3, 2e-3, 2.0])] == pytest.approx(
        [1.5, 1.5, 0], rel=1e-5
    )
    with pytest.raises(alfire.InputError, match="differs in its budget"):
        alfire.solve(dataclasses.replace(problem, budget=1.0), checkpoint=folder, resume=True)


LEAST_EFFORT = """
mesh = { shape = "interval", resolution = 20 }
state = { lower = 1, region = "abs(x - 0.5) <= 0.1" }
"""


@everywhere
def test_the_least_effort_and_a_budget_below_it(folder):
    """The state rises to 1 over 0.4 from each end, which takes 2 / 0.4."""
    assert solve_text(folder, LEAST_EFFORT).objective == pytest.approx(5)
    with pytest.raises(alfire.Infeasible, match="the budget of 4.9 is too small for the state bounds"):
        solve_text(folder, LEAST_EFFORT + "control.budget = 4.9")
    with pytest.raises(alfire.Infeasible, match="no control within its bounds meets the net of 3"):
        solve_text(folder, 'mesh.shape = "interval"\ncontrol = { net = 3, upper = 2 }')
    wells = "".join(f"[[device]]\nat = {x}\nlower = 0\nupper = 3\n" for x in (0.4, 0.5, 0.6))
    assert solve_text(folder, LEAST_EFFORT + "control.count = 2\n" + wells, accuracy=1e-3).estimate.objective > 4.9
    with pytest.raises(alfire.Infeasible, match="no 1 of the 3 devices keep the bounds"):
        solve_text(folder, LEAST_EFFORT + "control.count = 1\n" + wells)


@everywhere
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[device]]\nat = 1.5", r"device\[1\]: \(1.5\) lies outside the mesh"),
        ("[[device]]\nat = [1, 2]", r"device\[1\]: at: a point must have 1"),
        ("[[device]]\nlower = 0", "needs either"),
        ("control.upper = 1\n[[device]]\nat = 0.5", "control.upper: a problem with devices does not take"),
        ("control.count = 2", "control.count: needs devices"),
        ('objective.sensors = { file = "a.csv" }', r"sensors: 1 lie outside the mesh, the first at \(7\)"),
        ('[[device]]\nfile = "a.csv"', "'B' at .7. lies outside"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*was not used")
def test_bad_input_is_named(folder, text, message):
    write(folder / "a.csv", "name;x;T\nA;0,5;1\nB;7;2")
    with pytest.raises(alfire.InputError, match=message):
        solve_text(folder, LEAST_EFFORT + text)


def test_the_pit_is_dry_with_six_wells(folder):
    solution = alfire.solve(alfire.read_problem(ROOT / "examples" / "dewatering.toml"))
    assert len(solution.actuators) <= 6 and abs(solution.gap) <= 1e-6 * solution.objective
    alfire.save(solution, folder)
    assert [device["name"] for device in summary(folder)["devices"]] == [f"W{n}" for n in range(1, 25)]
    with (folder / "actuators.csv").open() as file:
        assert sum(float(row["effort"]) for row in csv.DictReader(file)) == pytest.approx(solution.objective)


def test_the_spill_is_found():
    (source,) = alfire.place(alfire.read_problem(ROOT / "examples" / "spill.toml"), 1, radius=0.03).devices
    assert (*source.centre, source.strength) == pytest.approx([1.2, 0.4, 2], abs=0.02)
