"""The state equation of one stage, without its time derivative."""

from copy import copy
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.discretisation.laws import Laws
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.upwind import added_diffusion
from alfire.linalg.sparse import Map, Stencil, aligned, entry_rows, from_rows, local_rows, transposed
from alfire.mesh.integrals import Assembler, assemble, integrate
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere

# With the state multiplied by this factor, the sources round away. It is a power of 2, so the scaling is exact.
HUGE_FACTOR = 2.0**200
SAME_MATRIX = (
    1e-14  # two matrices are one if they differ by this fraction of the least diagonal entry, as pruned zeros do
)


class SteadyEquation(StateEquation):
    """The residual `A(y)` from the forms of one stage. The matrix of a linear equation is assembled once.

    If that equals the matrix of an earlier case that it is `like`, the two share it with its solver. Of such an
    equation, as of one from `with_data`, only `assembled` and `jacobian` can be used at once.

    Attributes:
        load: the sources' load vector at all local nodes.
        upwind_diffusion: the matrix of the upwind scheme's artificial diffusion, or None.
        apply_upwind_diffusion: the function that multiplies a vector by `upwind_diffusion`, or None.
        has_imposed: whether any rank has a node of a Dirichlet control.
    """

    data: NodalData

    def __init__(
        self,
        data: NodalData,
        prefix: str,
        *,
        iterative: bool,
        like: "SteadyEquation | None" = None,
        earlier: "SteadyEquation | None" = None,
    ) -> None:
        """Assemble the equation. In a sweep, this case's `earlier` equation may give up its matrix and factors."""
        self.forms = forms = data.forms
        self.laws = Laws(forms)
        super().__init__(data, prefix, linear=forms.linear, has_laws=forms.has_laws)
        self._assemble_operator, self._jacobian = Assembler(forms.operator), Assembler(forms.jacobian, mat_type="aij")
        self._hessian = None if forms.linear or forms.hessian.empty() else Assembler(forms.hessian, mat_type="aij")
        self.has_imposed = anywhere(self.comm, self.imposed)
        first = self.comm.exscan(len(data.fixed)) or 0
        self._free_set = PETSc.IS().createGeneral((first + self.free).astype(PETSc.IntType), comm=self.comm)
        self._free_entries: dict[Assembler, tuple[Array, sp.csr_matrix]] = {}  # the copies of `with_data` share it
        self.upwind_diffusion = added_diffusion(data)
        self.apply_upwind_diffusion = (
            None if self.upwind_diffusion is None else Map(self.upwind_diffusion.mult, self.upwind_diffusion)
        )
        supg_term, self.load = (
            self._supg_control_matrix() if forms.has_supg and data.has_field_inside else (None, data.load)
        )
        if earlier is not None and self._take_matrix(earlier):
            if like is not None and like.stencil is self.stencil:
                self._share_matrix(like)
            return
        rows, transpose = self.jacobians(self.origin)
        if like is not None and like._has_matrix(rows) and self.linear and supg_term is None:
            self._share_matrix(like)
            return
        self.stencil = Stencil(
            self.comm,
            data.points[self.free],
            rows,
            transpose,
            constant=self.linear,
            curved=data.couples_nodes,
            supg_term=()
            if supg_term is None
            else tuple(map(self.free_rows, (supg_term, supg_term.transpose(PETSc.Mat())))),
        )
        if self.linear:
            self.at_origin = self.assembled(self.origin)
        self._make_solver(iterative=iterative)

    @cached_property
    def matrix(self) -> sp.csr_matrix:
        """The local rows of a linear equation's `K`, in the user's units. Cases that share it have the same object."""
        return self.stencil.rows("K")

    def _has_matrix(self, rows: sp.csr_matrix) -> bool:
        """Return whether the equation is linear, with these local `rows` of `K` but for rounding. Collective."""
        if not self.linear or anywhere(self.comm, rows.shape != self.matrix.shape):
            return False
        return not anywhere(
            self.comm, abs(rows - self.matrix).data > SAME_MATRIX * np.abs(self.stencil.diagonal).min(initial=np.inf)
        )

    def _share_matrix(self, like: "SteadyEquation") -> None:
        self.stencil, self.solver, self.null_space = like.stencil, like.solver, like.null_space
        self.matrix, self._free_set = like.matrix, like._free_set
        self.at_origin = self.assembled(self.origin)  # the sources and the Dirichlet values are the case's own

    def _take_matrix(self, earlier: "SteadyEquation") -> bool:
        """Take over `stencil` and `solver` from an equation with the same coefficients, if they fit. Collective."""
        data, other = self.data, earlier.data
        if not (earlier.keeps_factors and self.linear) or self.has_laws or earlier.has_laws:
            return False
        differ = (data.fixed != other.fixed) | (data.imposed_weights != other.imposed_weights)
        if anywhere(self.comm, differ | (data.coupling != other.coupling)) or data.couples_nodes != other.couples_nodes:
            return False
        self.stencil, self.solver, self.keeps_factors = earlier.stencil, earlier.solver, True
        self.state_unit, self.row_unit = earlier.state_unit, earlier.row_unit
        self.stencil.set_hessian(0.0)
        self.rescale(self.origin, 1.0, 1.0)
        return True

    def with_data(self, data: NodalData) -> "SteadyEquation":
        """Return the equation for other sources and Dirichlet values, with the same `stencil` and `solver`.

        The methods `assembled` and `jacobian` of the result can be used at once. Call `rescale` before evaluating it as
        `equation(y)`.
        """
        other = copy(self)
        other._replace_data(data)
        return other

    def _replace_data(self, data: NodalData) -> None:
        """Switch to new nodal data, keeping the SUPG contribution to `load`."""
        if data.load is not self.data.load:
            self.load = data.load + (self.load - self.data.load)
        self.data = data

    def _supg_control_matrix(self) -> tuple[PETSc.Mat, Array]:
        """Return the matrix `T` that maps a control field's lumped load to its SUPG load, and the sources' load.

        On all vertices, `T = I + (S - diag(S^T 1)) diag(coupling)^-1`, where `S` is the matrix of
        `Forms.control_supg_term`. The returned load includes the SUPG term of the fixed controls at Dirichlet vertices.
        """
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
        """Give `K` the row sums that the forms have.

        With a million cells along a line, the sums of the stored entries are dominated by rounding error.
        """
        data, ones = self.data, fd.Function(self.forms.space.function_space)
        ones.dat.data_wo[self.free] = 1.0
        sums = np.where(data.imposed, data.imposed_weights, integrate(fd.action(self.forms.jacobian, ones)))
        sums += self._beyond_forms(ones.dat.data_ro) * ~data.imposed
        self.stencil.correct_sums(sums[self.free] * (self.state_unit / self.row_unit))

    def assembled(self, y: Array) -> Array:
        self.set_state(y)
        data, state = self.data, self.forms.state.dat.data_ro
        operator = self._assemble_operator() if self.linear else self._assemble_operator.again().dat.data_ro
        residual = operator - self.load + self._beyond_forms(state)
        residual = np.where(data.imposed, data.imposed_weights * state, residual)
        return residual[self.free] / self.row_unit

    def _beyond_forms(self, state: Array) -> Array | float:
        """Apply the terms that the forms lack, the contacts and the upwind diffusion, to a state at all local nodes."""
        upwind = self.apply_upwind_diffusion(state) if self.apply_upwind_diffusion else 0.0
        return self.forms.contacts.apply(state) + upwind

    def accurate_product(self, y: Array) -> Array:
        """Return `K y` for a linear equation, with the small rounding error of `assembled`.

        This evaluates `A(2^200 y) / 2^200`, so that the sources and the Dirichlet values round away and `K y` is left.
        """
        return self.assembled(HUGE_FACTOR * y) / HUGE_FACTOR

    def effect_of_fixed(self, change: Array) -> Array:
        """Return what a linear equation's residual gains by a `change` at the Dirichlet nodes, in the user's units.

        `change` has an entry for each local node, and is 0 at the free ones.
        """
        return self._times_whole_matrix(change)[self.free] * ~self.imposed

    @cached_property
    def _times_whole_matrix(self) -> Map:
        matrix = self._whole_jacobian()
        return Map(matrix.mult, matrix)

    def law_violation(self, y: Array) -> str:
        """Return a message if the state `y` is not admissible for the material or boundary laws, or ""."""
        self.set_state(y)
        try:
            self.data.check_laws()
        except InputError as error:
            return str(error)
        return ""

    def laws_at_peak(self, values: Array) -> str:
        at_nodes = np.zeros(len(self.data.mass))
        at_nodes[self.free] = values
        return self.laws.at_peak(at_nodes)

    def hessian_values(self, y: Array, p: Array) -> Array | float:
        """Return the second derivative of `-p.A(y)`, as values on the stencil's pattern."""
        if self._hessian is None:
            return 0.0
        self.set_state(y)
        self.forms.adjoint_state.dat.data_wo[self.free] = np.where(self.imposed, 0.0, p)
        rows = self._free_rows_again(self._hessian)
        return aligned(rows, self.stencil.pattern) * (-(self.state_unit**2) / self.row_unit)

    def set_state(self, y: Array) -> None:
        """Set `forms.state` to the solver's state `y`, in the user's units and with the Dirichlet values."""
        values = self.forms.state.dat.data_wo
        values[:] = self.data.fixed_state
        values[self.free] = self.origin + self.state_unit * y

    def jacobian(self) -> sp.csr_matrix:
        """Assemble the local rows of `K` at the current `forms.state`, in the user's units."""
        is_plain = not (self.linear or self.upwind_diffusion is not None or self.forms.problem.contacts)
        rows = self._free_rows_again(self._jacobian) if is_plain else self.free_rows(self._whole_jacobian())
        if self.has_imposed:
            first, row = self.comm.exscan(len(self.free)) or 0, entry_rows(rows)
            weights = self.data.imposed_weights[self.free][row] * (rows.indices == first + row)
            rows.data = np.where(self.imposed[row], weights, rows.data)
        return rows

    def jacobians(self, y: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        self.set_state(y)
        rows = self.jacobian()
        return rows, rows.copy() if self.forms.is_self_adjoint and not self.has_imposed else transposed(self.comm, rows)

    def _whole_jacobian(self) -> PETSc.Mat:
        """Assemble the Jacobian on all nodes, with the contacts and the upwind scheme's diffusion."""
        matrix = self._jacobian.tensor().petscmat
        if self.upwind_diffusion is not None:
            matrix.axpy(1.0, self.upwind_diffusion)
        self.forms.contacts.add_to(matrix)
        return matrix

    def _free_rows_again(self, assembler: Assembler) -> sp.csr_matrix:
        """Return `free_rows` of a matrix that is assembled often, and whose pattern stays the same. Collective."""
        starts, columns, values = (matrix := assembler.again().petscmat).getValuesCSR()
        if assembler not in self._free_entries:
            numbered = sp.csr_matrix(
                (np.arange(len(values), dtype=float), columns, starts), (len(starts) - 1, matrix.size[1])
            )
            rows = self.free_rows(from_rows(self.comm, numbered))
            self._free_entries[assembler] = rows.data.astype(PETSc.IntType), rows
        if not assembler.keeps_result:
            matrix.destroy()
        entries, pattern = self._free_entries[assembler]
        return sp.csr_matrix((values[entries], pattern.indices, pattern.indptr), pattern.shape)

    def free_rows(self, matrix: PETSc.Mat) -> sp.csr_matrix:
        """Return the local rows of the submatrix for the free nodes, and destroy `matrix`. Collective."""
        submatrix = matrix.createSubMatrix(self._free_set, self._free_set)
        rows = local_rows(submatrix)
        submatrix.destroy()
        matrix.destroy()
        return rows
