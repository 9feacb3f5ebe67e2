"""Stabilises dominant convection by the streamline upwind Petrov-Galerkin method (SUPG).

In a cell with a Peclet number above 1, each test function `v` becomes `v + tau_velocity . grad v`. The whole equation
is tested in this way, including its loads. The method thus keeps the elements' order, and adds no crosswind diffusion.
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

MAX_RESOLVED_PECLET = 1.0  # the cell Peclet number up to which the Galerkin solution does not oscillate
ROUNDING = 1e-9  # the relative tolerance in the comparison with that number
TINY = 1e-300  # prevents a division by 0 where the velocity vanishes


class Streamline:
    """The SUPG parameters of each cell, for elements of a given `degree`.

    The parameters are 0 until `fit` is called. They are coefficients of the forms, so the Galerkin and the SUPG forms
    use the same kernels.

    Attributes:
        tau_velocity: the stabilisation parameter `tau` times the velocity.
        share: the fraction of full upwinding, `max(1 - 1 / Peclet, 0)`.
        by_cell: the piecewise constant Function that stores both.
        is_active: whether the stabilisation is active in any cell.
    """

    def __init__(self, operator: Operator, mesh: Mesh, degree: int) -> None:
        self.operator, self.mesh, self.degree, d = operator, mesh, degree, mesh.geometric_dimension
        self.by_cell = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=d + 1))
        self.tau_velocity, self.share = ufl.as_vector([self.by_cell[axis] for axis in range(d)]), self.by_cell[d]
        self.is_active = False

    def fit(self, typical: float) -> None:
        """Set `tau = share * h / (2 * degree * |velocity|)`, with the diffusion at the `typical` state. Collective.

        `h` is the cell's length along the flow. The `share` is the smallest that prevents oscillations in 1D.
        """
        coefficients = self.operator.coefficients(self.mesh)
        velocity, diffusion = coefficients["convection"], at_state(coefficients["diffusion"], fd.Constant(typical))
        # Half the time in which the flow passes from one node to the next.
        full_tau = 1 / (self.degree * _crossing_rate(self.mesh, velocity) + TINY)
        peclet = full_tau * ufl.dot(velocity, velocity) ** 2 / (ufl.dot(diffusion * velocity, velocity) + TINY)
        values = self.by_cell.interpolate(ufl.as_vector([*(full_tau * velocity), peclet])).dat.data
        peclet_numbers = np.nan_to_num(values[:, -1], posinf=0.0)
        unresolved = peclet_numbers > MAX_RESOLVED_PECLET * (1 + ROUNDING)
        values[:, -1], values[~unresolved] = 1.0, 0.0
        values[unresolved] *= 1 - MAX_RESOLVED_PECLET / peclet_numbers[unresolved, None]
        self.is_active = anywhere(self.mesh.comm, unresolved)

    def supg_term(self, test: Expression) -> Expression:
        """Return `tau_velocity . grad test`, the term that SUPG adds to a test function."""
        return ufl.dot(self.tau_velocity, ufl.grad(test))

    def strong_form(self, state: Expression, weight: Expression) -> Expression:
        """Return the operator in strong form, with the axisymmetric `weight` in its divergence.

        Elements of degree 1 have no second derivatives, so their diffusion term is left out.
        """
        operator, coefficients = self.operator, self.operator.coefficients(self.mesh)
        strong = ufl.dot(coefficients["convection"], ufl.grad(state)) + coefficients.get("reaction", 0) * state
        if self.degree > 1:
            strong -= ufl.div(weight * at_state(coefficients["diffusion"], state) * ufl.grad(state)) / weight
        return strong if operator.nonlinearity is None else strong + operator.nonlinearity(state)

    def tau_velocities(self) -> Array:
        """Return `tau_velocity` in each local cell, with a row for each cell."""
        return self.by_cell.dat.data_ro_with_halos[owned_cells(self.by_cell.function_space())[:, 0], :-1]

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Set the parameters to 0 within a `with` block, so that the forms are the Galerkin ones."""
        values = self.by_cell.dat.data_ro.copy()
        self.by_cell.dat.data_wo[:] = 0
        try:
            yield
        finally:
            self.by_cell.dat.data_wo[:] = values


def _crossing_rate(mesh: Mesh, velocity: Expression) -> Expression:
    """Return `2 |velocity| / h`, where `h` is the length of the possibly anisotropic cell along the flow."""
    rates = list(ufl.dot(ufl.JacobianInverse(mesh), velocity))
    if mesh.ufl_cell().is_simplex:
        return sum(map(abs, rates)) + abs(sum(rates))
    return 2 * ufl.sqrt(sum(rate**2 for rate in rates))
