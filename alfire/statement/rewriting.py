"""Rewrites the UFL expressions in a problem, for example to transfer the problem to another mesh of its domain."""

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
from alfire.statement.contacts import Contact
from alfire.statement.devices import Device
from alfire.statement.equation import STATE, Dirichlet, Neumann, Operator, Robin, is_state_function
from alfire.statement.laws import Latent
from alfire.statement.problem import Problem
from alfire.statement.quantities import Quantity
from alfire.statement.stages import Time
from alfire.support.aliases import Expression, Mesh
from alfire.support.parallel import anywhere


class Rewriter(ABC):
    """Base class that applies the method `expression` to every UFL expression in the parts of a problem.

    Attributes:
        mesh: the mesh on which the rewritten expressions are defined.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    @abstractmethod
    def expression(self, expression: Expression, given: dict[Expression, Expression]) -> Expression:
        """Return the rewritten expression. `given` maps the old state and test function to their replacements."""

    def value(self, value: Any) -> Any:
        """Rewrite a field, region, condition, contact, device, quantity or `Time`, or a collection of such values.

        A function of the state becomes an expression in the placeholder `STATE`.
        """
        if is_state_function(value):
            return self.value(value(STATE))
        if isinstance(value, Mapping):
            return {key: self.value(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self.value, value))
        if isinstance(value, Dirichlet | Neumann | Robin | Contact | Device | Quantity | Time | Latent):
            return replace(value, **{name: self.value(item) for name, item in vars(value).items()})
        return self.expression(value, {}) if isinstance(value, ufl.core.expr.Expr) else value

    def operator(self, problem: Problem) -> Callable[[Expression, Expression], ufl.Form]:
        """Return the problem's operator with its expressions rewritten. An `Operator` remains an `Operator`."""
        operator, space = problem.operator, vertex_space(problem.mesh)
        old_state, old_test = fd.Function(space), fd.TestFunction(space)
        if type(operator) is Operator:
            nonlinear_term = operator.nonlinearity and ufl.as_ufl(operator.nonlinearity(old_state))
            parts = {name: self.value(item) for name, item in vars(operator).items() if name != "nonlinearity"}
            parts["nonlinearity"] = (
                None if nonlinear_term is None else lambda s: self.expression(nonlinear_term, {old_state: s})
            )
            return replace(operator, **parts)
        integrals = ufl.algorithms.expand_derivatives(tags.without_subsets(operator(old_state, old_test))).integrals()

        def rewritten(state: Expression, test: Expression) -> ufl.Form:
            return ufl.Form(
                [
                    part.reconstruct(
                        self.expression(part.integrand(), {old_state: state, old_test: test}), domain=self.mesh
                    )
                    for part in integrals
                ]
            )

        return rewritten


class ProblemTransfer(Rewriter):
    """Transfers a problem to another mesh of the same domain.

    Args:
        mesh: the new mesh.
        carry: a function that transfers a Function to the new mesh.
        degree: the polynomial degree with which measured data are interpolated again from their source.
    """

    def __init__(self, mesh: Mesh, carry: Callable[[fd.Function], fd.Function], degree: int = 1) -> None:
        super().__init__(mesh)
        self.carry, self.degree = carry, degree
        self._transferred: dict[fd.Function, fd.Function] = {}

    @classmethod
    def to_curved(cls, mesh: Mesh, degree: int = 1) -> "ProblemTransfer":
        """Return the transfer to a `mesh` that has the problem's topology and numbering, and may be its own."""

        def shared(source: fd.Function) -> fd.Function:
            same = source.function_space().mesh() is mesh
            return source if same else fd.Function(fd.FunctionSpace(mesh, source.ufl_element()), val=source.dat)

        return cls(mesh, shared, degree)

    def problem(self, problem: Problem) -> Problem:
        """Return the problem, with all its load cases, on the new mesh. Collective."""
        return problem.map_cases(self._single_case)

    def _single_case(self, problem: Problem) -> Problem:
        """Return a problem that has no load cases on the new mesh."""
        data_names = [part.name for part in fields(problem) if part.name not in ("mesh", "operator", "bcs")]
        return Problem(
            self.mesh,
            operator=self.operator(problem),
            bcs=None if problem.bcs is None else self.value(problem.conditions),
            **{name: self.value(getattr(problem, name)) for name in data_names},
        )

    def expression(self, expression: Expression, given: dict[Expression, Expression]) -> Expression:
        """Return the expression with its geometric quantities and Functions replaced by those of the new mesh."""
        mapping = {item: type(item)(self.mesh) for item in extract_type(expression, ufl.classes.GeometricQuantity)}
        mapping |= {item: self._function(item) for item in extract_coefficients(expression) if item not in given}
        return ufl.replace(expression, mapping | given) if mapping or given else expression

    def _function(self, function: fd.Function) -> fd.Function:
        """Return the counterpart of a Function on the new mesh, and cache the result.

        With `degree` 1, a Function that is already on the new mesh is kept. One in the Real space becomes a Constant.
        Measured data and tag indicators have an `alfire_source`, from which they are rebuilt unless their values have
        been modified since. Any other Function goes through `carry`.
        """
        if function not in self._transferred:
            rebuild, original_values = getattr(function, "alfire_source", (None, None))
            if function.function_space().mesh() is self.mesh and self.degree == 1:
                self._transferred[function] = function
            elif function.ufl_element().family() == "Real":
                self._transferred[function] = fd.Constant(function.dat.data_ro.reshape(function.ufl_shape))
            elif rebuild is not None and (
                original_values is None or not anywhere(self.mesh.comm, function.dat.data_ro != original_values)
            ):
                self._transferred[function] = rebuild(self.mesh, self.degree)
            else:
                self._transferred[function] = self.carry(function)
        return self._transferred[function]
