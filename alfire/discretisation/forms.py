"""The weak form of the state equation in UFL, which also derives its Jacobian, adjoint and Hessian."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from alfire.discretisation.contacts import Contacts
from alfire.discretisation.jumps import with_averaged_jumps
from alfire.discretisation.laminate import Laminate
from alfire.discretisation.radiation import Radiation
from alfire.discretisation.space import Space, WeightedMeasure
from alfire.discretisation.streamline import Streamline
from alfire.mesh import tags
from alfire.mesh.cover import Cover
from alfire.mesh.cuts.quadrature import MAX_WEIGHT_DEGREE
from alfire.mesh.evaluation import conditions_in
from alfire.statement import refusals
from alfire.statement.clock import depends_on_time, expressions
from alfire.statement.equation import (
    SCALAR_STATE,
    Boundary,
    Dirichlet,
    Operator,
    Robin,
    at_state,
    coefficient,
    has_state,
)
from alfire.statement.problem import Problem
from alfire.statement.quantities import Quantity
from alfire.support.aliases import Expression, Tags
from alfire.support.errors import ErrorCollector, InputError


class Forms:
    """The weak form of one case's state equation, on a `Space`.

    Attributes:
        state, adjoint_state: the Functions at which the forms are evaluated. All cases on a space share them.
        operator, load, residual: `A(state)`, the sources, and their difference. None of them includes the control
            or the `contacts`.
        jacobian: the derivative of `operator` with respect to the state.
        hessian: for a nonlinear equation, the second derivative of `operator`, tested with `adjoint_state`.
        linear: whether `operator` is affine in the state.
        has_laws: whether the diffusion, a boundary flux or a Robin coefficient depends on the state.
        laminate: the diffusion of the cells in which that jumps, or None.
        streamline: the SUPG stabilisation, or None.
        supg_test: the SUPG test function, which equals `test` without stabilisation.
        radiation: the fourth-power terms found in `operator`.
    """

    def __init__(self, problem: Problem, space: Space, *, streamlined: bool | None = None) -> None:
        """Build the forms. `streamlined` overrides the operator's own choice of SUPG."""
        self.problem, self.space, self.test, self.weight = problem, space, space.test, space.weight
        mesh, degree = problem.mesh, space.degree
        self.state, self.adjoint_state = space.state, space.adjoint_state
        self.dx = space.dx

        operator, self.laminate = problem.operator, None
        if type(operator) is Operator:
            stated = operator.coefficients(mesh)["diffusion"]
            self.laminate = Laminate.of(stated, space)
            diffusion = with_averaged_jumps(self.laminate.expression if self.laminate else stated, self.state)
            operator = operator if diffusion is stated else replace(operator, diffusion=diffusion)
        self.operator = _operator_form(operator, self.state, self.test)
        errors = ErrorCollector()
        with errors.at("operator"):
            tags.check_measures(mesh, self.operator)
        errors.raise_any()
        self.operator = self.weighted(tags.without_subsets(self.operator))
        self.supg_test, self.streamline = self.test, None
        if isinstance(problem.operator, Operator) and (
            problem.operator.scheme == "streamline" if streamlined is None else streamlined
        ):
            self.streamline = Streamline(problem.operator, mesh, degree)
            supg_term = self.streamline.supg_term(self.test)
            self.operator += self.streamline.strong_form(self.state, self.weight) * supg_term * self.dx
            self.supg_test = self.test + supg_term
        self.load = coefficient(mesh, problem.source) * self.supg_test * self.dx
        self.has_laws = isinstance(problem.operator, Operator) and has_state(
            problem.operator.coefficients(mesh)["diffusion"]
        )
        for condition in problem.conditions:
            if not isinstance(condition, Dirichlet):
                flux = coefficient(mesh, condition.flux, laws=True)
                if has_state(flux):
                    self.operator -= self.over_facets(condition.on, at_state(flux, self.state) * self.test)
                else:
                    self.load += self.over_facets(condition.on, flux * self.test)
                self.has_laws |= has_state(flux)
            if isinstance(condition, Robin):
                film_coefficient = coefficient(mesh, condition.coefficient, laws=True)
                self.operator += self.over_facets(
                    condition.on, at_state(film_coefficient, self.state) * self.state * self.test
                )
                self.has_laws |= has_state(film_coefficient)
        self.radiation = Radiation(self.operator, self.state, problem.conditions, mesh)
        self.operator = self.radiation.form
        if degree > 1:
            self.operator = _with_minimum_quadrature(self.operator, degree)
            metadata = {"quadrature_degree": space.quadrature_degree}
            self.load = ufl.Form([part.reconstruct(metadata=metadata) for part in self.load.integrals()])
        self.residual = self.operator - self.load

        self.jacobian = expand_derivatives(fd.derivative(self.operator, self.state))
        if self.jacobian.empty():
            raise InputError("operator: does not depend on the state")
        self.linear = self.state not in extract_coefficients(self.jacobian)
        if not self.linear:
            self.hessian = expand_derivatives(fd.derivative(fd.action(self.adjoint, self.adjoint_state), self.state))

    def fit(self, typical: float) -> None:
        """Compute the parameters of SUPG and of the laminate, which depend on a `typical` state. Collective."""
        for part in filter(None, [self.streamline, self.laminate]):
            part.fit(typical)

    @cached_property
    def contacts(self) -> Contacts:
        """The part of the equation that no form can state, because it couples cells that share no facet."""
        return Contacts(self.problem, self.space)

    @cached_property
    def adjoint(self) -> ufl.Form:
        """The adjoint of the bilinear form `jacobian`."""
        return fd.adjoint(self.jacobian)

    @cached_property
    def is_self_adjoint(self) -> bool:
        """Whether `jacobian` is known to be symmetric."""
        operator = self.problem.operator
        if type(operator) is not Operator or operator.convection is not None:
            return False
        diffusion = operator.coefficients(self.problem.mesh)["diffusion"]
        return not diffusion.ufl_shape and not has_state(diffusion) and operator.nonlinearity is None

    @property
    def has_supg(self) -> bool:
        """Whether SUPG is active in any cell."""
        return self.streamline is not None and self.streamline.is_active

    def without_supg(self) -> AbstractContextManager[None]:
        """Return a context manager within which all forms assemble as plain Galerkin forms."""
        return nullcontext() if self.streamline is None else self.streamline.suspended()

    def control_supg_term(self, control: Expression) -> ufl.Form:
        """Return the form `control * (share * v + tau_velocity . grad v) * dx` over the control region.

        Under SUPG a control field is tested as a source is. This form replaces the fraction `share` of its lumped load
        in each cell. `v` is the test function, and `Streamline` defines `share` and `tau_velocity`.
        """
        assert self.streamline is not None
        return self.over_control(control * (self.streamline.share * self.test + self.streamline.supg_term(self.test)))

    def inside(self, quantity: Quantity, value: Expression) -> Expression:
        """Return the scalar `value` in a quantity's region and 0 elsewhere, even where `value` is NaN."""
        if quantity.region is None:
            return value
        if tags.is_condition(quantity.region):
            return ufl.conditional(quantity.region, value, 0.0)
        return ufl.conditional(ufl.gt(tags.indicator(self.problem.mesh, quantity.region), 0.5), value, 0.0)

    def cover(self, quantity: Quantity) -> Cover:
        """Return a quantity's region or boundary, divided along the jumps of its bounds or target. Collective."""
        return self.space.cover(quantity.region, quantity.boundary, jumps_of(quantity))

    def over(
        self, quantity: Quantity, value: Expression, test: Expression = 1, dx: WeightedMeasure | None = None
    ) -> ufl.Form:
        """Return the integral of `value * test` over a quantity's region or boundary."""
        if quantity.boundary is not None:
            return self.over_facets(quantity.boundary, value * test)
        return self.inside(quantity, value) * test * (dx or self.dx)

    def over_facets(self, on: Tags, integrand: Expression) -> ufl.Form:
        """Return the integral over the facets with the tags `on`."""
        return self.space.over_facets(on, integrand)

    def diffusion(self, state: Expression) -> Expression:
        """Return the diffusion coefficient at a state. Raise an InputError for an operator that names none."""
        operator = self.problem.operator
        if not isinstance(operator, Operator):
            refusals.refuse(refusals.FLUX, refusals.OWN_FORM, "")
        stated = operator.coefficients(self.problem.mesh)["diffusion"]
        return at_state(self.laminate.expression if self.laminate else stated, state)

    def energy(self, error: Expression, weight: Expression, other: Expression | None = None) -> ufl.Form:
        """Return `jacobian` applied to `error`, and tested with `weight` times that or an `other` error.

        `weight` is constant in each cell.
        """
        test, trial = self.jacobian.arguments()
        return ufl.replace(self.jacobian, {test: (error if other is None else other) * weight, trial: error})

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """Return `form` with each integrand multiplied by `2 pi` times the radius, if the problem is axisymmetric."""
        if not self.problem.axisymmetric:
            return form
        facet_weight = ufl.avg(self.weight)
        return ufl.Form(
            [
                part.reconstruct(
                    part.integrand() * (facet_weight if part.integral_type() == "interior_facet" else self.weight)
                )
                for part in form.integrals()
            ]
        )

    def over_control(self, integrand: Expression) -> ufl.Form:
        """Return the integral over the control region."""
        mesh, region = self.problem.mesh, self.problem.control_region
        if isinstance(region, Boundary):
            return self.over_facets(region.on, integrand)
        return tags.indicator(mesh, region) * integrand * self.dx


