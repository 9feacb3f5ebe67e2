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
    """Lumped, and in a fast flow tested as the rest of the equation is. `rows` are those of the free vertices."""

    def __init__(self, equation: SteadyEquation) -> None:
        forms, data = equation.forms, equation.data
        capacity = coefficient(data.mesh, forms.problem.capacity)
        self.lumped = integrate(capacity * forms.test * forms.dx)
        mistakes = ErrorCollector()
        with mistakes.at("capacity"):
            data.space.refuse(~(np.isfinite(self.lumped) & (self.lumped >= 0)), "is negative, NaN or infinite")
        mistakes.raise_any()
        if forms.streamline is not None and forms.has_supg:
            has_supg = (
                capacity
                * fd.TrialFunction(forms.space.function_space)
                * forms.streamline.supg_term(forms.test)
                * forms.dx
            )
            whole = assemble(has_supg, mat_type="aij").petscmat
        else:
            whole = from_rows(data.comm, diagonal_rows(data.comm, 0 * self.lumped))
        vector = whole.createVecLeft()
        vector.array_w[:] = self.lumped
        whole.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        self.times, self.transposed = Map(whole.mult, whole), Map(whole.multTranspose, whole)
        self.rows = equation.free_rows(whole.copy())
        self.rows.data[equation.imposed[entry_rows(self.rows)]] = 0
