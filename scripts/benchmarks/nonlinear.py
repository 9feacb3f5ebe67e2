"""Time two nonlinear problems: a radiating plate against its linear twin, and a furnace against SciPy's SLSQP.

Each solve is a process of its own, after one that has compiled its kernels. See docs/performance.md.
"""

import argparse
import json
import resource
import subprocess
import sys
from time import process_time

import firedrake as fd
import numpy as np
from scipy.optimize import minimize

import alfire
from scripts.report import ROOT, publish, table

CELLS, QUICK_CELLS, WARMING_CELLS = 223, 40, 8  # along each side of the plate; the first gives 50,176 vertices
SIGMA, EMISSIVITY, AMBIENT = 5.67e-8, 0.8, 293.0
# The twin loses as much as the plate at the lowest temperature, but linearly. The last one's conductance is a table.
PLATES = ("plate", "twin", "tabulated")
CONDUCTANCES = [300, 500, 600, 700, 900], [0.33, 0.29, 0.26, 0.23, 0.17]
PLATE_LOWEST, PLATE_HIGHEST = 600.0, 700.0
# The furnace: half of a steel slab, on so many cells, with so many control intervals.
THICKNESS, SLAB_CELLS, INTERVALS, CAPACITY = 0.05, 20, 10, 7850 * 650.0
GREATEST_FLUX, SOAKED, SCALING, SPREAD = EMISSIVITY * SIGMA * 1550**4, 1423.0, 1473.0, 120.0
EXPLICIT_STEPS = 8000  # which are stable up to an end of 2,360 s
CHECKS = 80  # the limits hold at so many times, as at alfire's stages


def plate(cells: int, kind: str) -> alfire.Problem:
    """Return a steel plate that 20 heaters keep hot. The `kind` is one of PLATES."""
    mesh = fd.RectangleMesh(cells, cells, 0.3, 0.3)

    def loss(state: fd.Function) -> fd.Function:
        return 2 * EMISSIVITY * SIGMA * (state**4 - AMBIENT**4)

    film = loss(PLATE_LOWEST) / (PLATE_LOWEST - AMBIENT)
    is_linear = kind == "twin"
    diffusion = alfire.TabulatedLaw(*CONDUCTANCES) if kind == "tabulated" else 0.25
    law = {"reaction": film} if is_linear else {"nonlinearity": loss}
    places = [(0.3 * (column + 0.4) / 5, 0.3 * (row + 0.45) / 4) for column in range(5) for row in range(4)]
    return alfire.Problem(
        mesh,
        operator=alfire.Operator(diffusion=diffusion, **law),
        source=film * AMBIENT * is_linear,
        bcs=[alfire.Film("all", 0.1, AMBIENT)],
        devices=[alfire.Device(at=place, radius=0.012, lower=0, upper=200) for place in places],
        state_bounds=(PLATE_LOWEST, PLATE_HIGHEST),
    )


def conductivity(temperature: np.ndarray) -> np.ndarray:
    return 54 - 0.0333 * (temperature - 273.15)


def furnace() -> alfire.Problem:
    """Return the problem of soaking a slab in the shortest time."""
    return alfire.Problem(
        fd.IntervalMesh(SLAB_CELLS, THICKNESS),
        operator=alfire.Operator(diffusion=lambda state: fd.max_value(27.3, conductivity(state))),
        capacity=CAPACITY,
        bcs=[alfire.Neumann(2, lambda state: -EMISSIVITY * SIGMA * state**4)],
        devices=[alfire.Device(boundary=2, lower=0, upper=GREATEST_FLUX)],
        time=alfire.Time(7200, steps=40, intervals=INTERVALS, initial=AMBIENT, shortest=True),
        limits=[
            alfire.Limit(when="end", lower=SOAKED),
            alfire.Limit(upper=SCALING),
            alfire.Limit(take="spread", upper=SPREAD),
        ],
    )


