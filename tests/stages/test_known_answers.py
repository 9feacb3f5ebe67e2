"""Problems in time and with cases whose answers are published or exact."""

from dataclasses import replace

import numpy as np
import pytest
from firedrake import SpatialCoordinate, UnitIntervalMesh, cos, pi, sin
from helpers import ROOT, WORLD, order, peak, solve_text, write

import alfire
from alfire import Case, Device, Goal, Limit, Probe, Problem, Time
from alfire.discretisation.stages import equation
from alfire.inputs.problem_file import read_file
from alfire.linalg import choice

everywhere = pytest.mark.everywhere
# An insulated rod that is heated evenly stays uniform: 2 dy/dt = u.
BAR = """
mesh = { shape = "interval", resolution = 4 }
equation.capacity = 2
boundary = [{ on = "all", neumann = 0 }]
"""


def published(name, cells, steps):
    problem = read_file(ROOT / "examples" / "validation" / f"{name}.toml", WORLD, cells, print)[0]
    return alfire.solve(replace(problem, time=replace(problem.time, steps=steps)))


def test_betts_and_campbells_rod():
    assert published("betts_campbell", 20, 100).objective == pytest.approx(0.468159793 / 2, rel=2e-4)


def test_mittelmanns_linear_rod():
    """The published grid, and the extrapolation of an independent solver's."""
    coarse, fine = (published("mittelmann_time_1", size, size).objective for size in (32, 64))
    assert fine == pytest.approx(6.546796e-4, rel=0.01) and (4 * fine - coarse) / 3 == pytest.approx(6.532e-4, rel=2e-3)


def test_mittelmanns_nonlinear_rod():
    solution = published("mittelmann_time_3", 32, 32)
    assert solution.objective == pytest.approx(5.144394e-4, rel=0.04) and solution.state_max == pytest.approx(0.675)


@everywhere
def test_a_sparse_field_with_an_active_limit():
    solution = published("sparse_in_time", 36, 36)
    x, times = solution.mesh.coordinates.dat.data_ro, solution.times[1:]
    controls = np.array([solution.control_at(time).dat.data_ro for time in times])
    assert solution.objective == pytest.approx(207.275, rel=1e-4) and abs(solution.gap) < 1e-6 * solution.objective
    assert WORLD.allreduce(np.abs(controls).sum()) / 36**2 == pytest.approx(0.3695, rel=0.03)
    assert peak(solution.state_at(0.5).dat.data_ro - np.sin(np.pi * x)) < 5e-3
    assert not controls[np.array(times) > 0.75].any()


@everywhere
@pytest.mark.parametrize("initial", ["given", "periodic"])
def test_the_error_falls_with_the_square_of_the_step(initial):
    """The uniform state sin(2 pi t), under a capacity and a reaction that vary too."""
    t, mesh, sizes = Time.t, UnitIntervalMesh(3), [24, 48]
    capacity, reaction, state = 2 + cos(2 * pi * t), 3 + sin(2 * pi * t), sin(2 * pi * t)
    source = capacity * 2 * pi * cos(2 * pi * t) + reaction * state
    problem = Problem(
        mesh, bcs=[], operator=alfire.Operator(reaction=reaction), source=source, capacity=capacity, time=Time(1)
    )
    found = [
        alfire.simulate(replace(problem, time=Time(1, steps=n, initial=0 if initial == "given" else initial)))
        for n in sizes
    ]
    errors = [max(peak(own.state_at(t).dat.data_ro - np.sin(2 * np.pi * t)) for t in own.step_times) for own in found]
    assert order(sizes, errors) == pytest.approx(2, abs=0.1)
    assert sum(flow.inflow for flow in found[0].balance) == pytest.approx(0, abs=1e-12)


def test_a_stiff_mode_does_not_ring():
    mesh = UnitIntervalMesh(40)
    start = sin(20 * pi * SpatialCoordinate(mesh)[0])
    assert (
        peak(alfire.simulate(Problem(mesh, capacity=1, time=Time(1, steps=2, initial=start))).state_at(0.5).dat.data_ro)
        < 5e-3
    )


