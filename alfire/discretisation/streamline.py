"""Fast flow by the streamline upwind Petrov-Galerkin method (SUPG).

In a cell that does not resolve the flow, each test function `v` becomes `v + tau_velocity.grad v`. The whole equation is
tested so, its loads too. The method thus keeps the elements' order, and adds no diffusion across the flow.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import ufl

from alfire.mesh.elements import owned_cells
from alfire.statement.equation import Operator, at_state
from alfire.support.aliases import Expression, Mesh
from alfire.support.parallel import Array, anywhere

RESOLVED = 1.0  # the cell Peclet number up to which plain elements make no wiggles
ROUNDING = 1e-9  # a cell whose number is 1 but for this is resolved
TINY = 1e-300  # against a division by 0 where nothing flows


class Streamline:
    """For elements of one `degree`. Each cell has a `tau_velocity`, and the `share` of the full one that it needs.

    Both are 0 until they are `fit`. A plain test function and a tilted one therefore use the same kernels.
    """

    def __init__(self, operator: Operator, mesh: Mesh, degree: int) -> None:
        self.operator, self.mesh, self.degree, d = operator, mesh, degree, mesh.geometric_dimension
        self.by_cell = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=d + 1))
        self.tau_velocity, self.share = ufl.as_vector([self.by_cell[axis] for axis in range(d)]), self.by_cell[d]
        self.acts = False  # in any cell

    def fit(self, typical: float) -> None:
        """With the diffusion at a `typical` state. The share is the least that leaves no wiggle in 1D."""
        given = self.operator.coefficients(self.mesh)
        flow, diffusion = given["convection"], at_state(given["diffusion"], fd.Constant(typical))
        # Half the time in which the flow passes from one node to the next.
        time = 1 / (self.degree * _crossings(self.mesh, flow) + TINY)
        peclet = time * ufl.dot(flow, flow) ** 2 / (ufl.dot(diffusion * flow, flow) + TINY)
        values = self.by_cell.interpolate(ufl.as_vector([*(time * flow), peclet])).dat.data
        numbers = np.nan_to_num(values[:, -1], posinf=0.0)
        unresolved = numbers > RESOLVED * (1 + ROUNDING)
        values[:, -1], values[~unresolved] = 1.0, 0.0
        values[unresolved] *= 1 - RESOLVED / numbers[unresolved, None]
        self.acts = anywhere(self.mesh.comm, unresolved)

    def supg_term(self, test: Expression) -> Expression:
        return ufl.dot(self.tau_velocity, ufl.grad(test))

    def strong_form(self, state: Expression, weight: Expression) -> Expression:
        """The operator at a point. Elements of degree 1 have no second derivatives, so their diffusion is left out."""
        operator, given = self.operator, self.operator.coefficients(self.mesh)
        strong = ufl.dot(given["convection"], ufl.grad(state)) + given.get("reaction", 0) * state
        if self.degree > 1:
            strong -= ufl.div(weight * at_state(given["diffusion"], state) * ufl.grad(state)) / weight
        return strong if operator.nonlinearity is None else strong + operator.nonlinearity(state)

    def tau_velocities(self) -> Array:
        """Of this rank's own cells."""
        return self.by_cell.dat.data_ro_with_halos[owned_cells(self.by_cell.function_space())[:, 0], :-1]

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Within the block, the forms are Galerkin's."""
        values = self.by_cell.dat.data_ro.copy()
        self.by_cell.dat.data_wo[:] = 0
        try:
            yield
        finally:
            self.by_cell.dat.data_wo[:] = values


def _crossings(mesh: Mesh, flow: Expression) -> Expression:
    """Twice the flow's speed over the cell's length along it. A thin cell has its own length in each direction."""
    rates = list(ufl.dot(ufl.JacobianInverse(mesh), flow))
    if mesh.ufl_cell().is_simplex:
        return sum(map(abs, rates)) + abs(sum(rates))
    return 2 * ufl.sqrt(sum(rate**2 for rate in rates))