def furnace_margins(designs: np.ndarray) -> np.ndarray:
    """Return the limits' margins by explicit finite volumes, for rows of fractions of the flux and an end in ks."""
    width, state, margins = THICKNESS / SLAB_CELLS, np.full((len(designs), SLAB_CELLS + 1), AMBIENT), []
    volumes = width * np.pad(np.ones(SLAB_CELLS - 1), 1, constant_values=0.5)
    factors = 1000 * designs[:, -1:] / EXPLICIT_STEPS / (CAPACITY * volumes)
    fluxes = np.zeros((len(designs), SLAB_CELLS + 2))
    for step in range(EXPLICIT_STEPS):
        fluxes[:, 1:-1] = np.maximum(27.3, conductivity((state[:, 1:] + state[:, :-1]) / 2)) * np.diff(state) / width
        heating = GREATEST_FLUX * designs[:, step * INTERVALS // EXPLICIT_STEPS]
        fluxes[:, -1] = heating - EMISSIVITY * SIGMA * state[:, -1] ** 4
        state = state + factors * np.diff(fluxes)
        if (step + 1) % (EXPLICIT_STEPS // CHECKS) == 0:
            margins += [SCALING - state[:, -1], SPREAD - (state[:, -1] - state[:, 0])]
    return np.transpose([*margins, state[:, 0] - SOAKED]) / SPREAD


def furnace_by_slsqp() -> float:
    """Return the shortest time. All finite differences of a Jacobian are marched at once."""

    def jacobian(design: np.ndarray, step: float = 1e-6) -> np.ndarray:
        margins = furnace_margins(design + step * np.eye(len(design) + 1, len(design), -1))
        return (margins[1:] - margins[0]).T / step

    limits = {"type": "ineq", "fun": lambda design: furnace_margins(design[None])[0], "jac": jacobian}
    start, bounds = np.append(np.full(INTERVALS, 0.7), 2.3), [(0, 1)] * INTERVALS + [(0.5, 2.35)]
    result = minimize(lambda design: design[-1], start, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-4)
    assert result.success, result.message
    return float(1000 * result.x[-1])


def measure_here(name: str, cells: int) -> None:
    """Solve one problem, and print its answer, its CPU seconds and this process's peak memory."""
    if name == "furnace":
        alfire.simulate(furnace())
    elif name != "slsqp":
        alfire.solve(plate(WARMING_CELLS, name))
    began = process_time()
    if name in PLATES:
        answer = alfire.solve(plate(cells, name)).objective
    else:
        answer = furnace_by_slsqp() if name == "slsqp" else alfire.solve(furnace()).end or 0.0
    print(json.dumps([answer, process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def measure(name: str, cells: int) -> list[float]:
    words = [sys.executable, "-m", __spec__.name, name, str(cells)]
    return list(json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a coarse plate")
    parser.add_argument("one", nargs="?", help=argparse.SUPPRESS)
    parser.add_argument("cells", nargs="?", type=int, default=CELLS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        return measure_here(arguments.one, arguments.cells)
    cells, rows = QUICK_CELLS if arguments.quick else CELLS, []
    measure("furnace", cells)  # this compiles its kernels
    comparisons = {
        f"Radiating plate, {(cells + 1) ** 2} vertices": ("plate", "twin", "its linear twin", "W"),
        "That, with a table for its conductance": ("tabulated", "twin", "the same twin", "W"),
        "Furnace, the shortest time": ("furnace", "slsqp", "SLSQP", "s"),
    }
    for title, (name, other, against, unit) in comparisons.items():
        ours, theirs = measure(name, cells), measure(other, cells)
        pairs = [f"{ours[0]:.0f} and {theirs[0]:.0f} {unit}", f"{ours[1]:.1f} and {theirs[1]:.1f}"]
        memory = f"{ours[2]:.0f} and {theirs[2]:.0f}" if name in PLATES else ""
        rows.append([title, against, *pairs, f"{ours[1] / theirs[1]:.1f}", memory])
    text = table(["Problem", "Against", "Answers", "CPU seconds", "Ratio", "Peak MB"], rows)
    folder = ROOT / "results" / ("benchmark-quick" if arguments.quick else "benchmark")
    publish("nonlinear", text, folder, None if arguments.quick else ROOT / "docs" / "performance.md")


if __name__ == "__main__":
    main()