@everywhere
def test_an_accuracy_refines_what_is_worse():
    """Without a control the state is exp(-pi^2 t) sin(pi x), so its mean at the end is known."""
    exact = 2 / np.pi * np.exp(-(np.pi**2) / 5)

    def solved(cells, steps):
        mesh = UnitIntervalMesh(cells)
        time, idle = Time(0.2, steps=steps, initial=sin(pi * SpatialCoordinate(mesh)[0])), Device(at=[0.5], strength=0)
        goal = Goal(minimise="mean", when="end")
        solution = alfire.solve(Problem(mesh, capacity=1, time=time, devices=idle, goals=goal), accuracy=5e-3)
        assert abs(solution.estimate.objective - exact) <= solution.estimate.uncertainty <= 5e-3 * exact
        return solution.levels[-1].vertices - 1, len(solution.step_times) - 1

    assert solved(64, 2) in [(64, 8), (64, 16)] and solved(8, 32) in [(16, 32), (32, 32)]


def test_a_limit_that_is_broken_between_the_steps_is_told():
    """The source lifts the state to 1 in the middle of each step, and takes it back."""
    source = pi * cos(pi * Time.t)
    limit, idle = Limit(name="lid", upper=0.8), Device(region="all", strength=0)
    problem = Problem(
        UnitIntervalMesh(4), bcs=[], source=source, capacity=1, time=Time(1, steps=1), devices=idle, limits=limit
    )
    with pytest.raises(alfire.Infeasible):
        alfire.solve(replace(problem, time=Time(1, steps=8)))
    solution = alfire.solve(problem, estimate=True)
    assert solution.limits[0].margin > 0 and "WARNING" in solution.estimate_message


@everywhere
def test_the_shortest_time_under_a_bound(folder):
    text = """
time = { end = 100, steps = 4, shortest = true, initial = 1 }
device = [{ region = "all", lower = 0, upper = 3 }]
limit = [{ lower = 10, when = "end" }]
"""
    solution = solve_text(folder, BAR + text)
    assert 6 <= solution.end <= 6.01 and "cannot be by 5.99" in solution.message and solution.times[-1] == solution.end


@everywhere
def test_a_ramp_the_energy_and_the_sizing(folder):
    """Strengths s and s + 1, for 1 each, must put in 7. Early heat is worth more in the mean."""
    text = BAR + 'time = { end = 2, steps = 2 }\ndevice = [{ region = "all", lower = 0, upper = 9, ramp = 1 }]\n'
    ramped = solve_text(folder, text + 'control.energy = 7\ngoal = [{ maximise = "mean" }]')
    assert ramped.devices[0].schedule == pytest.approx((4, 3)) and ramped.prices["energy"] == pytest.approx(0.25)
    sized = solve_text(folder, text + 'objective.sizing = 5\nlimit = [{ lower = 3, when = "end" }]')
    assert sized.devices[0].schedule == pytest.approx((3, 3)) and sized.objective == pytest.approx(15)
    assert (sized.limits[0].price, sized.limits[0].time) == pytest.approx((5, 2))


@everywhere
def test_tables_with_a_time(folder):
    """The source is t, and the strength 2 t, so the state is 3 t^2 / 4."""
    write(folder / "power.csv", "time [s],power\n0,0\n2,4")
    write(folder / "field.csv", "t,x,q\n0,0,0\n0,1,0\n2,0,2\n2,1,2")
    text = """
equation.source = { file = "field.csv" }
time = { end = 2, steps = 4 }
device = [{ region = "all", strength = { file = "power.csv" } }]
probe = [{ at = 0.3 }, { of = "rate", take = "mean", when = [1.5, 2] }]
"""
    solution = alfire.simulate(alfire.read_problem(write(folder / "a.toml", BAR + text)), estimate=True)
    assert solution.courses[0].mean == pytest.approx([0.75 * t**2 for t in (0.5, 1, 1.5, 2)])
    assert (solution.probes[1].min, solution.probes[1].max) == pytest.approx((1.875, 2.625))
    flows = {flow.name: flow.inflow for flow in solution.balance}
    assert flows == pytest.approx({"source": 2, "device 1": 4, "stored": -6}) and solution.estimate.state_error < 1e-9


