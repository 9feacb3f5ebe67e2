"""A quantity's values and their derivatives, in the user's units, at the state in `forms.state`."""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.quantities.places import Places
from alfire.linalg.sparse import Map, diagonal_rows, from_rows, local_rows
from alfire.mesh.cuts.quadrature import decided_by_cell
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.evaluation import conditions_in
from alfire.mesh.integrals import Assembler, integrate
from alfire.statement.clock import depends_on_time
from alfire.statement.parameters import parameters_in
from alfire.statement.quantities import Quantity
from alfire.support.aliases import Expression, FunctionSpace
from alfire.support.parallel import Array, gathered, owned_by_root


class Functional(ABC):
    """A quantity's rows as a function of the state. Each rank owns some rows, one component after the other.

    Attributes:
        width: the number of components.
        is_dense: whether it is one number that depends on many nodes. Rank 0 owns that row.
        linear: whether it is affine in the state.
        constant: whether its Jacobian depends neither on the state nor on a parameter.
        on_control: its derivative with respect to the amount of control at each node, or to each device's strength.
        on_storage: its derivative with respect to each node's storage term (capacity times time derivative), or None.
    """

    forms: Forms
    width, is_dense, linear, constant = 1, False, True, True
    on_storage: Array | None = None
    on_control: Array | float = 0.0

    def with_loads_of(self, data: NodalData) -> "Functional":
        """Return this functional, updated for the devices' loads in `data`."""
        return self

    @abstractmethod
    def values(self) -> Array:
        """Return the local rows' values at `forms.state`, without the control's direct contribution. Collective."""

    @abstractmethod
    def _derivative(self) -> sp.csr_matrix:
        """Assemble the local rows of the Jacobian at `forms.state`."""

    def jacobian(self) -> sp.csr_matrix:
        """Return the local rows of the Jacobian with respect to the state. The columns are the nodes of all ranks."""
        return self._constant_jacobian if self.constant else self._derivative()

    @cached_property
    def _constant_jacobian(self) -> sp.csr_matrix:
        return self._derivative()

    def product(self, *, transpose: bool = False) -> Map:
        """Return the function that multiplies a vector by the Jacobian, or by its transpose."""
        matrix = from_rows(self.forms.problem.mesh.comm, self.jacobian(), self.forms.space.local_size)
        return Map(matrix.multTranspose if transpose else matrix.mult, matrix, transpose=transpose)


class Sampled(Functional):
    """Scalar expressions of the state, one for each component, evaluated at `places`."""

    def __init__(self, forms: Forms, expressions: list[Expression], places: Places) -> None:
        self.forms, self.places, self.width, mesh = forms, places, len(expressions), forms.problem.mesh
        self.is_state = expressions[0] is forms.state
        if (
            places.in_cells
            and places.space(forms, everywhere=True).ufl_element().degree()
            and not depends_on_time(conditions_in(*expressions))
        ):
            tolerance = forms.space.tolerance(mesh.topological_dimension)
            self.parts = [decided_by_cell(mesh, part, tolerance) for part in expressions]
        else:
            self.parts = [with_robust_comparisons(mesh, part) for part in expressions]
        trial = fd.TrialFunction(forms.space.function_space)
        self.slopes = [expand_derivatives(ufl.derivative(part, forms.state, trial)) for part in self.parts]
        self.linear = forms.state not in extract_coefficients(self.slopes[0])
        self.constant = self.linear and not parameters_in(self.slopes)

    def at(self, places: Places) -> "Sampled":
        """Return the same expressions at other places of the same quantity."""
        other = copy(self)
        vars(other).pop("_constant_jacobian", None)
        other.places = places
        return other

    def at_nodes(self, space: FunctionSpace) -> list[Array]:
        """Return each component's values at all owned nodes of a space. Collective."""
        if self.is_state and space == self.forms.space.function_space:
            return [self.forms.state.dat.data_ro]
        return [fd.Function(space).interpolate(part).dat.data_ro for part in self.parts]

    def values(self) -> Array:
        space = self.places.space(self.forms)
        return np.concatenate([self.places.pick(space, values) for values in self.at_nodes(space)])

    def _derivative(self) -> sp.csr_matrix:
        places, space = self.places, self.places.space(self.forms)
        if self.is_state and places.located is None:
            return places.interpolation(self.forms.space.function_space)
        if self.is_state:
            return places.pick(space, diagonal_rows(places.comm, np.ones(space.dof_dset.size)))
        matrices = (fd.assemble(fd.interpolate(slope, space)).petscmat for slope in self.slopes)
        return sp.vstack([places.pick(space, local_rows(matrix)) for matrix in matrices], "csr")


class Averaged(Functional):
    """A weighted sum of a functional's values at given points. Rank 0 owns its one row."""

    is_dense = True

    def __init__(self, sampled: Functional, weights: Array) -> None:
        self.forms, self.sampled, self.linear, self.constant = sampled.forms, sampled, sampled.linear, sampled.constant
        self.weights = sp.csr_matrix(owned_by_root(self.forms.space.comm, weights[None]))

    def values(self) -> Array:
        return self.weights @ self.sampled.values()

    def _derivative(self) -> sp.csr_matrix:
        return self.weights @ self.sampled.jacobian()


class Difference(Functional):
    """The rows of one functional less those of another, which has as many or one. Rank 0 owns them all."""

    def __init__(self, first: Functional, second: Functional) -> None:
        self.first, self.second, self.forms, self.is_dense = first, second, first.forms, first.is_dense
        self.linear, self.constant = first.linear and second.linear, first.constant and second.constant

    def values(self) -> Array:
        return self.first.values() - self.second.values()

    def _derivative(self) -> sp.csr_matrix:
        first, second = self.first.jacobian(), self.second.jacobian()
        return sp.csr_matrix(first - second[np.minimum(np.arange(first.shape[0]), second.shape[0] - 1)])


class Integral(Functional):
    """The value of a UFL `form` of the state, plus the dot product of the state with `weights` at the owned nodes."""

    is_dense = True

    def __init__(self, forms: Forms, form: ufl.Form | None) -> None:
        self.forms, self.comm = forms, forms.problem.mesh.comm
        self.assembler = None if form is None else Assembler(form)
        self.slope = None if form is None else expand_derivatives(fd.derivative(form, forms.state))
        self.slope = None if self.slope is None or self.slope.empty() else self.slope
        self.linear = self.slope is None or forms.state not in extract_coefficients(self.slope)
        self.constant = self.linear and not parameters_in(self.slope)

    def weights(self) -> Array | float:
        """Return the present weights. Collective."""
        return 0.0

    def values(self) -> Array:
        value = self.comm.allreduce(np.sum(self.weights() * self.forms.state.dat.data_ro))
        return owned_by_root(self.comm, np.array([value + (0.0 if self.assembler is None else self.assembler())]))

    def _derivative(self) -> sp.csr_matrix:
        gradient = np.zeros(self.forms.space.local_size) if self.slope is None else integrate(self.slope)
        return sp.csr_matrix(owned_by_root(self.comm, gathered(self.comm, gradient + self.weights())[None]))


class StrengthSum(Integral):
    """A sum of the devices' strengths, or the integral of a control field. The state has no part in it."""

    def __init__(self, forms: Forms, data: NodalData, stated: Quantity) -> None:
        super().__init__(forms, None)
        self.stated, problem = stated, data.problem
        factors = problem.device_factors(stated) * data.loads.pattern_shapes
        self.on_control = factors if problem.devices else np.ones(len(data.mass))

    def with_loads_of(self, data: NodalData) -> "StrengthSum":
        return StrengthSum(self.forms, data, self.stated)
