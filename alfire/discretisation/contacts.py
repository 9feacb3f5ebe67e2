"""The terms by which contacts couple the two sides of a mesh's interfaces. "Contacts" in docs/method.md derives them.

With the jump `[s] = s_first - s_second`, and the mean flux `q(s)` from the first side to the second, the term is

    penalty [s] [v]  +  share (q(s) [v] + q(v) [s] - q(s) q(v) / conductance).

The penalty is the conductance, but no more than the cells can resolve, and `share = 1 - penalty / conductance`. So a
poor contact is a plain Robin term, and a tie is Nitsche's method. The true state satisfies it for every share.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.discretisation.space import Space
from alfire.linalg.sparse import Map, aligned, from_rows
from alfire.mesh.interfaces import InterfaceRule
from alfire.mesh.record import Interface
from alfire.statement import refusals
from alfire.statement.clock import terminals
from alfire.statement.contacts import NEGATIVE, Contact, contacts_by_interface
from alfire.statement.equation import Operator, coefficient, has_state
from alfire.statement.parameters import parameters_in
from alfire.statement.problem import Problem
from alfire.support.aliases import Expression
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere

# The term is positive definite if the greatest penalty is above the trace inequality's constant times the number of a
# cell's facets on interfaces. That is at most 3, and the rest is a margin for curved cells.
PENALTY_FACTOR = 4.0


class Coupling:
    """One contact's term. Construction and `update` are collective, and every rank holds the whole term.

    Attributes:
        jump: the matrix that gives a function's jump at the rule's points.
        weights: the quadrature weights, with the factor of a body of revolution.
        penalties: the penalty at each point.
        terms: the term as pairs (tests, fluxes) of matrices over the points, for `sum(tests^T diag(weights) fluxes)`.
        crossing: the matrix that gives the flux from the first side to the second at each point.
    """

    def __init__(
        self, contact: Contact, rule: InterfaceRule, space: Space, coefficients: dict[str, Expression]
    ) -> None:
        self._contact, self._traces, self._space, self._coefficients = contact, rule.traces, space, coefficients
        self._law = coefficient(space.mesh, getattr(contact, contact.given))
        self._values = [trace.rows(space.function_space) for trace in rule.traces]
        self.jump = self._values[0] - self._values[1]
        self.weights = rule.weights * rule.traces[0].evaluate(space.weight)
        self.varies = bool(parameters_in([self._law, coefficients]))
        self._has_fluxes = "diffusion" in coefficients
        self.update()

    def _conductances(self) -> Array:
        """Return the present conductance at each point, or raise an InputError if it is not valid."""
        values, key = self._traces[0].evaluate(self._law), f"the contact {self._contact.name!r}: {self._contact.given}"
        if not (values >= 0).all():
            raise InputError(f"{key}: {NEGATIVE}, but reaches {values.min():.4g}")
        with np.errstate(divide="ignore"):
            values = values if self._contact.given == "conductance" else 1 / values
        if not self._has_fluxes and np.isinf(values).any():
            refusals.refuse(refusals.TIE, refusals.LAW_OR_OWN_FORM, key)
        return values

    def _mean_flux(self) -> tuple[sp.csr_matrix, Array]:
        """Return the matrix of the mean flux, and the greatest penalty at each point.

        Each side's flux is weighted by the resistance of its cell, so the penalty is that of the softer side.
        """
        degree, dimension = self._space.degree, self._space.mesh.topological_dimension
        fluxes, resistances = [], []
        for trace, sign in zip(self._traces, (-1, 1)):
            diffusion = trace.evaluate(self._coefficients["diffusion"])
            if diffusion.ndim == 1:
                conormals = diffusion[:, None] * trace.normals
            else:
                conormals = np.einsum("px,pxy->py", trace.normals, diffusion)
            fluxes.append(trace.rows(self._space.function_space, sign * conormals))
            trace_constant = degree * (degree + dimension - 1) * trace.inverse_heights
            resistances.append(1 / (trace_constant * (conormals * trace.normals).sum(axis=1)))
        in_series = sum(resistances)
        return sum(sp.diags(r / in_series) @ flux for r, flux in zip(resistances, fluxes)), PENALTY_FACTOR / in_series

    def update(self) -> None:
        """Compute `penalties`, `terms` and `crossing` for the present data."""
        conductances = self._conductances()
        flux, greatest = self._mean_flux() if self._has_fluxes else (0 * self.jump, np.inf)
        self.penalties = np.minimum(conductances, greatest)
        resistances = np.divide(1, conductances, out=np.zeros(len(conductances)), where=conductances > greatest)
        shares = sp.diags((conductances > greatest) * (1 - self.penalties * resistances))
        self.crossing = sp.diags(self.penalties) @ self.jump + shares @ flux
        self.terms = [(self.jump, self.crossing), (flux, shares @ (self.jump - sp.diags(resistances) @ flux))]
        if "convection" in self._coefficients:
            self._add_flow()

    def _add_flow(self) -> None:
        """Add the terms by which a flow brings the state of the side that it comes from."""
        for trace, values, upstream, sign in zip(self._traces, self._values, self._values[::-1], (1, -1)):
            outward = (trace.evaluate(self._coefficients["convection"]) * trace.normals).sum(axis=1)
            inflow = sp.diags(np.maximum(-outward, 0))
            self.terms.append((values, inflow @ (values - upstream)))
            self.crossing = self.crossing - sign * inflow @ upstream

    def rows(self, owned: slice) -> sp.csr_matrix:
        """Return the `owned` rows of the term's matrix."""
        return _matrix_sum(tests[:, owned].T @ sp.diags(self.weights) @ fluxes for tests, fluxes in self.terms)

    def pattern(self, owned: slice) -> sp.csr_matrix:
        """Return the `owned` rows of a matrix that has each entry which the term can have, whatever its data become."""
        space, parts = self._space.function_space, [abs(self.jump)]
        for rows in (trace.rows(space, trace.normals) for trace in self._traces if self._has_fluxes):
            parts.append(sp.csr_matrix((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape))
        reach = _matrix_sum(parts)
        return (reach[:, owned].T @ reach).tocsr()

    def sum_by_cell(self, values: Array) -> Array:
        """Integrate values at the points, and give half to each of the two cells there."""
        return sum(trace.sum_by_cell(self.weights * values / 2) for trace in self._traces)


class Contacts:
    """The sum of all contacts' terms, on all nodes and for the present data. All methods are collective.

    Without contacts each method returns at once, and a vector is the number 0.

    Attributes:
        varies: whether the terms depend on the time or on another parameter.
    """

    def __init__(self, problem: Problem, space: Space) -> None:
        self._space, contacts = space, contacts_by_interface(problem.mesh, problem.contacts)
        operator, coefficients = problem.operator, {}
        if contacts and isinstance(operator, Operator):
            coefficients = {
                name: value
                for name, value in operator.coefficients(problem.mesh).items()
                if name == "convection" or (name == "diffusion" and type(operator) is Operator and not has_state(value))
            }
        self._couplings = {
            interface: Coupling(contact, space.interface_rules[interface], space, coefficients)
            for interface, contact in contacts.items()
        }
        self.varies = any(coupling.varies for coupling in self._couplings.values())
        self._matrix: PETSc.Mat | None = None
        self._data = [problem.contacts, coefficients]
        self._values = _varying_values(self._data)

    @cached_property
    def _owned(self) -> slice:
        start = self._space.comm.exscan(self._space.local_size) or 0
        return slice(start, start + self._space.local_size)

    @cached_property
    def _pattern(self) -> sp.csr_matrix:
        return _matrix_sum(coupling.pattern(self._owned) for coupling in self._couplings.values())

    def _updated_matrix(self) -> PETSc.Mat:
        """Bring the couplings up to date, and return their matrix."""
        if self.varies and anywhere(self._space.comm, (values := _varying_values(self._data)) != self._values):
            self._values, self._matrix = values, None
            for coupling in self._couplings.values():
                coupling.update()
        if self._matrix is None:
            rows = _matrix_sum(coupling.rows(self._owned) for coupling in self._couplings.values())
            if self.varies:  # a nonlinear equation's pattern is fixed by its first matrix
                rows = sp.csr_matrix(
                    (aligned(rows, self._pattern), self._pattern.indices, self._pattern.indptr), rows.shape
                )
            self._matrix = from_rows(self._space.comm, rows)
        return self._matrix

    def add_to(self, matrix: PETSc.Mat) -> None:
        """Add the terms to a matrix on all nodes."""
        if self._couplings:
            matrix.axpy(1.0, self._updated_matrix())

    def apply(self, values: Array, *, transpose: bool = False) -> Array | float:
        """Return the product of the terms' matrix, or of its transpose, with values at the local nodes."""
        if not self._couplings:
            return 0.0
        matrix = self._updated_matrix()
        return Map(matrix.multTranspose if transpose else matrix.mult, matrix)(values)

    def _at_points(self, rows: sp.csr_matrix, values: Array) -> Array:
        return self._space.comm.allreduce(rows[:, self._owned] @ values)

    def crossings(self, state: Array) -> dict[Interface, float]:
        """Return the total flux across each interface, from its first side to its second."""
        if self._couplings:
            self._updated_matrix()
        return {name: float(c.weights @ self._at_points(c.crossing, state)) for name, c in self._couplings.items()}

    def energies(self, first: Array, second: Array) -> Array | float:
        """Return each owned cell's share of the penalty term, for two functions at the local nodes."""
        return sum(
            c.sum_by_cell(c.penalties * self._at_points(c.jump, first) * self._at_points(c.jump, second))
            for c in self._couplings.values()
        )


def _matrix_sum(matrices: Iterable[sp.spmatrix]) -> sp.csr_matrix:
    return sp.csr_matrix(sum(matrices)).sorted_indices()


def _varying_values(data: object) -> Array:
    """Return the present local values of the Constants and Functions in some data that depend on a parameter."""
    return np.concatenate([[], *(leaf.dat.data_ro.ravel() for leaf in terminals(data) if parameters_in(leaf))])
