"""States a problem again with other expressions: on another mesh of the same part, for one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from alfire.mesh import tags
from alfire.mesh.elements import vertex_space
from alfire.statement.devices import Device
from alfire.statement.equation import STATE, Dirichlet, Neumann, Operator, Robin, is_law
from alfire.statement.problem import Problem
from alfire.statement.quantities import Quantity
from alfire.statement.stages import Time
from alfire.support.aliases import Expression, Mesh
from alfire.support.parallel import anywhere


class Rewriter(ABC):
    """Applies `expression` to all the expressions in the parts of a problem, which then lie on `mesh`."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    @abstractmethod
    def expression(self, expression: Expression, given: dict[Expression, Expression]) -> Expression:
        """Return an expression rewritten. `given` has the replacements for the state and the test function."""

    def value(self, value: Any) -> Any:
        """Return a field, a region, a condition, or a collection of those, rewritten."""
        if is_law(value):
            return self.value(value(STATE))
        if isinstance(value, Mapping):
            return {key: self.value(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self.value, value))
        if isinstance(value, Dirichlet | Neumann | Robin | Device | Quantity | Time):
            return replace(value, **{name: self.value(item) for name, item in vars(value).items()})
        return self.expression(value, {}) if isinstance(value, ufl.core.expr.Expr) else value

    def operator(self, problem: Problem) -> Callable[[Expression, Expression], ufl.Form]:
        """Return a problem's operator, rewritten."""
        operator, space = problem.operator, vertex_space(problem.mesh)
        old, old_test = fd.Function(space), fd.TestFunction(space)
        if type(operator) is Operator:
            term = operator.nonlinearity and ufl.as_ufl(operator.nonlinearity(old))
            parts = {name: self.value(item) for name, item in vars(operator).items() if name != "nonlinearity"}
            parts["nonlinearity"] = None if term is None else lambda s: self.expression(term, {old: s})
            return replace(operator, **parts)
        integrals = ufl.algorithms.expand_derivatives(tags.without_subsets(operator(old, old_test))).integrals()

        def rewritten(state: Expression, test: Expression) -> ufl.Form:
            return ufl.Form(
                [
                    part.reconstruct(self.expression(part.integrand(), {old: state, old_test: test}), domain=self.mesh)
                    for part in integrals
                ]
            )

        return rewritten


class Mover(Rewriter):
    """`carry` brings a Function to `mesh`. Measured data are taken anew from their source, with this `degree`."""

    def __init__(self, mesh: Mesh, carry: Callable[[fd.Function], fd.Function], degree: int = 1) -> None:
        super().__init__(mesh)
        self.carry, self.degree = carry, degree
        self.moved: dict[fd.Function, fd.Function] = {}

    def problem(self, problem: Problem) -> Problem:
        return problem.in_each_case(self._case)

    def _case(self, problem: Problem) -> Problem:
        plain = [part.name for part in fields(problem) if part.name not in ("mesh", "operator", "bcs")]
        return Problem(
            self.mesh,
            operator=self.operator(problem),
            bcs=None if problem.bcs is None else self.value(problem.conditions),
            **{name: self.value(getattr(problem, name)) for name in plain},
        )

    def expression(self, expression: Expression, given: dict[Expression, Expression]) -> Expression:
        mapping = {item: type(item)(self.mesh) for item in extract_type(expression, ufl.classes.GeometricQuantity)}
        mapping |= {item: self._function(item) for item in extract_coefficients(expression) if item not in given}
        return ufl.replace(expression, mapping | given) if mapping or given else expression

    def _function(self, function: fd.Function) -> fd.Function:
        if function not in self.moved:
            source, values = getattr(function, "alfire_source", (None, None))
            if function.function_space().mesh() is self.mesh and self.degree == 1:
                self.moved[function] = function
            elif function.ufl_element().family() == "Real":
                self.moved[function] = fd.Constant(function.dat.data_ro.reshape(function.ufl_shape))
            elif source is not None and (
                values is None or not anywhere(self.mesh.comm, function.dat.data_ro != values)
            ):
                self.moved[function] = source(self.mesh, self.degree)
            else:
                self.moved[function] = self.carry(function)
        return self.moved[function]
