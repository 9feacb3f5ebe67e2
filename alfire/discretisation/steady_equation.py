"""The state equation of one stage, without its time derivative."""

from copy import copy

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.petsc import PETSc

from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.upwind import added_diffusion
from alfire.linalg.sparse import Map, Stencil, aligned, entry_rows, local_rows, transposed
from alfire.mesh.integrals import Assembler, assemble, integrate
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere

# A power of 2, so that it scales without rounding. Beside a state so many times greater, the sources round away.
DWARFING = 2.0**200


class SteadyEquation(StateEquation):
    """`A(y)` from the forms of one stage. A linear equation is assembled once.

    Attributes:
        load: the sources' load at all local nodes.
        added: the matrix of the diffusion that the upwind scheme adds, if it adds any. `diffuse` multiplies with it.
    """

    data: NodalData

    def __init__(self, data: NodalData, prefix: str, *, iterative: bool) -> None:
        self.forms = forms = data.forms
        super().__init__(data, linear=forms.linear, has_laws=forms.has_laws)
        self._assemble_operator = Assembler(forms.operator)
        self.has_imposed = anywhere(self.comm, self.imposed)
        first = self.comm.exscan(len(data.fixed)) or 0
        self._free_set = PETSc.IS().createGeneral((first + self.free).astype(PETSc.IntType), comm=self.comm)
        self.added = added_diffusion(data)
        self.diffuse = None if self.added is None else Map(self.added.mult, self.added)
        supg_term, self.load = self._tilt() if forms.has_supg and data.has_field_inside else (None, data.load)
        self.stencil = Stencil(
            self.comm,
            data.points[self.free],
            *self.jacobians(self.origin),
            constant=self.linear,
            curved=any(stated.ties_vertices for stated in [*forms.problem.all_goals, *forms.problem.all_limits]),
            supg_term=()
            if supg_term is None
            else tuple(map(self.free_rows, (supg_term, supg_term.transpose(PETSc.Mat())))),
        )
        if self.linear:
            self.at_origin = self.assembled(self.origin)
        self._make_solver(prefix, iterative=iterative)

    def with_data(self, data: NodalData) -> "SteadyEquation":
        """Return the equation for other sources and Dirichlet values. It shares this one's `stencil` and `solver`.

        Its `assembled` and `jacobian` are up to date. Calling it needs `rescale` first.
        """
        other = copy(self)
        other._take(data)
        return other

    def _take(self, data: NodalData) -> None:
        if data.load is not self.data.load:
            self.load = data.load + (self.load - self.data.load)
        self.data = data

    def _tilt(self) -> tuple[PETSc.Mat, Array]:
        """`T`, on all the vertices. And the load, with the part of the controls that rest at Dirichlet vertices."""
        data, control = self.data, fd.TrialFunction(self.forms.space.function_space)
        matrix = assemble(self.forms.control_supg_term(control), mat_type="aij").petscmat
        vector, ones = matrix.createVecs()
        ones.set(1.0)
        matrix.multTranspose(ones, vector)
        vector.scale(-1)
        matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        load = data.load + Map(matrix.mult, matrix)(data.baseline * data.fixed)
        vector.array_w[:] = np.divide(1, data.coupling, out=np.zeros(len(data.mass)), where=data.coupling > 0)
        matrix.diagonalScale(R=vector)
        matrix.shift(1.0)
        return matrix, load

    def rescale(self, origin: Array, state_unit: float, row_unit: float) -> None:
        super().rescale(origin, state_unit, row_unit)
        if self.linear and self.data.mesh.topological_dimension == 1:
            self._correct_row_sums()

    def _correct_row_sums(self) -> None:
        """Give `K` the row sums of the forms. With a million cells along a line, those of its entries are rounding."""
        data, ones = self.data, fd.Function(self.forms.space.function_space)
        ones.dat.data_wo[self.free] = 1.0
        sums = np.where(data.imposed, data.imposed_weights, integrate(fd.action(self.forms.jacobian, ones)))
        if self.diffuse is not None:
            sums += self.diffuse(ones.dat.data_ro) * ~data.imposed
        self.stencil.correct_sums(sums[self.free] * (self.state_unit / self.row_unit))

    def assembled(self, y: Array) -> Array:
        self.place(y)
        data, state = self.data, self.forms.state.dat.data_ro
        residual = self._assemble_operator() - self.load + (self.diffuse(state) if self.diffuse else 0.0)
        residual = np.where(data.imposed, data.imposed_weights * state, residual)
        return residual[self.free] / self.row_unit

    def closely(self, y: Array) -> Array:
        """`K y` of a linear equation, with the rounding of `assembled`. In so great a state the data are lost."""
        return self.assembled(DWARFING * y) / DWARFING

    def impossibility(self, y: Array) -> str:
        """Why the laws of the material and the walls do not allow this state, if they do not."""
        self.place(y)
        try:
            self.data.check_laws()
        except InputError as error:
            return str(error)
        return ""

    def curve(self, y: Array, p: Array) -> Array | float:
        """The second derivative of `-p.A(y)`, on the stencil's pattern."""
        if self.linear or self.forms.hessian.empty():
            return 0.0
        self.place(y)
        self.forms.adjoint_state.dat.data_wo[self.free] = np.where(self.imposed, 0.0, p)
        return aligned(self._matrix(self.forms.hessian), self.stencil.pattern) * (-(self.state_unit**2) / self.row_unit)

    def place(self, y: Array) -> None:
        """Put this state into the forms."""
        values = self.forms.state.dat.data_wo
        values[:] = self.data.fixed_state
        values[self.free] = self.origin + self.state_unit * y

    def jacobian(self) -> sp.csr_matrix:
        """At the state that was placed."""
        rows = self._matrix(self.forms.jacobian, self.added)
        if self.has_imposed:
            first, row = self.comm.exscan(len(self.free)) or 0, entry_rows(rows)
            weights = self.data.imposed_weights[self.free][row] * (rows.indices == first + row)
            rows.data = np.where(self.imposed[row], weights, rows.data)
        return rows

    def jacobians(self, y: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        self.place(y)
        rows = self.jacobian()
        return rows, rows.copy() if self.forms.is_self_adjoint and not self.has_imposed else transposed(self.comm, rows)

    def _matrix(self, form: ufl.Form, added: PETSc.Mat | None = None) -> sp.csr_matrix:
        whole = assemble(form, mat_type="aij").petscmat
        if added is not None:
            whole.axpy(1.0, added)
        return self.free_rows(whole)

    def free_rows(self, whole: PETSc.Mat) -> sp.csr_matrix:
        """It destroys the matrix."""
        part = whole.createSubMatrix(self._free_set, self._free_set)
        rows = local_rows(part)
        part.destroy()
        whole.destroy()
        return rows
