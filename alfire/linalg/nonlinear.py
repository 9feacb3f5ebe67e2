"""Solves a nonlinear system by PETSc's SNES with a line search, and by continuation in pseudo-time where that fails."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from alfire.linalg.sparse import configure
from alfire.support.errors import Breakdown
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, largest, total

# Newton's method has failed after so many steps that did not reduce the residual to PROGRESS times what it was. The
# others are not counted: an exponential law loses only one power of e in each, and a start may be hundreds too high.
NEWTON_STEPS, PROGRESS = 60, 0.5
MAX_ITERATIONS = 2000  # no floating-point number can be halved much more often
NEWTON_TOLERANCE = 1e-9  # the relative step size at which Newton's method stops, since the next step would be rounding
# An earlier Jacobian serves as long as each step is below this fraction of the last. Its factors cost far more than a
# further residual.
CHORD_CONTRACTION = 0.1
# Newton's method has failed once the line search has cut this many steps in a row to less than this fraction.
MAX_SHORT_STEPS, SHORT_STEP = 4, 0.01
# A step of this many times the state's size comes from a Jacobian that is singular but for rounding.
SINGULAR_STEP = 1e9
# Continuation takes at most so many steps in pseudo-time, each with at most so many Newton steps.
PSEUDO_STEPS, PSEUDO_NEWTON_STEPS = 80, 12
PSEUDO_FACTOR = 4.0  # a step in pseudo-time is this much longer after a success, and shorter after a failure
PSEUDO_TOLERANCE = 1e-4  # and is solved to this relative step size, since only the end of the path matters
# After a failure, the steps get no longer while the state's speed grows by this factor in each: they would fail too.
SPEEDING_UP = 1.1
# With a shift below this fraction of the Jacobian's diagonal, a state that still moves is drifting without end.
LEAST_SHIFT = 1e-14
# The state has run away if it grows to this multiple of its first size, or needs this multiple of the first shift.
RUNAWAY = 1e6
# That test and the one for a singular step take the state's size as at least this, as it may start near 0.
LEAST_SIZE = 1.0
FULL_STEP = 0.99  # the line search has cut a step of which less than this fraction was taken
# A first step with an old Jacobian says little about the error, unless it is below this fraction of the tolerance.
UNTRIED_CHORD = 1e-4
LINE_SEARCH = {"snes_linesearch_type": "bt", "snes_linesearch_max_it": 30}


class Linearisation(NamedTuple):
    """A Jacobian: the solve with it, and the local entries of its diagonal."""

    solve: Callable[[Array], Array]
    diagonal: Callable[[], Array]


class NonlinearSystem(Protocol):
    """The equations `residual(y) = 0` for this rank's entries `y`. The methods are collective.

    Attributes:
        mass: the positive weight of each equation. The residual's norm divides by it.
        offset: what must be added to `y` to give the state, whose size is the measure of a step.
    """

    mass: Array
    offset: Array | float

    def residual(self, y: Array) -> Array: ...

    def linearise(self, y: Array, shift: Array | float) -> Linearisation:
        """Return the Jacobian at `y`, with `shift` added to its diagonal."""


class NoSolution(Breakdown):
    """No solution was found from `start`, and `last` is the last state reached. A caller explains it in a `NoState`."""

    def __init__(self, start: Array, last: Array) -> None:
        super().__init__("no solution was found")
        self.start, self.last = start, last


class NonlinearSolver:
    """A SNES for systems of one size, whose linear solves are the systems' own. Its methods are collective.

    PETSc's options for it have the prefix `prefix + "state_newton_"`. It stops when a step is at most `tolerance` times
    the state's size.
    """

    def __init__(self, comm: MPI.Comm, size: int, prefix: str, tolerance: float = NEWTON_TOLERANCE) -> None:
        self.comm, self._newton = comm, _Newton(comm, tolerance)
        sizes = (size, comm.allreduce(size))
        self._unknowns = PETSc.Vec().createMPI(sizes, comm=comm)
        self._snes = snes = PETSc.SNES().create(comm)
        jacobian = PETSc.Mat().createPython((sizes, sizes), self._newton, comm=comm)
        snes.setFunction(self._newton.residual, self._unknowns.duplicate())
        snes.setJacobian(self._newton.jacobian, jacobian)
        snes.setConvergenceTest(self._newton.test)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self._newton)
        configure(snes, prefix + "state_newton_", LINE_SEARCH | {"snes_stol": 0.0, "snes_max_it": MAX_ITERATIONS})

    def solve(self, system: NonlinearSystem, guess: Array, nearby: Linearisation | None = None) -> Array:
        """Return a solution near `guess`. `nearby` is the Jacobian at a similar state, if one is at hand.

        Raises:
            NoSolution: if neither Newton's method nor the continuation finds one.
        """
        y = None if nearby is None else self.newton(system, guess, nearby)
        y = self.newton(system, guess) if y is None else y
        return self.follow(system, guess) if y is None else y

    @property
    def linearisation(self) -> Linearisation | None:
        """The Jacobian that the last solve ended with."""
        return self._newton.linearisation

    def newton(
        self, system: NonlinearSystem, guess: Array, nearby: Linearisation | None = None, shift: Array | None = None
    ) -> Array | None:
        """Solve by Newton's method, or return None. A `shift` adds `shift (y - guess)` to the equations."""
        self._newton.begin(system, guess, nearby, shift)
        self._unknowns.array_w[:] = guess
        with np.errstate(all="ignore"):
            self._snes.solve(None, self._unknowns)
        return self._newton.end()

    def follow(self, system: NonlinearSystem, start: Array) -> Array:
        """Return the solution at which `mass dy/dt + residual(y) = 0` comes to rest, by ever longer implicit steps.

        This crosses stretches where the Jacobian is singular, and leaves unstable solutions aside, as the body would.

        Raises:
            NoSolution: if the state runs away, or does not come to rest.
        """
        comm, y, size = self.comm, start, max(largest(self.comm, np.abs(system.offset + start)), LEAST_SIZE)
        with np.errstate(all="ignore"):
            # The first step is about as long as the diffusion takes to cross a cell.
            stiffness = total(comm, np.abs(system.linearise(y, 0.0).diagonal())) or total(comm, system.mass)
        first = system.mass * (stiffness / total(comm, system.mass))
        # The shift is `factor * first`, so a smaller factor is a longer step.
        factor, has_failed, last_factor, last_change = 1.0, False, 1.0, 0.0
        for _ in range(PSEUDO_STEPS if np.isfinite(stiffness) else 0):
            if (moved := self.newton(system, y, shift=factor * first)) is None:
                factor, has_failed = factor * PSEUDO_FACTOR, True
            else:
                y, change = moved, largest(comm, np.abs(moved - y))
                is_slowing = change <= last_change / 2 and factor <= last_factor
                if is_slowing and (solution := self.newton(system, y)) is not None:
                    return solution
                keeps_length = has_failed and change * factor > SPEEDING_UP * last_change * last_factor
                factor, last_factor, last_change = factor / (1 if keeps_length else PSEUDO_FACTOR), factor, change
            if not LEAST_SHIFT < factor < RUNAWAY or largest(comm, np.abs(y - start)) > RUNAWAY * size:
                break
        raise NoSolution(start, y)