def jumps_of(quantity: Quantity) -> tuple[Expression, ...]:
    """Return the geometric conditions in a quantity's bounds or target that do not depend on the time."""
    return tuple(
        condition for condition in conditions_in(*expressions(quantity.data)) if not depends_on_time(condition)
    )


def _operator_form(operator: Callable[..., ufl.Form], state: fd.Function, test: Expression) -> ufl.Form:
    """Return the user's operator at `state`. Raise an InputError unless it is a linear form in the scalar `test`."""
    try:
        form = operator(state, test)
        if isinstance(form, ufl.Form) and not isinstance(operator, Operator):
            expand_derivatives(form)  # UFL finds some wrong shapes only here, such as the divergence of a scalar
    except InputError:
        raise
    except (ValueError, IndexError) as error:  # UFL raises these for an operand of the wrong shape
        raise InputError(f"operator: cannot be evaluated ({error}); {SCALAR_STATE}") from error
    if not isinstance(form, ufl.Form) or form.arguments() != (test,):
        raise InputError(f"operator: must return a UFL form that is linear in the given test function; {SCALAR_STATE}")
    return form


def _with_minimum_quadrature(form: ufl.Form, degree: int) -> ufl.Form:
    """Return `form` with quadrature rules that suit elements of a `degree` above 1.

    A rule that was chosen for degree 1 may give a singular matrix. Cut cells need twice the degree of a mass matrix.
    """

    def raised(part: ufl.Integral) -> ufl.Integral:
        least = 2 * MAX_WEIGHT_DEGREE if conditions_in(part.integrand()) else 2 * degree + 1
        is_enough = part.metadata().get("quadrature_degree", least) >= least
        return part if is_enough else part.reconstruct(metadata={"quadrature_degree": least})

    return ufl.Form(list(map(raised, form.integrals())))
