"""The parts of a state equation: the differential operator, boundary conditions, and boundary control."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias, cast

import firedrake as fd
import numpy as np
import ufl
from scipy.constants import Stefan_Boltzmann
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from alfire.mesh import tags
from alfire.mesh.evaluation import COMPARISONS, evaluate, is_geometric, lowered
from alfire.statement.dimensions import FLUX, READING
from alfire.statement.settings import check_choice
from alfire.statement.units import Units
from alfire.support.aliases import Expression, Field, Mesh, Tags
from alfire.support.errors import ErrorCollector, InputError, under_key
from alfire.support.parallel import anywhere
from alfire.support.unit_names import converted, parse_unit

Law: TypeAlias = Callable[[Expression], Field]  # a coefficient or a flux as a function of the state
SCHEMES = ("streamline", "upwind")
SCALAR_STATE = "the state is one continuous scalar"  # the reason for refusing a vector form or condition
STATE = fd.Constant(1.0, name="state")  # placeholder for the state in a `Law`, until the forms are built


def is_state_function(value: object) -> bool:
    """Return True if `value` is a Python function of the state. UFL expressions are callable too, but do not count."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def has_state(expression: Expression) -> bool:
    """Return True if the expression contains the placeholder `STATE`."""
    return any(terminal is STATE for terminal in traverse_unique_terminals(expression))


def is_law_alone(expression: Expression) -> bool:
    """Return True if an expression has only the placeholder `STATE`, Constants and elementary functions."""
    return not extract_domains(expression) and is_geometric(expression)


def thresholds(law: Expression) -> list[float]:
    """Return the numbers with which an expression compares the placeholder `STATE`. It may have a jump at each."""
    comparisons = (node for node in unique_pre_traversal(law) if type(node) in COMPARISONS)
    others = (
        other for node in comparisons if any(side is STATE for side in node.ufl_operands) for other in node.ufl_operands
    )
    numbers = (other for other in others if is_law_alone(other) and not has_state(other))
    return sorted({float(evaluate(lowered(number), np.zeros((1, 1)))[0]) for number in numbers})


def at_state(expression: Expression, state: Expression) -> Expression:
    """Return the expression with `state` substituted for the placeholder `STATE`."""
    return ufl.replace(expression, {STATE: state}) if has_state(expression) else expression


@dataclass(frozen=True)
class Dirichlet:
    """The boundary condition `s = value` for the state `s`.

    Attributes:
        on: the facets: "all", a facet tag, a name, or a list of tags and names.
        value: the prescribed state, as a field.
    """

    on: Tags
    value: Field = 0.0


@dataclass(frozen=True)
class Neumann:
    """The boundary condition `(diffusion grad s).n = flux` for the state `s`, with the outward normal `n`.

    Attributes:
        on: the facets: "all", a facet tag, a name, or a list of tags and names.
        flux: the flux into the domain, as a field or a function of the state.
    """

    on: Tags
    flux: Field | Law = 0.0


@dataclass(frozen=True)
class Robin:
    """The boundary condition `(diffusion grad s).n + coefficient s = flux` for the state `s`.

    Attributes:
        on: the facets: "all", a facet tag, a name, or a list of tags and names. `n` is their outward normal.
        coefficient: the transfer coefficient, as a field or a function of the state.
        flux: the right-hand side, as a field or a function of the state.
    """

    on: Tags
    coefficient: Field | Law
    flux: Field | Law = 0.0


Condition: TypeAlias = Dirichlet | Neumann | Robin


@dataclass(frozen=True)
class Film:
    """The boundary condition under which the facets lose `coefficient * (state - ambient)`, as a wall does to air.

    `Problem` turns it into a `Robin` condition.

    Attributes:
        on: the facets: "all", a facet tag, a name, or a list of tags and names.
        coefficient: the film coefficient, as a field or a function of the state.
        ambient: the state of the surroundings, as a field.
        flux: a further flux into the domain, as a field or a function of the state, or None.
        emissivity: a field between 0 and 1, with which the facets also radiate to the ambient, or None. It needs the
            problem's `units`, which say where absolute zero is.
    """

    on: Tags
    coefficient: Field | Law
    ambient: Field
    flux: Field | Law | None = None
    emissivity: Field | Law | None = None

    def as_robin(self, mesh: Mesh, units: Units) -> Robin:
        """Return the same condition in Robin's form, or raise an InputError if its data are not valid."""
        film, ambient = coefficient(mesh, self.coefficient, laws=True), coefficient(mesh, self.ambient)
        with under_key("ambient"):
            units.check_readings(possible_values(ambient) or ())
        flux = film * ambient
        if self.flux is not None:
            flux += coefficient(mesh, self.flux, laws=True)
        if self.emissivity is not None:
            with under_key("emissivity"):
                flux += _radiation(coefficient(mesh, self.emissivity, laws=True), ambient, units)
        return Robin(self.on, film, flux)