class _Newton:
    """The callbacks of the SNES, of its matrix and of its preconditioner. The equations are divided by `sqrt(mass)`.

    The convergence test computes the next step, and the preconditioner hands that on. So the last step, which is too
    small for a line search to judge, is taken without one. No exception passes through PETSc: `end` raises it.
    """

    def __init__(self, comm: MPI.Comm, tolerance: float) -> None:
        self.comm, self.final_tolerance = comm, tolerance
        self.linearisation: Linearisation | None = None

    def begin(self, system: NonlinearSystem, start: Array, nearby: Linearisation | None, shift: Array | None) -> None:
        self.system, self.start, self.linearisation, self.weights = system, start, nearby, system.mass**-0.5
        self.shift: Array | float = 0.0 if shift is None else shift
        self.tolerance = self.final_tolerance if shift is None else PSEUDO_TOLERANCE
        self.steps_left = NEWTON_STEPS if shift is None else PSEUDO_NEWTON_STEPS
        self.y, self.length, self.short_steps, self.norm = start, np.inf, 0, np.inf
        self.solution: Array | None = None
        self.error: BaseException | None = None

    def end(self) -> Array | None:
        error, self.error = self.error, None
        del self.system
        if error is not None and not isinstance(error, Breakdown):
            raise error
        return self.solution

    def residual(self, _: Any, unknowns: PETSc.Vec, result: PETSc.Vec) -> None:
        y = unknowns.array_r.copy()
        try:
            result.array_w[:] = self.weights * (self.system.residual(y) + self.shift * (y - self.start))
        except BaseException as error:
            self.error, result.array_w[:] = error, 0.0

    def test(self, snes: PETSc.SNES, *_: Any) -> int:
        reasons = PETSc.SNES.ConvergedReason
        try:
            if self.error is None and self._prepare_step(snes.getSolution().array_r.copy(), snes.getFunction()[0]):
                return reasons.ITERATING if self.solution is None else reasons.CONVERGED_SNORM_RELATIVE
        except BaseException as error:
            self.error = error
        return reasons.DIVERGED_MAX_IT

    def _prepare_step(self, y: Array, weighted: PETSc.Vec) -> bool:
        """Set `step`, and `solution` if that step is the last. Return False if the iteration is to be given up."""
        call_monitor()
        self.weighted, is_first = weighted.array_r.copy(), self.length == np.inf
        taken = 1.0 if is_first else largest(self.comm, np.abs(y - self.y)) / self.length  # of the last step
        self.short_steps = self.short_steps + 1 if taken < SHORT_STEP else 0
        if not self.steps_left or self.short_steps >= MAX_SHORT_STEPS:
            return False
        last_norm, self.norm = self.norm, weighted.norm()
        if not self.norm:
            self.solution = y
            return True
        length, is_fresh = np.inf, False
        if self.linearisation is not None and taken >= FULL_STEP:
            self.step = self.linearisation.solve(self.weighted / self.weights)
            length = largest(self.comm, np.abs(self.step))
        if not length < CHORD_CONTRACTION * self.length:
            self.linearisation = self.system.linearise(y, self.shift)
            self.steps_left -= 0 if self.norm < PROGRESS * last_norm else 1
            self.step, is_fresh = self.linearisation.solve(self.weighted / self.weights), True
            length = largest(self.comm, np.abs(self.step))
        allowed = self.tolerance * (1.0 if is_fresh else UNTRIED_CHORD if is_first else CHORD_CONTRACTION)
        size = largest(self.comm, np.abs(self.system.offset + y) + np.abs(y))  # either one may limit the precision
        if length <= allowed * size:
            self.solution = y - self.step
        self.y, self.length = y, length
        return length < (SINGULAR_STEP * max(size, LEAST_SIZE) if size else np.inf)

    def jacobian(self, *_: Any) -> None:
        """Do nothing: `test` has renewed the Jacobian, if that was due."""

    def apply(self, _: Any, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        step.array_w[:] = self.step

    def mult(self, _: Any, step: PETSc.Vec, result: PETSc.Vec) -> None:
        """Give the Jacobian times the step, which is the only product that the line search asks for."""
        result.array_w[:] = self.weighted
