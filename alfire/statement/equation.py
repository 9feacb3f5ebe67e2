"""The pieces of a state equation: its operator, its boundary conditions, and a control on the boundary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from alfire.mesh import tags
from alfire.statement.settings import check_choice
from alfire.support.aliases import Expression, Field, Mesh, Tags
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import anywhere

Law: TypeAlias = Callable[[Expression], Field]  # a material or a wall, as a function of the state
SCHEMES = ("streamline", "upwind")
SCALAR_STATE = "the state is one scalar of degree 1"  # the reason for refusing a vector form or condition
STATE = fd.Constant(1.0, name="state")  # it stands for the state in a law, until the forms are made


def is_law(value: object) -> bool:
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def has_state(expression: Expression) -> bool:
    return any(terminal is STATE for terminal in traverse_unique_terminals(expression))


def at_state(expression: Expression, state: Expression) -> Expression:
    return ufl.replace(expression, {STATE: state}) if has_state(expression) else expression


@dataclass(frozen=True)
class Dirichlet:
    """The state equals `value` on the facets `on`."""

    on: Tags
    value: Field = 0.0


@dataclass(frozen=True)
class Neumann:
    """`(diffusion grad s).n = flux` on the facets `on`."""

    on: Tags
    flux: Field | Law = 0.0


@dataclass(frozen=True)
class Robin:
    """`(diffusion grad s).n + coefficient s = flux` on the facets `on`."""

    on: Tags
    coefficient: Field | Law
    flux: Field | Law = 0.0


Condition: TypeAlias = Dirichlet | Neumann | Robin


@dataclass(frozen=True)
class Boundary:
    """A control region made of facets. The control adds to the flux there, or is the state's value there."""

    on: Tags = "all"
    enters: str = "neumann"

    def __post_init__(self) -> None:
        mistakes = ErrorCollector()
        with mistakes.at("enters"):
            check_choice(self.enters, ("neumann", "dirichlet"))
        mistakes.raise_any()


@dataclass(frozen=True, kw_only=True)
class Operator:
    """`-div(diffusion grad s) + convection.grad s + reaction s + nonlinearity(s)`, for `Problem(operator=)`.

    A coefficient is a number, a UFL expression, a nested list of them, or a dict from cell tags to any of these.
    The diffusion may be a function of the state. `stabilise` is for cells that do not resolve the flow: True or
    "streamline" for SUPG, "upwind" for a scheme that smears but makes no new extremes, or False.
    """

    diffusion: Field | Law = 1.0
    convection: Field | None = None
    reaction: Field | None = None
    nonlinearity: Callable[[Expression], Expression] | None = None
    stabilise: bool | str = True

    @property
    def scheme(self) -> str | None:
        """One of SCHEMES, or None if no flow is stabilised."""
        if self.convection is None or not self.stabilise:
            return None
        return self.stabilise if isinstance(self.stabilise, str) else SCHEMES[0]

    def __call__(self, state: Expression, test: Expression) -> ufl.Form:
        mesh = test.function_space().mesh()
        given = self.coefficients(mesh)
        integrand = ufl.inner(at_state(given["diffusion"], state) * ufl.grad(state), ufl.grad(test))
        if "convection" in given:
            integrand += ufl.dot(given["convection"], ufl.grad(state)) * test
        if "reaction" in given:
            integrand += given["reaction"] * state * test
        if self.nonlinearity is not None:
            integrand += self.nonlinearity(state) * test
        is_number = isinstance(given["diffusion"], fd.Constant) and given["diffusion"] is not STATE
        uniform = is_number and len(given) == 1 and self.nonlinearity is None
        return integrand * (fd.dx(domain=mesh) if uniform and mesh.ufl_cell().is_simplex else tags.cells(mesh))

    def peclet(self, mesh: Mesh, state: float) -> Expression:
        """A cell's Peclet number, `|convection| h / (2 diffusion)`, with the diffusion at a typical `state`."""
        given = self.coefficients(mesh)
        flow, diffusion = given["convection"], at_state(given["diffusion"], fd.Constant(state))
        speed = ufl.sqrt(ufl.dot(flow, flow))
        return speed**3 * ufl.CellDiameter(mesh) / (2 * ufl.dot(diffusion * flow, flow) + 1e-300)

    def coefficients(self, mesh: Mesh) -> dict[str, Expression]:
        """The coefficients that were given, in UFL."""
        d = mesh.geometric_dimension
        shapes = {"diffusion": [(), (d, d)], "convection": [(d,)], "reaction": [()]}
        mistakes, found = ErrorCollector(), {}
        for name, allowed in shapes.items():
            if getattr(self, name) is not None or name == "diffusion":
                with mistakes.at(name):
                    found[name] = coefficient(mesh, getattr(self, name), allowed, laws=name == "diffusion")
        with mistakes.at("stabilise"):
            if isinstance(self.stabilise, str):
                check_choice(self.stabilise, SCHEMES)
        mistakes.raise_any()
        return found


