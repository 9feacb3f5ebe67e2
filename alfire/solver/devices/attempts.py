"""Tries the solvers on a `QuadraticProgram` in turn, and in several scalings, until one result can be verified."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from alfire.solver.devices.dense import Equilibrated, Point, QuadraticProgram
from alfire.support.parallel import Array

# A program whose unknowns' sizes are all within this factor of 1 is first tried as it is. Any other is first tried
# equilibrated.
WELL_SCALED = 1e3
# If no solver reaches the gap, a solution within this many times the gap is accepted. Its bound is lower by as much,
# which still rules out most subsets, and the verdict checks the final design independently.
GAP_RELAXATION = 1e3
# A negligible fraction of the tolerance and of the gap. An unknown is moved onto a bound if that changes less.
NEGLIGIBLE = 1e-3


def solve_verified(program: QuadraticProgram, duals: Array | None, proofs: deque[Array], tol: float) -> Point | bool:
    """Return a verified optimum, True if infeasibility is proved, or False if all solvers fail.

    Args:
        program: the program.
        duals: a warm start, or None.
        proofs: earlier certificates of infeasibility, which are tried first. A new one is put in front of them.
        tol: the relative tolerance, which a relaxed attempt multiplies by GAP_RELAXATION.
    """
    if any(program.is_refuted_by(np.pad(proof, (0, len(program.rows) - len(proof)))) for proof in proofs):
        return True
    for form in _scalings_then_relaxed(program, tol):
        if point := form.optimum(duals):
            return point
        least_violation = form.least_miss()
        if least_violation and program.is_refuted_by(least_violation.prices):
            proofs.appendleft(least_violation.prices)
            return True
        point = form.careful_optimum(2 * least_violation.value if least_violation else 0.0)
        if point := point or (least_violation and form.one_sided_optimum(least_violation.x)):
            return point
    return False


def scalings(program: QuadraticProgram) -> Iterator[QuadraticProgram | Equilibrated]:
    """Yield the program as it is and equilibrated, first the form that is more likely to be solved."""
    sizes = np.minimum(program.bending, np.abs(program.box).max(axis=0))
    well_scaled = ((sizes > 1 / WELL_SCALED) & (sizes < WELL_SCALED)).all()
    if well_scaled:
        yield program
    yield Equilibrated(program)
    if not well_scaled:
        yield program


def _scalings_then_relaxed(program: QuadraticProgram, relative: float) -> Iterator[QuadraticProgram | Equilibrated]:
    """Yield the program's `scalings`, and then those with its gap and the `relative` gap times GAP_RELAXATION."""
    yield from scalings(program)
    yield from scalings(replace(program, gap=GAP_RELAXATION * program.gap, relative=GAP_RELAXATION * relative))


def snapped(program: QuadraticProgram, point: Point) -> Array:
    """Return the point's unknowns, with those that are on a bound but for rounding put exactly there."""
    x, (lower, upper) = point.x, program.box
    nearest = np.where(x - lower <= upper - x, lower, upper)
    moves = np.maximum(np.abs(program.rows).max(axis=0, initial=0), 1 / program.typical)
    close = np.abs(x - nearest) * moves <= NEGLIGIBLE * program.tolerance
    cost = np.where(close, nearest - x, 0.0) * (program.H @ x + program.g)
    return np.where(close & (cost <= NEGLIGIBLE * max(program.gap, program.relative * point.value)), nearest, x)