def _radiation(emissivity: Expression, ambient: Expression, units: Units) -> Expression:
    """Return the flux that a grey wall gains from black surroundings at the temperature `ambient`, as a law."""
    if not units.is_heat:
        raise InputError('needs the unit of the temperature: set physics = "heat"')
    if units.includes_thickness and units.dimension < 3:
        raise InputError("needs the true area of the wall, which a body whose data include its thickness does not give")
    for value in (value for value in possible_values(emissivity) or () if not 0 <= value <= 1):
        raise InputError(f"must lie between 0 and 1, not {value:g}")
    sigma = fd.Constant(converted(Stefan_Boltzmann, parse_unit("W/(m^2*K^4)"), units.unit(FLUX / READING**4)))
    zero = fd.Constant(units.absolute_zero)
    return emissivity * sigma * ((ambient - zero) ** 4 - (STATE - zero) ** 4)


@dataclass(frozen=True)
class Boundary:
    """A control region made of facets, for `Problem(control_region=)`.

    Attributes:
        on: the facets: "all", a facet tag, a name, or a list of tags and names.
        enters: "neumann" if the control adds to the flux there, or "dirichlet" if the control is the state's value.

    Raises:
        InputError: if `enters` is neither of the two.
    """

    on: Tags = "all"
    enters: str = "neumann"

    def __post_init__(self) -> None:
        mistakes = ErrorCollector()
        with mistakes.at("enters"):
            check_choice(self.enters, ("neumann", "dirichlet"))
        mistakes.raise_any()


@dataclass(frozen=True, kw_only=True)
class Operator:
    """The operator `-div(diffusion grad s) + convection.grad s + reaction s + nonlinearity(s)` on the state `s`.

    Pass an instance as `Problem(operator=)`, which validates the arguments and raises `InputError`. A coefficient is a
    number, a UFL expression, a nested list of these, or a dict from cell tags to any of the three.

    Attributes:
        diffusion: a scalar or matrix coefficient, or a function of the state that returns one.
        convection: the velocity, a vector coefficient, or None.
        reaction: a scalar coefficient, or None.
        nonlinearity: a function of the state that returns a UFL expression, or None.
        stabilise: the scheme for cells whose Peclet number exceeds 1. True or "streamline" selects SUPG. "upwind"
            selects a more diffusive scheme that creates no new extrema. False turns stabilisation off.
    """

    diffusion: Field | Law = 1.0
    convection: Field | None = None
    reaction: Field | None = None
    nonlinearity: Callable[[Expression], Expression] | None = None
    stabilise: bool | str = True

    @property
    def scheme(self) -> str | None:
        """The stabilisation scheme, one of `SCHEMES`, or None if there is no convection or no stabilisation."""
        if self.convection is None or not self.stabilise:
            return None
        return self.stabilise if isinstance(self.stabilise, str) else SCHEMES[0]

    def __call__(self, state: Expression, test: Expression) -> ufl.Form:
        """Return the unstabilised weak form for `state` and the test function `test`, without boundary terms."""
        mesh = test.function_space().mesh()
        coefficients = self.coefficients(mesh)
        integrand = ufl.inner(at_state(coefficients["diffusion"], state) * ufl.grad(state), ufl.grad(test))
        if "convection" in coefficients:
            integrand += ufl.dot(coefficients["convection"], ufl.grad(state)) * test
        if "reaction" in coefficients:
            integrand += coefficients["reaction"] * state * test
        if self.nonlinearity is not None:
            integrand += self.nonlinearity(state) * test
        is_constant = isinstance(coefficients["diffusion"], fd.Constant) and coefficients["diffusion"] is not STATE
        constant_laplacian = is_constant and len(coefficients) == 1 and self.nonlinearity is None
        return integrand * (
            fd.dx(domain=mesh) if constant_laplacian and mesh.ufl_cell().is_simplex else tags.cells(mesh)
        )

    def peclet(self, mesh: Mesh, state: float) -> Expression:
        """Return the cell Peclet number `|convection| h / (2 diffusion)` on `mesh`, in UFL.

        `h` is the cell's diameter. The diffusion is taken along the flow, at the typical value `state` of the state.
        """
        coefficients = self.coefficients(mesh)
        velocity, diffusion = coefficients["convection"], at_state(coefficients["diffusion"], fd.Constant(state))
        speed = ufl.sqrt(ufl.dot(velocity, velocity))
        return speed**3 * ufl.CellDiameter(mesh) / (2 * ufl.dot(diffusion * velocity, velocity) + 1e-300)

    def coefficients(self, mesh: Mesh) -> dict[str, Expression]:
        """Return the given diffusion, convection and reaction as UFL expressions on `mesh`, by name.

        Raises:
            InputError: if a coefficient is not valid, or `stabilise` names an unknown scheme.
        """
        d = mesh.geometric_dimension
        shapes = {"diffusion": [(), (d, d)], "convection": [(d,)], "reaction": [()]}
        mistakes, expressions = ErrorCollector(), {}
        for name, allowed in shapes.items():
            if getattr(self, name) is not None or name == "diffusion":
                with mistakes.at(name):
                    expressions[name] = coefficient(mesh, getattr(self, name), allowed, laws=name == "diffusion")
        with mistakes.at("stabilise"):
            if isinstance(self.stabilise, str):
                check_choice(self.stabilise, SCHEMES)
        mistakes.raise_any()
        return expressions


