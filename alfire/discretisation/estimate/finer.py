"""The finer model's state and adjoint for a given control and multiplier."""

from functools import partial

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.petsc import PETSc

from alfire.discretisation.forms import Forms
from alfire.discretisation.loads import Loads
from alfire.discretisation.model import Model
from alfire.linalg.sparse import Map, from_rows
from alfire.linalg.two_level import TwoLevel
from alfire.mesh import geometry, tags
from alfire.mesh.edges import settled
from alfire.mesh.elements import basis, function, greatest_at_nodes, reference_nodes, vertex_space
from alfire.mesh.integrals import assemble, integrate
from alfire.mesh.record import inherit
from alfire.statement.equation import Boundary, Dirichlet, coefficient
from alfire.statement.moving import Mover
from alfire.statement.problem import ON_THE_AXIS
from alfire.support.aliases import Tags
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, largest

# Newton's method starts from the state of degree 1. It ends when a step is this share of the whole correction.
SETTLED, MOST_STEPS = 1e-3, 12


class FinerModel:
    """It is made once for a mesh. Arrays run over this rank's own nodes, in the user's units."""

    def __init__(self, model: Model) -> None:
        self.model, self.comm, mesh = model, model.comm, model.problem.mesh
        curved = geometry.true_coordinates(mesh)
        self.mesh = mesh if curved is None else inherit(fd.Mesh(curved), mesh)
        self.problem = Mover(self.mesh, self._share, degree=2).problem(model.problem)
        # The goals' targets and the source, with measured data at the vertices only.
        targets = {goal.key: goal.target for goal in model.problem.all_goals if goal.key in model.first.data.trackings}
        self.as_solved = Mover(self.mesh, self._share).value([targets, model.problem.source])
        unresolved = model.first.equation.added is not None or model.first.forms.has_supg
        self.forms, self.linear_space = (
            Forms(self.problem, model.space.enriched(self.mesh), streamlined=unresolved),
            vertex_space(self.mesh),
        )
        if self.forms.streamline is not None:
            self.forms.streamline.fit(model.first.data.typical)
        self.space, self.control = self.forms.space.function_space, fd.Function(self.linear_space)
        self._connect()
        self._read_dirichlet()
        self.load, self.loads = integrate(self.forms.load), Loads(self.forms, model.space)
        self.matrix: PETSc.Mat | None = None
        equation, (self.springs, self.incompatibility) = model.equation, np.zeros((2, model.space.local_size))
        if equation.null_space is not None:
            self.springs[equation.free] = equation.null_space.springs * (equation.row_unit / equation.state_unit)

    def _share(self, source: fd.Function) -> fd.Function:
        same = self.mesh is self.model.problem.mesh
        return source if same else fd.Function(fd.FunctionSpace(self.mesh, source.ufl_element()), val=source.dat)

    def _connect(self) -> None:
        """`prolong` interpolates from the vertices. `inject` puts their values on their own nodes, and 0 on others."""
        fine, coarse = (space.cell_node_map().values_with_halo for space in (self.space, self.linear_space))
        holder = np.zeros(self.space.dof_dset.total_size, int)
        holder[fine] = np.arange(fine.size).reshape(fine.shape)
        cell, node = np.divmod(holder[: self.space.dof_dset.size], fine.shape[1])
        weights = np.round(basis(self.linear_space, reference_nodes(self.space)), 12)[node]
        columns = self.linear_space.dof_dset.lgmap.indices[coarse[cell]]
        starts = np.arange(len(cell) + 1) * coarse.shape[1]
        rows = sp.csr_matrix((weights.ravel(), columns.ravel(), starts), shape=(len(cell), self.linear_space.dim()))
        rows.eliminate_zeros()
        rows.sort_indices()
        matrix = from_rows(self.comm, rows, self.linear_space.dof_dset.size)
        self.prolong, self.restrict = Map(matrix.mult, matrix), Map(matrix.multTranspose, matrix, transpose=True)
        self.is_vertex = np.diff(rows.indptr) == 1

    def at_vertices(self, values: Array) -> Array:
        return self.restrict(values * self.is_vertex)

    def _on(self, on: Tags | None) -> Array:
        """Which nodes lie on some facets."""
        chosen = None if on is None else tags.resolve(self.mesh, "facet", on)
        # Asked for several tags at once, Firedrake gives none on a rank that lacks one of them.
        parts = [self.space.boundary_nodes(tag) for tag in chosen or []] or [self.space.boundary_nodes("on_boundary")]
        found = greatest_at_nodes(self.space, np.concatenate(parts), 1.0) > 0
        if self.problem.axisymmetric:  # the axis is no boundary, except where another one ends on it
            data = self.model.first.data
            radii, ends = (
                self.prolong(data.points[:, 0]),
                self.prolong(1.0 * (data.fixed | data.imposed)) * self.is_vertex,
            )
            found &= (radii > ON_THE_AXIS * largest(self.comm, radii)) | (ends > 0)
        return found

    def _read_dirichlet(self) -> None:
        """`held` nodes have a Dirichlet value, which is the control's where `imposed`."""
        problem, data, region = self.problem, self.model.first.data, self.problem.control_region
        fixed, self.values = np.zeros(len(self.is_vertex), bool), np.zeros(len(self.is_vertex))
        wall = self._on(tags.union(self.mesh, problem.walls)) if problem.walls else fixed.copy()
        if problem.bcs is None:
            fixed = np.where(self.is_vertex, self.prolong(data.fixed * 1.0) > 0.5, self._on(None) & ~wall)
        for condition in problem.conditions:
            if isinstance(condition, Dirichlet):
                here, value = self._on(condition.on), condition.value
                if not isinstance(value, float | int):
                    value = (
                        fd.Function(self.space)
                        .interpolate(settled(self.mesh, coefficient(self.mesh, value)))
                        .dat.data_ro
                    )
                self.values, fixed = np.where(here, value, self.values), fixed | here
        self.imposes = isinstance(region, Boundary) and region.enters == "dirichlet"
        self.imposed = wall & ~fixed & self.imposes
        if walls := [
            device.wall for device in problem.devices if device.enters == "dirichlet" and device.wall is not None
        ]:
            among = self.prolong(1.0 * (data.imposed | data.fixed)) > 1 - 1e-9
            self.imposed = self._on(tags.union(self.mesh, walls)) & among & ~fixed
        self.held = fixed | self.imposed

    def state(self, control: Array, strengths: Array, state: Array) -> Array:
        """From the control and the state at the vertices. It stays in `forms.state`."""
        forms, start = self.forms, self.prolong(state)
        self.control.dat.data_wo[:] = 0.0 if len(strengths) else control
        right = self.load + self.loads.devices @ strengths
        if not (self.imposes or len(strengths)):
            test = forms.test if isinstance(self.problem.control_region, Boundary) else forms.supg_test
            right += integrate(forms.over_control(self.control * test))
        y = np.where(self.held & ~self.imposed, self.values, start)
        springs = self.prolong(self.springs) * self.is_vertex
        for _ in range(MOST_STEPS):
            forms.state.dat.data_wo[:] = y
            step = self._solve(integrate(forms.operator) - right + springs * (y - start), transpose=False)
            y = y - step
            moved, rounding = largest(self.comm, np.abs(y - start)), 1e-12 * largest(self.comm, np.abs(start))
            if forms.linear or largest(self.comm, np.abs(step)) <= SETTLED * moved + rounding:
                forms.state.dat.data_wo[:] = y = self._levelled(y, start)
                return y
        raise Breakdown("Newton's method does not converge with elements of degree 2")

    def _levelled(self, y: Array, start: Array) -> Array:
        """An insulated piece keeps its mean. `incompatibility` is what the springs took: the loads no longer balance quite."""
        equation, mass = self.model.equation, self.model.first.data.mass
        if equation.null_space is None:
            return y
        change, shifts = self.at_vertices(y - start), np.zeros(len(mass))
        self.incompatibility = self.springs * change
        if not equation.linear:  # a shift would be no solution
            return y
        means = equation.null_space.means(change[equation.free], mass[equation.free])
        shifts[equation.free] = equation.null_space.spread(means)
        return y - self.prolong(shifts)

    def adjoint(self, duals: Array, force: Array, adjoint: Array) -> Array:
        """At the last state, for a `force` and for `duals` at the vertices. `adjoint` is that of degree 1."""
        start, force = self.prolong(adjoint) * ~self.held, force + self.prolong(duals) * self.is_vertex
        assert self.matrix is not None
        force -= Map(self.matrix.multTranspose, self.matrix, transpose=True)(start)
        force += self.prolong(self.springs) * self.is_vertex * start
        return start + self._solve(force, transpose=True)

    def _solve(self, right: Array, *, transpose: bool) -> Array:
        if anywhere(self.comm, ~np.isfinite(right * ~self.held)):
            raise Breakdown("the data are not finite between the vertices")
        if self.matrix is None or not (self.forms.linear or transpose):
            self.matrix = assemble(self.forms.jacobian, mat_type="aij").petscmat
            rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(self.held)
            self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
            if self.model.insulated is not None:
                springs = self.matrix.createVecLeft()
                springs.array_w[:] = self.prolong(self.springs) * self.is_vertex
                self.matrix.setDiagonal(springs, PETSc.InsertMode.ADD_VALUES)
        turned = transpose and not self.model.equation.stencil.symmetric
        matrix = self.matrix.transpose(PETSc.Mat()) if turned else self.matrix
        return TwoLevel(matrix, partial(self._coarse, transpose)).solve(np.where(self.held, 0.0, right))

    def _coarse(self, transpose: bool, residual: Array) -> Array:
        equation, correction = self.model.equation, np.zeros(self.model.space.local_size)
        right = self.restrict(residual * ~self.held)[equation.free] * ~equation.imposed
        found = equation.solver.approximate(right, transpose=transpose)
        correction[equation.free] = found * ~equation.imposed * (equation.state_unit / equation.row_unit)
        return self.prolong(correction) * ~self.held

    def function(self, values: Array) -> fd.Function:
        return function(self.space, values)

    def energy(self, error: fd.Function, weight: ufl.core.expr.Expr) -> ufl.Form:
        """The linearised operator on `error` twice, times a `weight` that is constant in each cell."""
        test, trial = self.forms.jacobian.arguments()
        return ufl.replace(self.forms.jacobian, {test: error * weight, trial: error})
