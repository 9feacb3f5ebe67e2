"""Finds the laws of the state in a stage's equation, and the nodes at which each acts, for messages."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from alfire.discretisation.forms import Forms
from alfire.mesh.integrals import NO_WEIGHT
from alfire.statement.equation import STATE, Dirichlet, Operator, coefficient, has_state
from alfire.statement.laws import TableRange, table_range
from alfire.support.aliases import Expression, Tags
from alfire.support.parallel import Array, anywhere, largest, peak_position
from alfire.support.wording import listed


class Laws:
    """The parts of a stage's equation that depend on the state. A form of the user's own has none that are known."""

    def __init__(self, forms: Forms) -> None:
        self.forms, self.space = forms, forms.space

    def _stated(self) -> Iterator[tuple[str, Tags | None, Expression]]:
        """Yield each part that may be a law: its name, its facets or None for the cells, and its value at `STATE`."""
        problem = self.forms.problem
        for condition in (each for each in problem.conditions if not isinstance(each, Dirichlet)):
            values = (coefficient(problem.mesh, v, laws=True) for name, v in vars(condition).items() if name != "on")
            yield from ((f"the law of the boundary {condition.on!r}", condition.on, value) for value in values)
        if isinstance(operator := problem.operator, Operator):
            if operator.nonlinearity is not None:
                at_state = ufl.as_ufl(operator.nonlinearity(self.forms.state))
                yield "the nonlinearity", None, ufl.replace(at_state, {self.forms.state: STATE})
            yield "the diffusion", None, operator.coefficients(problem.mesh)["diffusion"]
        if problem.time is not None:
            yield "the capacity", None, problem.whole_capacity

    def _nodes(self, on: Tags | None, value: Expression, terminal: Expression) -> Array:
        """Return the mask of the nodes around which `value`, on some facets or in the cells, uses a `terminal`."""
        forms, uses = self.forms, _where_used(value, terminal)
        if on is None and not ufl.domain.extract_domains(uses):
            return np.ones(self.space.local_size, bool)
        form = uses * forms.test * forms.dx if on is None else forms.over_facets(on, uses * forms.test)
        weights = self.space.lumped_in(form)
        return weights > NO_WEIGHT * largest(self.space.comm, weights)

    def at_peak(self, values: Array) -> str:
        """Name the laws that act where nodal `values` peak, as in "the nonlinearity near (0.5)". Collective."""
        comm, laws = self.space.comm, [law for law in self._stated() if has_state(law[2])]
        is_peak = values >= largest(comm, values)
        acting = [name for name, on, value in laws if anywhere(comm, self._nodes(on, value, STATE) & is_peak)]
        names = listed(list(dict.fromkeys(acting or [name for name, _, _ in laws]))) or "the equation"
        return f"{names} near {peak_position(comm, values, self.space.points)}"

    @cached_property
    def tables(self) -> list[tuple[TableRange, Array]]:
        """Each tabulated law, with the mask of the nodes at which it acts. Collective at first use."""
        return [
            (table, self._nodes(on, value, terminal))
            for _, on, value in self._stated()
            for terminal in traverse_unique_terminals(value)
            if (table := table_range(terminal))
        ]


def _where_used(value: Expression, terminal: Expression) -> Expression:
    """Return an expression that is positive where `value` uses a `terminal`, and 0 in the regions where it does not."""
    if not any(other is terminal for other in traverse_unique_terminals(value)):
        return ufl.zero()
    if not ufl.domain.extract_domains(value):
        return ufl.as_ufl(1.0)
    if isinstance(value, ufl.classes.Conditional) and not has_state(value.ufl_operands[0]):
        condition, *branches = value.ufl_operands
        return ufl.conditional(condition, *(_where_used(branch, terminal) for branch in branches))
    return sum(_where_used(operand, terminal) for operand in value.ufl_operands)