def coefficient(
    mesh: Mesh, value: Field | Law, shapes: list[tuple[int, ...]] | None = None, *, laws: bool = False
) -> Expression:
    """Convert a user's field to a UFL expression on `mesh`.

    Args:
        mesh: the problem's mesh.
        value: a number, an expression, a nested list of these, or a dict by cell tag (which makes the call collective).
        shapes: the UFL shapes that are allowed. The default is a scalar.
        laws: whether `value` may be a function of the state. The result then holds the placeholder `STATE`.

    Raises:
        InputError: if the value has the wrong type or shape, lives on another mesh, or uses another quadrature rule.
    """
    shapes = shapes or [()]
    if isinstance(value, Mapping):
        return _piecewise_coefficient(mesh, value, shapes, laws)
    if laws and is_state_function(value):
        return coefficient(mesh, cast(Law, value)(STATE), shapes, laws=True)
    try:
        if isinstance(value, Real):
            expression = fd.Constant(float(value))  # one kernel then serves every value
        elif isinstance(value, list | tuple | np.ndarray):
            expression = ufl.as_tensor([coefficient(mesh, item, [s[1:] for s in shapes], laws=laws) for item in value])
        else:
            expression = ufl.as_ufl(value)
    except (ValueError, TypeError, IndexError):
        expression = None
    if isinstance(expression, ufl.classes.Zero):  # a form with this factor would lose its test function
        expression = fd.Constant(np.zeros(expression.ufl_shape))
    if shapes == [(1,)] and expression is not None and expression.ufl_shape == ():
        expression = ufl.as_vector([expression])
    if expression is None or expression.ufl_shape not in shapes or tags.is_condition(expression):
        shape_names = ["a scalar", "a vector of {} entries", "a {} by {} matrix"]
        raise InputError(
            f"must be {' or '.join(shape_names[len(s)].format(*s) for s in shapes)}, in numbers or expressions"
        )
    if any(domain is not mesh for domain in ufl.domain.extract_domains(expression)):
        raise InputError("is defined on another mesh; interpolate it onto the problem's mesh first")
    elements = [function.ufl_element() for function in ufl.algorithms.extract_coefficients(expression)]
    if any(e.family() == "Quadrature" and e.degree() != tags.QUADRATURE_DEGREE for e in elements):
        raise InputError(f"is known only at quadrature points, which must be those of degree {tags.QUADRATURE_DEGREE}")
    return expression


def _piecewise_coefficient(
    mesh: Mesh, values: Mapping[int | str, Field], shapes: list[tuple[int, ...]], laws: bool
) -> Expression:
    """Return the piecewise coefficient for a dict by cell tag, whose regions must cover each cell exactly once."""
    mistakes, pieces = ErrorCollector(), []
    for region, value in values.items():
        with mistakes.at(""):
            pieces.append((tags.indicator(mesh, region), coefficient(mesh, value, shapes, laws=laws)))
    mistakes.raise_any()
    times_covered = np.asarray(sum(i.dat.data_ro if isinstance(i, fd.Function) else 1.0 for i, _ in pieces))
    if anywhere(mesh.comm, times_covered < 0.5):
        raise InputError(f"some cells are given no value; the mesh's cell tags: {tags.describe(mesh, 'cell')}")
    if anywhere(mesh.comm, times_covered > 1.5):
        raise InputError("some cells are given two values, because the regions overlap")
    if len({value.ufl_shape for _, value in pieces}) > 1:
        identity = ufl.Identity(mesh.geometric_dimension)
        pieces = [(inside, value if value.ufl_shape else value * identity) for inside, value in pieces]
    result = pieces[0][1]
    for inside, value in pieces[1:]:
        result = ufl.conditional(ufl.gt(inside, 0.5), value, result)
    return result


def possible_values(expression: Expression) -> list[float] | None:
    """Return the possible values of a scalar Constant or of a conditional between such Constants, else None."""
    if isinstance(expression, ufl.classes.Conditional):
        if_true, if_false = map(possible_values, expression.ufl_operands[1:])
        return if_true and if_false and if_true + if_false
    return [float(expression)] if isinstance(expression, fd.Constant) and not expression.ufl_shape else None
