"""The named parameters of a problem: the time `t`, the L1 weight `beta`, and those that a problem file defines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd

from alfire.statement.clock import depends_on_time, terminals
from alfire.support.aliases import Expression
from alfire.support.errors import InputError


@dataclass(frozen=True)
class Formula:
    """A number as a function of named parameters.

    Attributes:
        names: the parameters on which the number depends.
        evaluate: a function that returns the number, given new values for any of the parameters.
        frozen: the parameters that cannot be updated in place, because they also determine something other than a
            Constant, such as the mesh or a device's position. All formulas of one file share this set.
    """

    names: frozenset[str]
    evaluate: Callable[[Mapping[str, float]], float]
    frozen: set[str] = field(default_factory=set)

    def freeze(self) -> None:
        """Mark this formula's parameters as frozen, because its value was used where it cannot be updated."""
        self.frozen.update(self.names)


def bind_to_formula(constant: fd.Constant, formula: Formula) -> fd.Constant:
    """Bind a Constant to a formula, so that `Parameters.assigned` updates its value. Return the Constant."""
    constant.alfire_formula = formula
    return constant


def formula_of(terminal: Expression) -> Formula | None:
    """Return the formula that a Constant is bound to, or None."""
    return getattr(terminal, "alfire_formula", None)


def parameters_in(value: Any) -> frozenset[str]:
    """Return the names of the parameters, including "t", in a form, expression, dataclass or collection."""
    formulas = filter(None, map(formula_of, terminals(value)))
    return frozenset({"t"} if depends_on_time(value) else ()).union(*(formula.names for formula in formulas))


class Parameters:
    """The current values of a problem's parameters, except for the time, which each stage sets itself.

    Args:
        beta: the weight of the L1 cost.
        data: all parts of the problem that may contain expressions.
        given: the values that override those in the problem file.
    """

    def __init__(self, beta: float, data: Any, given: Mapping[str, float] | None = None) -> None:
        self.beta, self._data, self._given = beta, data, dict(given or {})

    def assigned(self, values: Mapping[str, float]) -> "Parameters":
        """Update, in place, all Constants that depend on the parameters in `values`. Return the new `Parameters`.

        Raises:
            InputError: if a name is unknown, or belongs to a frozen parameter (see `Formula`).
        """
        overrides = {name: value for name, value in values.items() if name != "beta"}
        formulas = {
            leaf: formula for leaf in terminals(self._data if overrides else ()) if (formula := formula_of(leaf))
        }
        changeable = {name for formula in formulas.values() for name in formula.names}
        changeable -= {name for formula in formulas.values() for name in formula.frozen}
        for name in sorted(overrides.keys() - changeable):
            raise InputError(f"{name}: is no parameter of the equation's data alone, so the problem must be read again")
        for constant, formula in formulas.items():
            constant.assign(formula.evaluate(self._given | overrides))
        return Parameters(values.get("beta", self.beta), self._data, self._given | overrides)
