"""The worked examples of goals and limits. Each design is simulated again, and beats an obvious one."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT
from processes import cli
from scipy.special import eval_legendre

import alfire
from alfire.examples import worked


def designed(name):
    problem = alfire.read_problem(ROOT / "examples" / f"{name}.toml")
    solution = alfire.solve(problem)
    assert solution.cause == "optimal" and abs(solution.gap) <= 1e-5 * abs(solution.objective)
    return problem, solution, np.array([device.strength for device in solution.devices])


def simulated(problem, strengths):
    return alfire.simulate(
        replace(problem, devices=[replace(d, strength=s) for d, s in zip(problem.devices, strengths)])
    )


def test_ring_heaters_make_a_chucks_face_uniform():
    problem, solution, strengths = designed("chuck")
    again, even = simulated(problem, strengths), simulated(problem, np.full(7, strengths.mean()))
    assert again.limits[0].min == pytest.approx(450) and again.objective == pytest.approx(solution.objective, rel=1e-5)
    assert solution.objective < even.objective / 5
    assert sum(flow.inflow for flow in again.balance) == pytest.approx(0, abs=1e-6)


def test_a_budget_of_cooling_lowers_a_batterys_peak():
    problem, solution, _ = designed("battery")
    even = -60 / alfire.simulate(replace(problem, control_bounds=(1, 1))).balance[1].inflow
    assert sum(actuator.effort for actuator in solution.actuators) == pytest.approx(60)
    assert solution.goals[0].max < alfire.simulate(replace(problem, control_bounds=(even, even))).goals[0].max - 1
    assert solution.support_fraction < 0.3


def test_five_electrodes_direct_a_field_into_a_layered_head():
    problem, solution, currents = designed("head")
    assert np.count_nonzero(currents) <= 5 and currents.sum() == pytest.approx(0, abs=1e-12)
    assert simulated(problem, currents).limits[0].max == pytest.approx(0.2, rel=1e-5)
    ring = simulated(problem, 2e-3 * np.array([1] + [-1 / 6] * 6 + [0] * 8))
    assert solution.goals[0].mean > ring.goals[0].mean * min(0.2 / ring.limits[0].max, 1) > 0


def test_wells_hold_a_plume():
    problem, solution, rates = designed("plume")
    assert min(limit.margin for limit in simulated(problem, rates).limits) > -1e-9
    assert solution.objective == pytest.approx(20000 * np.count_nonzero(rates) - 50 * rates.sum())
    assert (np.abs(rates[rates != 0]) >= 100).all() and 0 < np.count_nonzero(rates) < 5


@pytest.mark.everywhere
def test_four_heaters_make_a_platens_top_uniform():
    """The values are from independent solves with curved elements of degree 2 and 3. This is the unrefined mesh."""
    _, solution, powers = designed("platen")
    assert solution.degree == 2 and solution.objective == pytest.approx(3.2252, rel=2e-3)
    assert (powers.sum(), solution.state_max) == pytest.approx((157.548, 186.00), abs=0.05)


def test_the_dies_of_a_module_share_its_load_across_the_grease():
    problem, solution, powers = designed("module")
    again, even = simulated(problem, powers), simulated(problem, np.full(4, 100.0))
    assert (
        powers.sum() == pytest.approx(400) and (powers[:2] > powers[:1:-1]).all()
    )  # than their mirror images downstream
    assert solution.objective < even.objective - 1
    assert {flow.name: flow.inflow for flow in again.balance}["grease, into sink"] == pytest.approx(400)
    assert again.probes[0].mean == pytest.approx(50 + 400 / (5000 * 0.1 * 0.06))  # by the balance of the cooled face
    # The grease adds at least its resistance under an even flux to the mean of the dies, weighted with their powers.
    tied = simulated(replace(problem, contacts=[alfire.Contact("grease", np.inf)]), powers)
    with_grease, without = (np.array([r.mean for r in run.regions if "die" in r.name]) for run in (again, tied))
    assert 1 < powers @ (with_grease - without) / (400**2 / (1e4 * 0.08 * 0.04)) < 2


def layered_sphere_potentials(radii, conductivities, electrodes, currents, electrode_radius, points, terms=200):
    """The series in Legendre's polynomials for uniform currents through caps of the surface, in the innermost layer."""
    potentials, rim = np.zeros(len(points)), 1 - (electrode_radius / radii[-1]) ** 2 / 2
    distances = np.linalg.norm(points, axis=1)
    cosines = (points / distances[:, None]) @ (electrodes / np.linalg.norm(electrodes, axis=1)[:, None]).T
    for n in range(1, terms):
        value, flux = 1.0, conductivities[0] * n  # the potential, and r times the flux, on the innermost sphere
        for inner, outer, sigma in zip(radii, radii[1:], conductivities[1:]):
            growing, falling = ((n + 1) * value + flux / sigma, n * value - flux / sigma) / np.float64(2 * n + 1)
            growing, falling = growing * (outer / inner) ** n, falling * (inner / outer) ** (n + 1)
            value, flux = growing + falling, sigma * (n * growing - (n + 1) * falling)
        of_a_cap = (eval_legendre(n - 1, rim) - eval_legendre(n + 1, rim)) / (4 * np.pi * radii[-1] * (1 - rim))
        potentials += of_a_cap / flux * (distances / radii[0]) ** n * (eval_legendre(n, cosines) @ currents)
    return potentials


def test_a_head_of_four_spheres_agrees_with_the_series():
    problem, solution, currents = designed("spheres")
    electrodes, points = np.array([device.at for device in problem.devices]), np.array(problem.probes[0].at)
    layers = [0.078, 0.081, 0.086, 0.092], [0.33, 1.65, 0.01, 0.465]
    exact = layered_sphere_potentials(*layers, electrodes, currents, 0.02, points)
    found = np.array([reading.mean for reading in solution.probes])
    assert np.abs(currents).sum() == pytest.approx(4e-3)
    assert found - found.mean() == pytest.approx(exact - exact.mean(), abs=0.01 * np.ptp(exact))


@pytest.mark.long
def test_an_accuracy_gives_each_of_the_platens_powers():
    """An accuracy is that of the objective. The optimum is flat, so the powers need a finer one than their own."""
    solution = alfire.solve(alfire.read_problem(ROOT / "examples" / "platen.toml"), accuracy=1e-3)
    assert [device.strength for device in solution.devices] == pytest.approx([51.49, 27.29, 27.29, 51.49], rel=2e-3)
    rounding = 5e-5  # of the reference
    assert abs(solution.estimate.objective - 3.2252) <= solution.estimate.uncertainty + rounding


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(worked.questions()))
def test_an_example_as_it_ships_ends_without_a_warning(name, tmp_path):
    commands = {"spill": ["place", "--count", 1, "--radius", 0.03], "fin": ["fit", "--unknown", "h"]}
    command = commands.get(name, ["solve"])  # as its file says
    result = cli(*command, ROOT / "examples" / f"{name}.toml", "--no-plots", "--output", tmp_path)
    assert result.returncode == 0 and "WARNING" not in result.stdout + result.stderr
