"""The matrix that multiplies the state's time derivative."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation.steady_equation import SteadyEquation
from alfire.linalg.sparse import Map, diagonal_rows, entry_rows, from_rows
from alfire.mesh.integrals import NO_WEIGHT, assemble
from alfire.statement.equation import coefficient
from alfire.support.errors import ErrorCollector
from alfire.support.parallel import largest


class Capacity:
    """The capacity matrix, with its SUPG term if the equation is stabilised by SUPG.

    For elements of degree 1 it is lumped, which keeps the maximum principle. For degree 2 it is the consistent matrix.

    Attributes:
        times, transposed: multiply a vector on all nodes by the matrix, and by its transpose.
        rows: the local rows at the free nodes. They are 0 where a Dirichlet control imposes the state.
    """

    def __init__(self, equation: SteadyEquation) -> None:
        forms, data = equation.forms, equation.data
        capacity, is_lumped = coefficient(data.mesh, forms.problem.capacity), data.space.degree == 1
        lumped = data.space.lumped_in(capacity * forms.test * forms.dx)
        errors = ErrorCollector()
        with errors.at("capacity"):
            is_valid = np.isfinite(lumped) & (lumped >= -NO_WEIGHT * largest(data.comm, lumped[np.isfinite(lumped)]))
            data.space.raise_where(~is_valid, "is negative, NaN or infinite")
        errors.raise_any()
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
            matrix = assemble(capacity * trial * sum(tests) * forms.dx(degree=degree), mat_type="aij").petscmat
        else:
            matrix = from_rows(data.comm, diagonal_rows(data.comm, 0 * lumped))
        diagonal = matrix.createVecLeft()
        diagonal.array_w[:] = np.maximum(lumped, 0) * is_lumped
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        self.times, self.transposed = Map(matrix.mult, matrix), Map(matrix.multTranspose, matrix)
        self.rows = equation.free_rows(matrix.copy())
        self.rows.data[equation.imposed[entry_rows(self.rows)]] = 0
