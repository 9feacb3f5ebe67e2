"""The discrete state equation `A(y) = B u` on the nodes without a Dirichlet value, for one stage or for all."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from alfire.discretisation.first_guesses import cold_level, first_guesses, guess_before_fall
from alfire.linalg.nonlinear import Linearisation, NonlinearSolver, NoSolution
from alfire.linalg.null_space import NullSpace, neumann_components
from alfire.linalg.sparse import aligned
from alfire.linalg.state import StateSolver
from alfire.support import vectors
from alfire.support.errors import Breakdown, InputError, NoState
from alfire.support.parallel import Array, anywhere, largest, total

SINGULAR = (
    "operator: is singular, so a control does not determine the state, and more than an insulated body's constant is "
    "free. A Dirichlet or Robin condition, or a reaction term, may mend that"
)
# A pure Neumann component is pinned at its node of largest tracking weight. The mass is added with this small factor,
# to decide where the state is not observed.
UNOBSERVED_WEIGHT = 1e-6
OTHER_BRANCH = 1e-4  # two solutions whose sizes differ by this fraction, far above Newton's tolerance, are not the same
FAR_LEVELS = (-1e3, -30.0, 30.0, 1e3)  # an insulated body must be so at these multiples of a typical state too


class StateData(Protocol):
    """The nodal data that the equation needs. `NodalData` provides them for one stage, and `StackedData` for all."""

    comm: MPI.Comm
    mass: Array
    observed: Array
    target: Array
    free: Array
    imposed: Array
    fixed_state: Array
    state_bounds: tuple[Array, Array]

    @property
    def typical(self) -> float: ...


class StateEquation(ABC):
    """The residual `A(y)`, which includes the sources, with its derivatives and solves. Most methods are collective.

    The user's state is `origin + state_unit * y`, and the user's equation is divided by `row_unit`. At the nodes of a
    Dirichlet control, the row reads `y = u`, times a weight. `p` is the solver's adjoint state.

    Attributes:
        stencil: the Jacobian `K` and its transpose, on a common sparsity pattern.
        solver: the linear solver for `K`.
        null_space: the pure Neumann components, on which `K` annihilates the constants, or None.
        has_laws: whether the diffusion or a boundary coefficient depends on the state.
        is_steady: whether the equation has no time derivative.
        keeps_factors: whether the factors of a linear equation outlast `rescale`, for the next value of a sweep.
    """

    is_steady, keeps_factors = True, False
    stencil: Any
    solver: Any
    at_origin: Array  # `A(0)`, so that a linear equation is `A(y) = K y + at_origin`

    def __init__(self, data: StateData, prefix: str, *, linear: bool, has_laws: bool) -> None:
        self.data, self.comm, self.free, self.linear, self.has_laws = data, data.comm, data.free, linear, has_laws
        self.imposed, self.prefix = data.imposed[self.free], prefix
        self.origin, self.state_unit, self.row_unit = vectors.zeros_like(self.free, float), 1.0, 1.0
        self.null_space: NullSpace | None = None
        self._linearised_at: Array | float = np.nan
        self._balance = (-1, np.zeros(0))  # a cache: the stencil's version, and the left null vector for it

    @abstractmethod
    def assembled(self, y: Array) -> Array:
        """Return `A(y)`, assembled from the forms.

        This has less rounding error than `K y`, since the forms take differences before they divide by a cell's size.
        """

    @abstractmethod
    def jacobians(self, y: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Return the local rows of `K` and of its transpose at the state `y`, in the user's units."""

    @abstractmethod
    def hessian_values(self, y: Array, p: Array) -> Array | float:
        """Return the second derivative of `-p.A(y)`, as values on the stencil's pattern."""

    @abstractmethod
    def law_violation(self, y: Array) -> str:
        """Return a message if the state `y` is not admissible for the material or boundary laws, or ""."""

    @abstractmethod
    def laws_at_peak(self, values: Array) -> str:
        """Name the laws that act where `values` at the free nodes are greatest, and that place."""

    def __call__(self, y: Array) -> Array:
        """Return `A(y)`."""
        return self.stencil.times["K"](y) + self.at_origin if self.linear else self.assembled(y)

    def user_state(self, y: Array) -> Array:
        """Return the state at all local nodes in the user's units, for the solver's state `y`."""
        return vectors.put(vectors.copy_of(self.data.fixed_state), self.free, self.origin + self.state_unit * y)

    def _make_solver(self, *, iterative: bool) -> None:
        """Find the pure Neumann components, and make the solver."""
        data = self.data
        if (members := self._find_neumann_components()).shape[1]:
            self.null_space = NullSpace(
                self.stencil, members, (data.observed + UNOBSERVED_WEIGHT * data.mass)[self.free]
            )
        regular = self.null_space.grounded if self.null_space else self.stencil
        self.solver = StateSolver(regular, self.prefix, iterative=iterative)

    def _find_neumann_components(self) -> sp.csc_matrix:
        """Return a matrix with the indicator vector of each pure Neumann component as a column.

        For a nonlinear equation, the Jacobian must annihilate the constants at several uniform states. Far ones tell a
        law with a flat stretch from none.
        """
        if self.linear:
            return neumann_components(self.stencil, self.imposed)
        typical, size = self.data.typical, 2 * abs(self.data.typical) + 1
        members = self._neumann_components_at(size)
        for level in (factor * size for factor in FAR_LEVELS) if members.shape[1] else ():
            with np.errstate(all="ignore"), suppress(Breakdown):
                if not anywhere(self.comm, ~np.isfinite(self(level - self.origin))):  # or a law is not defined there
                    members = self._keep_neumann_components_at(level, members)
        return self._keep_neumann_components_at(typical, members)

    def _neumann_components_at(self, level: float) -> sp.csc_matrix:
        self.linearise(np.full(len(self.free), level) - self.origin)
        return neumann_components(self.stencil, self.imposed)

    def _keep_neumann_components_at(self, level: float, members: sp.csc_matrix) -> sp.csc_matrix:
        """Return those columns of `members` that are pure Neumann components at this uniform state too."""
        overlaps = np.ravel((members.T @ self._neumann_components_at(level)).sum(axis=1))
        return members[:, np.flatnonzero(self.comm.allreduce(overlaps))]

    @property
    def left_null_vector(self) -> Array:
        """The left null vector of `K` on the pure Neumann components.

        A solvable load sums to 0 with these weights on each component. Without convection they are 1.
        """
        assert self.null_space is not None
        if self._balance[0] != self.stencil.version:
            self._balance = self.stencil.version, self.solver.solve(self.null_space.springs, transpose=True)
        return self._balance[1]

    def compatible_part(self, residual: Array) -> Array:
        """Return `residual` projected onto the range of `K`.

        The part that no state can cancel on a pure Neumann component is subtracted at the pinned node.
        """
        if (null_space := self.null_space) is None:
            return residual
        return residual - null_space.pinned_nodes * null_space.spread(null_space.sums(self.left_null_vector * residual))

    def rescale(self, origin: Array, state_unit: float, row_unit: float) -> None:
        """Set the user's state that corresponds to `y = 0`, and the scales of the state and of the equation."""
        factor = (state_unit / row_unit) / (self.state_unit / self.row_unit)
        for stencil in [self.stencil, *([self.null_space.grounded] if self.null_space else [])]:
            stencil.scale(factor)
        self.origin, self._linearised_at = origin, np.nan
        self.state_unit, self.row_unit = state_unit, row_unit
        if self.linear:
            self.at_origin = self.assembled(vectors.zeros_like(origin))
        if self.keeps_factors:
            self.solver.follow_scaling(factor)
        else:
            self.solver.forget()

    def take_factors(self, earlier: "StateEquation") -> bool:
        """Return whether an earlier equation has the same constant matrix, and solve with its factors from now on.

        Both must be regular, and may differ in their scaling. Collective.
        """
        return self.solver is earlier.solver

    def anchor(self, y: Array) -> None:
        """Reset `at_origin` so that `K y + at_origin` equals the assembled residual at the state `y`.

        This removes the rounding error of `K` near `y`, which an ill-conditioned linear equation needs. A nonlinear
        equation is left as it is.
        """
        if self.linear:
            self.at_origin = self.assembled(y) - self.stencil.times["K"](y)

    def linearise(self, y: Array, shift: Array | float = 0.0) -> None:
        """Update `K` and `K^T` to the Jacobian at the state `y`. A continuation adds a `shift` to their diagonal."""
        if not self.linear and (np.ndim(shift) or anywhere(self.comm, y != self._linearised_at)):
            self._linearised_at = np.nan
            for name, rows in zip(("K", "KT"), self.jacobians(y)):
                values = aligned(rows, self.stencil.pattern) * (self.state_unit / self.row_unit)
                values[self.stencil.on_diagonal] += shift
                self.stencil.assign(name, values)
            self._linearised_at = np.nan if np.ndim(shift) else vectors.copy_of(y)
            if self.null_space is not None:
                self.null_space.update_grounded(self.stencil)
                with suppress(Breakdown):
                    self.null_space.set_mode(self.solver.solve(self.null_space.springs))

    @property
    def is_linearised(self) -> bool:
        """Whether `K` is the Jacobian at some state that was asked for."""
        return np.ndim(self._linearised_at) > 0

    @cached_property
    def nonlinear_solver(self) -> NonlinearSolver:
        return NonlinearSolver(self.comm, len(self.free), self.prefix)

    def solve_state(self, load: Array, guess: Array) -> Array:
        """Solve `A(y) = load`, starting from `guess`.

        Raises:
            Breakdown: if a linear solve fails. For a nonlinear equation it is a `NoState`.
        """
        if self.linear:
            return guess - self.solver.solve(self(guess) - load)
        system = LoadedEquation(self, load)
        try:
            return self.nonlinear_solver.solve(system, guess, system.present if self.is_linearised else None)
        except NoSolution as error:
            raise NoState(partial(self.explain, error)) from None

    def explain(self, failure: NoSolution) -> str:
        """Say why a solve found no state: which law is at fault, and where."""
        change = np.nan_to_num(failure.last - failure.start)
        if violation := self.law_violation(failure.last):
            return violation
        trend = "rises" if largest(self.comm, change) >= largest(self.comm, -change) else "falls"
        return f"the state {trend} and does not come to rest, under {self.laws_at_peak(np.abs(change))}"

    def instability(self, y: Array) -> str:
        """Say where a disturbance of the steady state `y` would grow, or return "" if none would.

        By the maximum principle, a stable body answers a source everywhere with a rise everywhere. Where the response
        falls instead, `K` is negative on that part of it. A mere undershoot of the elements leaves `K` positive there.
        """
        if self.linear or not self.is_steady or self.null_space is not None:
            return ""
        self.linearise(y)
        try:
            fall = np.maximum(-self.solver.solve(self.data.mass[self.free] * ~self.imposed), 0)
        except Breakdown:  # on the very edge, a disturbance neither grows nor fades
            return ""
        is_notable = largest(self.comm, fall) > 0 and total(self.comm, fall @ self.stencil.times["K"](fall)) < 0
        return f"a small disturbance grows, under {self.laws_at_peak(fall)}" if is_notable else ""

    def near_target(self) -> Array:
        """Return a state at the free nodes that is near the target and within the bounds, in the user's units."""
        data = self.data
        return vectors.clip(vectors.where(data.observed > 0, data.target, data.typical), *data.state_bounds)[self.free]

    def find_state(self, load: Array) -> Array:
        """Solve `A(y) = load` without a guess. This is the state that a simulation gives.

        Of several stable and physical solutions, the nearest to the `cold_level` is taken, which a body reaches as it
        warms up. If there is none, the first solution is.

        Raises:
            NoState: if a nonlinear equation has no solution that can be found.
            InputError: if a linear equation is singular.
        """
        if self.linear:
            try:
                return self.solve_state(load, vectors.zeros_like(self.near_target()))
            except Breakdown:
                raise InputError(SINGULAR) from None
        rejected: list[Array] = []
        failures: list[NoState] = []
        for state in self._solutions(load, failures):
            if self._is_stable_and_physical(state):
                return self._on_first_branch(load, state)
            rejected.append(state)
        if not rejected:
            raise failures[0]
        return rejected[0]

    def _is_stable_and_physical(self, y: Array) -> bool:
        return not (self.law_violation(y) or self.instability(y))

    def _on_first_branch(self, load: Array, y: Array) -> Array:
        """Return the real state `y`, or else one for the same load that lies well before it from the `cold_level`."""
        if self.null_space is not None or (guess := guess_before_fall(self, y)) is None:
            return y
        cold = (cold_level(self) - self.origin) / self.state_unit
        with suppress(NoState):
            self.linearise(guess)  # the Jacobian at `y` would lead back there
            other = self.solve_state(load, guess)
            distance, old_distance = (total(self.comm, np.abs(state - cold)) for state in (other, y))
            if distance < (1 - OTHER_BRANCH) * old_distance and self._is_stable_and_physical(other):
                return self._on_first_branch(load, other)
        self.linearise(y)
        return y

    def _solutions(self, load: Array, failures: list[NoState]) -> Iterator[Array]:
        """Yield solutions from each guess by Newton's method, and then by continuation. Record that one's failure."""
        guesses, system, solver = first_guesses(self, load), LoadedEquation(self, load), self.nonlinear_solver
        yield from (state for guess in guesses if (state := solver.newton(system, guess)) is not None)
        try:
            yield solver.follow(system, guesses[0])
        except NoSolution as error:
            failures.append(NoState(partial(self.explain, error)))


class LoadedEquation:
    """The equation `A(y) = load` as a `NonlinearSystem`.

    Attributes:
        present: the equation's `K`, as it is at the time of each use.
    """

    def __init__(self, equation: StateEquation, load: Array) -> None:
        self.equation, self.load = equation, load
        self.mass, self.offset = equation.data.mass[equation.free], equation.origin / equation.state_unit
        self.present = Linearisation(
            lambda residual: equation.solver.solve(equation.compatible_part(residual)),
            lambda: equation.stencil.diagonal,
        )

    def residual(self, y: Array) -> Array:
        return self.equation.compatible_part(self.equation(y) - self.load)

    def linearise(self, y: Array, shift: Array | float) -> Linearisation:
        self.equation.linearise(y, shift)
        return self.present