@everywhere
@pytest.mark.parametrize(("per_case", "strengths"), [(False, (8,)), (True, (8, 2))])
def test_each_case_keeps_its_limits(per_case, strengths):
    """A source s in the middle of a rod of the conductivity k lifts it by s / 4k."""
    cases = [
        Case("cold", {"bcs": alfire.Dirichlet("all", -1.0)}),
        Case("poor", {"operator": alfire.Operator(diffusion=0.5)}, 3),
    ]
    device, limit = Device(at=[0.5], lower=0), Limit(at=[0.5], lower=1)
    problem = Problem(
        UnitIntervalMesh(4), bcs=alfire.Dirichlet("all"), devices=device, limits=limit, cases=cases, per_case=per_case
    )
    solution = alfire.solve(replace(problem, probes=Probe(at=[0.5], cases=["poor"])), estimate=True)
    assert solution.devices[0].schedule == pytest.approx(strengths) and solution.devices[0].strength == pytest.approx(8)
    assert solution.objective == pytest.approx(solution.estimate.objective) == pytest.approx(3.5 if per_case else 8)
    assert solution.limits[0].case == ("poor" if per_case else "cold")
    assert (
        solution.probes[0].max == pytest.approx(strengths[-1] / 2) == peak(solution.state_at(case="poor").dat.data_ro)
    )


@everywhere
def test_one_pair_of_electrodes_serves_two_insulated_bodies():
    """The current s gives the slope s / k."""
    cases = [Case(changes={"operator": alfire.Operator(diffusion=k)}) for k in (1.0, 4.0)]
    devices = [Device(boundary=tag, lower=-9, upper=9) for tag in (1, 2)]
    requirements = {"goals": Goal(of="gradient", along=[1], maximise="min"), "limits": Limit(of="gradient", upper=2)}
    solution = alfire.solve(Problem(UnitIntervalMesh(4), bcs=[], devices=devices, cases=cases, **requirements))
    assert solution.objective == pytest.approx(-0.5) and solution.limits[0].case == "case 1"


@everywhere
def test_a_nonlinear_field_in_time():
    """The target is the state of no control: 1 / (1 + t) solves dy/dt + y^2 = 0."""
    operator = alfire.Operator(nonlinearity=lambda state: state**2)
    time, target = Time(1, steps=8, initial=1), 1 / (1 + Time.t)
    solution = alfire.solve(
        Problem(UnitIntervalMesh(4), target, bcs=[], operator=operator, capacity=1, time=time, beta=0.1)
    )
    assert not solution.actuators and peak(solution.state.dat.data_ro - 0.5) < 1e-3


@everywhere
def test_in_3d_an_operator_that_lasts_is_factorised(folder, monkeypatch):
    """Multigrid, which is asked for by name, gives the same design."""
    text = """
    mesh = { shape = "box", resolution = 4 }
    equation.capacity = 1
    time = { end = 0.1, steps = 10, intervals = 2 }
    objective = { target = 1, beta = 1e-4 }
    device = [{ at = [0.4, 0.5, 0.6], lower = 0, upper = 10 }]
    """
    monkeypatch.setitem(choice.MULTIGRID_FROM, 3, 1)
    kinds, usual = [], equation.StageSystem
    monkeypatch.setattr(equation, "StageSystem", lambda *a, **k: kinds.append(k["iterative"]) or usual(*a, **k))
    factorised, iterated = (solve_text(folder, text, linear_solver=name) for name in ("auto", "multigrid"))
    assert kinds[::2] == [False, True] and factorised.objective == pytest.approx(iterated.objective, rel=1e-6)


@pytest.mark.parametrize("initial", [0.0, "periodic"])
@pytest.mark.parametrize("cases", [[], [Case(), Case(changes={"source": 1.0})]], ids=["one case", "two"])
def test_a_device_on_a_dirichlet_wall_changes_nothing(cases, initial):
    time = Time(1, steps=2, initial=initial)
    problem = Problem(UnitIntervalMesh(4), 1.0, beta=1e-2, devices=Device(at=[0.5]), capacity=1, time=time, cases=cases)
    found = alfire.solve(replace(problem, devices=[*problem.devices, Device(at=[0.0])]))
    assert found.objective == pytest.approx(alfire.solve(problem).objective, rel=1e-6)
    assert not any(found.devices[1].schedule)
