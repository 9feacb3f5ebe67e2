"""The state equation `A(y) = coupling * u` on the vertices without a Dirichlet value."""

from contextlib import suppress

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.petsc import PETSc

from alfire.discretisation.upwind import added_diffusion
from alfire.discretisation.vertices import VertexData
from alfire.linalg.floating import Floating, floating_pieces
from alfire.linalg.sparse import Map, Stencil, aligned, entry_rows, local_rows, transposed
from alfire.linalg.state import StateSolver
from alfire.mesh.integrals import Assembler, assemble, integrate
from alfire.support.errors import Breakdown, InputError
from alfire.support.parallel import Array, anywhere, largest, total

# A power of 2, so that it scales without rounding. A state so many times greater leaves no digit of the data.
DWARFING = 2.0**200


class StateEquation:
    """`A` includes the source. A linear equation is assembled once.

    The user's state is `origin + state_unit * y`, and the user's equation is divided by `row_unit`. Where the
    control is the state's value, the row reads `y = u`, times a weight.
    """

    def __init__(self, data: VertexData, guess: Array, prefix: str, *, iterative: bool) -> None:
        self.data, self.forms, self.comm = data, data.forms, data.comm
        self.linear = self.forms.linear
        self.free, self.assemble_operator = data.free, Assembler(self.forms.operator)
        self.origin = guess
        self.state_unit = self.row_unit = 1.0
        self.imposed = data.imposed[self.free]
        self.has_imposed = anywhere(self.comm, self.imposed)
        first = self.comm.exscan(len(data.fixed)) or 0
        self.free_set = PETSc.IS().createGeneral((first + self.free).astype(PETSc.IntType), comm=self.comm)
        self.added = added_diffusion(data)
        self.diffuse = None if self.added is None else Map(self.added.mult, self.added)
        tilt, self.load = self._tilt() if self.forms.tilts and data.has_field_inside else (None, data.load)
        self.place(np.zeros(len(self.free)))
        self.linearised: Array | float = np.nan
        self.floating: Floating | None = None
        problem, self.balanced = self.forms.problem, (-1, np.zeros(0))
        self.stencil = Stencil(
            self.comm,
            data.points[self.free],
            *self.jacobians(),
            constant=self.linear,
            curved=any(aim.ties_vertices for aim in [*problem.all_goals, *problem.all_limits]),
            tilt=() if tilt is None else tuple(map(self.free_rows, (tilt, tilt.transpose(PETSc.Mat())))),
        )
        if self.linear:
            self.at_origin = self._assemble_residual()
        self._ground(prefix, iterative=iterative)

    def _ground(self, prefix: str, *, iterative: bool) -> None:
        """Find the insulated pieces, and make the solver."""
        data = self.data
        if (members := self._floating_pieces()).shape[1]:
            self.floating = Floating(self.stencil, members, (data.observed + 1e-6 * data.mass)[self.free])
        self.solver = StateSolver(
            self.floating.grounded if self.floating else self.stencil, prefix, iterative=iterative
        )

    def _floating_pieces(self) -> sp.csc_matrix:
        """Under a nonlinear equation, those on which the rows do not change with a uniform state, at two of them."""
        if self.linear:
            return floating_pieces(self.stencil, self.imposed)
        found = []
        for level in (2 * abs(self.data.typical) + 1, self.data.typical):
            self.linearise(np.full(len(self.free), level) - self.origin)
            found.append(floating_pieces(self.stencil, self.imposed))
        return found[0][:, np.flatnonzero(self.comm.allreduce(np.ravel((found[0].T @ found[1]).sum(axis=1))))]

    def _tilt(self) -> tuple[PETSc.Mat, Array]:
        """`T`, on all the vertices. And the load, with the part of the controls that rest at Dirichlet vertices."""
        data, control = self.data, fd.TrialFunction(self.forms.space)
        matrix = assemble(self.forms.control_tilt(control), mat_type="aij").petscmat
        vector, ones = matrix.createVecs()
        ones.set(1.0)
        matrix.multTranspose(ones, vector)
        vector.scale(-1)
        matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        load = data.load + Map(matrix.mult, matrix)(data.rest * data.fixed)
        vector.array_w[:] = np.divide(1, data.coupling, out=np.zeros(len(data.mass)), where=data.coupling > 0)
        matrix.diagonalScale(R=vector)
        matrix.shift(1.0)
        return matrix, load

    @property
    def balance(self) -> Array:
        """On the floating pieces, the weights with which all loads must sum to 0. Without a flow they are 1."""
        assert self.floating is not None
        if self.balanced[0] != self.stencil.version:
            self.balanced = self.stencil.version, self.solver.solve(self.floating.springs, transpose=True)
        return self.balanced[1]

    def _cancellable(self, residual: Array) -> Array:
        """Without what no state can cancel on an insulated piece. That stays at its pin."""
        if (floating := self.floating) is None:
            return residual
        return residual - floating.pins * floating.spread(floating.sums(self.balance * residual))

    def rescale(self, origin: Array, state_unit: float, row_unit: float) -> None:
        """Move the origin to the user's state `origin`, and change the units."""
        for stencil in [self.stencil, *([self.floating.grounded] if self.floating else [])]:
            stencil.scale((state_unit / row_unit) / (self.state_unit / self.row_unit))
        self.origin, self.linearised = origin, np.nan
        self.state_unit, self.row_unit = state_unit, row_unit
        if self.linear:
            self.at_origin = self.assembled(np.zeros_like(origin))
        self.solver.forget()
        self._correct_sums()

    def _correct_sums(self) -> None:
        if self.linear and self.data.mesh.topological_dimension == 1:
            ones = fd.Function(self.forms.space)
            ones.dat.data_wo[self.free] = 1.0
            sums = np.where(
                self.data.imposed, self.data.imposed_weights, integrate(fd.action(self.forms.jacobian, ones))
            )
            if self.diffuse is not None:
                sums += self.diffuse(ones.dat.data_ro) * ~self.data.imposed
            self.stencil.correct_sums(sums[self.free] * (self.state_unit / self.row_unit))

    def __call__(self, y: Array) -> Array:
        if self.linear:
            return self.stencil.times["K"](y) + self.at_origin
        return self.assembled(y)

    def assembled(self, y: Array) -> Array:
        """`A(y)` from the form, which takes differences before it divides by a cell's size. It rounds far less."""
        self.place(y)
        return self._assemble_residual()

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

    def anchor(self, y: Array) -> None:
        """Make `A` free of the rounding of `K` at the state `y`. An ill-conditioned equation needs that."""
        if self.linear:
            self.at_origin = self.assembled(y) - self.stencil.times["K"](y)

    def linearise(self, y: Array) -> None:
        """Bring `K` and `K^T` to the state `y`."""
        if not self.linear and anywhere(self.comm, y != self.linearised):
            self.linearised = y.copy()
            self.place(y)
            for name, rows in zip(("K", "KT"), self.jacobians()):
                self.stencil.refill(name, rows * (self.state_unit / self.row_unit))
            if self.floating is not None:
                self.floating.follow(self.stencil)
                with suppress(Breakdown):
                    self.floating.mode = self.solver.solve(self.floating.springs)

    def curve(self, y: Array, p: Array) -> Array | float:
        """The second derivative of `-p.A(y)`, on the stencil's pattern."""
        if self.linear or self.forms.hessian.empty():
            return 0.0
        self.place(y)
        self.forms.adjoint_state.dat.data_wo[self.free] = np.where(self.imposed, 0.0, p)
        return aligned(self._matrix(self.forms.hessian), self.stencil.pattern) * (-(self.state_unit**2) / self.row_unit)

    def state_of(self, right: Array, guess: Array) -> Array:
        """The state with `A(y) = right`, by a damped Newton iteration."""
        y, residual = guess, self(guess) - right
        if self.linear:
            return y - self.solver.solve(residual)
        for _ in range(60):
            if not np.isfinite(self._norm(residual)):
                break
            self.linearise(y)
            if (size := self._norm(residual := self._cancellable(residual))) == 0:
                return y
            step = self.solver.solve(residual)
            state = self.origin / self.state_unit + y
            if largest(self.comm, np.abs(step)) <= 1e-9 * largest(self.comm, np.abs(state) + np.abs(y)):
                return y - step
            for length in 0.5 ** np.arange(40):
                residual = self(y - length * step) - right
                if self._norm(self._cancellable(residual)) <= (1 - 1e-4 * length) * size:
                    break
            else:
                break
            y = y - length * step
        raise Breakdown("Newton's method on the state equation does not converge")

    def _norm(self, residual: Array) -> float:
        with np.errstate(over="ignore"):
            return total(self.comm, residual**2 / self.data.mass[self.free]) ** 0.5

    def place(self, y: Array) -> None:
        """Put this state into the forms."""
        values = self.forms.state.dat.data_wo
        values[:] = self.data.fixed_state
        values[self.free] = self.origin + self.state_unit * y

    def _assemble_residual(self) -> Array:
        data, state = self.data, self.forms.state.dat.data_ro
        residual = self.assemble_operator() - self.load + (self.diffuse(state) if self.diffuse else 0.0)
        residual = np.where(data.imposed, data.imposed_weights * state, residual)
        return residual[self.free] / self.row_unit

    def jacobian(self) -> sp.csr_matrix:
        """At the state that was placed."""
        rows = self._matrix(self.forms.jacobian, self.added)
        if self.has_imposed:
            first, row = self.comm.exscan(len(self.free)) or 0, entry_rows(rows)
            weights = self.data.imposed_weights[self.free][row] * (rows.indices == first + row)
            rows.data = np.where(self.imposed[row], weights, rows.data)
        return rows

    def jacobians(self) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """With its transpose, which is the matrix of `forms.adjoint` without a second assembly."""
        rows = self.jacobian()
        return rows, rows.copy() if self.forms.is_self_adjoint and not self.has_imposed else transposed(self.comm, rows)

    def _matrix(self, form: ufl.Form, added: PETSc.Mat | None = None) -> sp.csr_matrix:
        whole = assemble(form, mat_type="aij").petscmat
        if added is not None:
            whole.axpy(1.0, added)
        return self.free_rows(whole)

    def free_rows(self, whole: PETSc.Mat) -> sp.csr_matrix:
        """It destroys the matrix."""
        part = whole.createSubMatrix(self.free_set, self.free_set)
        rows = local_rows(part)
        part.destroy()
        whole.destroy()
        return rows
