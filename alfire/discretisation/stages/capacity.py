"""The matrices that multiply the time derivative of the state, or of its enthalpy."""

from collections.abc import Callable, Sequence
from numbers import Real

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.discretisation.stages.enthalpy import ONE, Enthalpy, separated
from alfire.discretisation.steady_equation import SteadyEquation
from alfire.linalg.sparse import Map, diagonal_rows, entry_rows, from_rows
from alfire.mesh.integrals import NO_WEIGHT, assemble
from alfire.support.aliases import Expression
from alfire.support.errors import under_key
from alfire.support.parallel import Array, gathered, largest


class Capacity:
    """The heat that the nodes hold, `sum_i M_i F_i(state)`. `enthalpy.py` has the terms. The methods are collective.

    States and results are given at all local nodes.

    Attributes:
        linear: whether the capacity is the same at all states. Then it has one term, whose `F` is the state itself.
    """

    def __init__(self, equation: SteadyEquation) -> None:
        self._data, problem = equation.data, equation.forms.problem
        terms, initial = separated(problem.whole_capacity), problem.time and problem.time.initial
        self.linear = all(law == ONE for _, law in terms)
        typical = 0.0 if self.linear else float(initial) if isinstance(initial, Real) else self._data.typical
        self._terms: list[tuple[_Matrix, Callable[..., Array]]] = [
            (_Matrix(equation, factor), _plain if law == ONE else Enthalpy(law, typical)) for factor, law in terms
        ]
        if self.linear:
            with under_key("capacity"):
                self.check(0 * self._data.mass)

    def lumped(self, state: Array) -> Array:
        """Return each node's share of the capacity at a state."""
        return sum(matrix.lumped * enthalpy(state, 1) for matrix, enthalpy in self._terms)

    def check(self, state: Array) -> None:
        """Raise an InputError unless the capacity at a state is positive. If `linear`, it may be 0 too."""
        lumped, space = self.lumped(state), self._data.space
        is_finite = np.isfinite(lumped)
        rounding = NO_WEIGHT * largest(space.comm, lumped[is_finite])
        has_law = sum(np.abs(matrix.lumped) * (enthalpy is not _plain) for matrix, enthalpy in self._terms) > 0
        is_valid = is_finite & np.where(has_law, lumped > 0, lumped >= -rounding)
        space.raise_where(~is_valid, "is negative, NaN or infinite" if self.linear else "is not positive")

    def stored(self, start: Array, changes: Sequence[tuple[float, Array]]) -> Array:
        """Return the sum of `factor` times the heat that `state` holds beyond `start`, for the pairs in `changes`.

        Differences are taken first, so that a large offset such as 293 K causes no rounding.
        """
        return sum(
            matrix.times(sum(factor * (enthalpy(state) - at_start) for factor, state in changes))
            for matrix, enthalpy in self._terms
            for at_start in [enthalpy(start)]
        )

    def derivative(self, state: Array, weights: Array, order: int = 1) -> Array:
        """Return the first or second derivative of `weights @ heat` with respect to the state at each node."""
        return sum(matrix.transposed(weights) * enthalpy(state, order) for matrix, enthalpy in self._terms)

    def rows(self, state: Array) -> sp.csr_matrix:
        """Return the local rows of the heat's Jacobian at the free nodes. If `linear`, that is always one object."""
        first = self._terms[0][0].rows
        if self.linear:
            return first
        parts = [
            (matrix.rows, gathered(self._data.comm, enthalpy(state[self._data.free], 1)))
            for matrix, enthalpy in self._terms
        ]
        values = sum(rows.data * factors[rows.indices] for rows, factors in parts)  # all have one pattern
        return sp.csr_matrix((values, first.indices, first.indptr), first.shape)


def _plain(state: Array, derivative: int = 0) -> Array:
    """Return the state, which is the `Enthalpy` of a constant law, or a derivative of it."""
    return np.full(len(state), 1.0 * (derivative == 1)) if derivative else state


class _Matrix:
    """The mass matrix with a field as its weight, and with its SUPG term if the equation is stabilised by SUPG.

    For elements of degree 1 it is lumped, which keeps the maximum principle. For degree 2 it is the consistent matrix.

    Attributes:
        lumped: each node's share of the weight's integral.
        times, transposed: multiply a vector on all nodes by the matrix, and by its transpose.
        rows: the local rows at the free nodes. They are 0 where a Dirichlet control imposes the state.
    """

    def __init__(self, equation: SteadyEquation, weight: Expression) -> None:
        forms, data, is_lumped = equation.forms, equation.data, equation.data.space.degree == 1
        weight = fd.Constant(1.0) if weight == ONE else weight
        self.lumped = data.space.lumped_in(weight * forms.test * forms.dx)
        tests = [forms.test] * (not is_lumped)
        if forms.streamline is not None and forms.has_supg:
            tests.append(forms.streamline.supg_term(forms.test))
        # A rate between the nodes needs the pattern of the consistent matrix, if only with zeros.
        if (
            not tests
            and data.couples_nodes
            and any(stated.observable.of_rate for stated in [*forms.problem.all_goals, *forms.problem.all_limits])
        ):
            tests.append(fd.Constant(0.0) * forms.test)
        if tests:
            trial = fd.TrialFunction(forms.space.function_space)
            degree = max(data.space.quadrature_degree, 4 * data.space.degree)  # as cut cells need
            matrix = assemble(weight * trial * sum(tests) * forms.dx(degree=degree), mat_type="aij").petscmat
        else:
            matrix = from_rows(data.comm, diagonal_rows(data.comm, np.zeros(len(self.lumped))))
        diagonal, sizes = matrix.createVecLeft(), np.abs(np.nan_to_num(self.lumped, posinf=0.0, neginf=0.0))
        is_rounding = (self.lumped < 0) & (sizes <= NO_WEIGHT * largest(data.comm, sizes))
        diagonal.array_w[:] = np.where(is_rounding | (not is_lumped), 0.0, self.lumped)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        self.times, self.transposed = Map(matrix.mult, matrix), Map(matrix.multTranspose, matrix)
        self.rows = equation.free_rows(matrix.copy())
        self.rows.data[equation.imposed[entry_rows(self.rows)]] = 0
