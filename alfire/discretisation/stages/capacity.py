"""The matrix that multiplies the state's time derivative."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation.steady_equation import SteadyEquation
from alfire.linalg.sparse import Map, diagonal_rows, entry_rows, from_rows
from alfire.mesh.integrals import assemble, integrate
from alfire.statement.equation import coefficient
from alfire.support.errors import ErrorCollector


class Capacity:
    """The lumped capacity matrix, plus its SUPG term if the equation is stabilised by SUPG.

    Attributes:
        lumped: the lumped capacity at each local node.
        times, transposed: multiply a vector on all nodes by the matrix, and by its transpose.
        rows: the local rows at the free nodes. They are 0 where a Dirichlet control imposes the state.
    """

    def __init__(self, equation: SteadyEquation) -> None:
        forms, data = equation.forms, equation.data
        capacity = coefficient(data.mesh, forms.problem.capacity)
        self.lumped = integrate(capacity * forms.test * forms.dx)
        errors = ErrorCollector()
        with errors.at("capacity"):
            data.space.raise_where(~(np.isfinite(self.lumped) & (self.lumped >= 0)), "is negative, NaN or infinite")
        errors.raise_any()
        if forms.streamline is not None and forms.has_supg:
            supg_form = (
                capacity
                * fd.TrialFunction(forms.space.function_space)
                * forms.streamline.supg_term(forms.test)
                * forms.dx
            )
            matrix = assemble(supg_form, mat_type="aij").petscmat
        else:
            matrix = from_rows(data.comm, diagonal_rows(data.comm, 0 * self.lumped))
        diagonal = matrix.createVecLeft()
        diagonal.array_w[:] = self.lumped
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        self.times, self.transposed = Map(matrix.mult, matrix), Map(matrix.multTranspose, matrix)
        self.rows = equation.free_rows(matrix.copy())
        self.rows.data[equation.imposed[entry_rows(self.rows)]] = 0