def coefficient(
    mesh: Mesh, value: Field | Law, shapes: list[tuple[int, ...]] | None = None, *, laws: bool = False
) -> Expression:
    """`value` as a UFL expression on `mesh` that has one of `shapes`, by default a scalar.

    With `laws` it may depend on the state, for which STATE then stands.
    """
    shapes = shapes or [()]
    if isinstance(value, Mapping):
        return _by_region(mesh, value, shapes, laws)
    if laws and is_law(value):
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
        words = ["a scalar", "a vector of {} entries", "a {} by {} matrix"]
        raise InputError(f"must be {' or '.join(words[len(s)].format(*s) for s in shapes)}, in numbers or expressions")
    if any(domain is not mesh for domain in ufl.domain.extract_domains(expression)):
        raise InputError("is defined on another mesh; interpolate it onto the problem's mesh first")
    elements = [function.ufl_element() for function in ufl.algorithms.extract_coefficients(expression)]
    if any(e.family() == "Quadrature" and e.degree() != tags.QUADRATURE_DEGREE for e in elements):
        raise InputError(f"is known only at quadrature points, which must be those of degree {tags.QUADRATURE_DEGREE}")
    return expression


def _by_region(mesh: Mesh, values: Mapping[int | str, Field], shapes: list[tuple[int, ...]], laws: bool) -> Expression:
    mistakes, pieces = ErrorCollector(), []
    for region, value in values.items():
        with mistakes.at(""):
            pieces.append((tags.indicator(mesh, region), coefficient(mesh, value, shapes, laws=laws)))
    mistakes.raise_any()
    cover = np.asarray(sum(i.dat.data_ro if isinstance(i, fd.Function) else 1.0 for i, _ in pieces))
    if anywhere(mesh.comm, cover < 0.5):
        raise InputError(f"some cells are given no value; the mesh's cell tags: {tags.describe(mesh, 'cell')}")
    if anywhere(mesh.comm, cover > 1.5):
        raise InputError("some cells are given two values, because the regions overlap")
    if len({value.ufl_shape for _, value in pieces}) > 1:
        identity = ufl.Identity(mesh.geometric_dimension)
        pieces = [(inside, value if value.ufl_shape else value * identity) for inside, value in pieces]
    result = pieces[0][1]
    for inside, value in pieces[1:]:
        result = ufl.conditional(ufl.gt(inside, 0.5), value, result)
    return result


def numbers_of(expression: Expression) -> list[float] | None:
    """The values of a coefficient that is a number, or a choice among numbers. None for any other."""
    if isinstance(expression, ufl.classes.Conditional):
        yes, no = map(numbers_of, expression.ufl_operands[1:])
        return yes and no and yes + no
    return [float(expression)] if isinstance(expression, fd.Constant) and not expression.ufl_shape else None
