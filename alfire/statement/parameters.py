"""The named values on which a problem's data depend: the time `t`, the price `beta`, and a problem file's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd

from alfire.statement.clock import terminals, varies
from alfire.support.aliases import Expression
from alfire.support.errors import InputError


@dataclass(frozen=True)
class Formula:
    """How a number follows from parameters.

    Attributes:
        names: the parameters that it uses.
        evaluate: returns the number, given new values for any of them.
        frozen: the parameters that also went into something other than a Constant, such as the mesh or a device's
            position. All formulas of one file share this set.
    """

    names: frozenset[str]
    evaluate: Callable[[Mapping[str, float]], float]
    frozen: set[str] = field(default_factory=set)

    def freeze(self) -> None:
        """Note that the number went into something that cannot follow new values of its parameters."""
        self.frozen.update(self.names)


def following_formula(constant: fd.Constant, formula: Formula) -> fd.Constant:
    """Make a Constant follow a formula whenever its parameters get new values, and return it."""
    constant.alfire_formula = formula
    return constant


def formula_of(terminal: Expression) -> Formula | None:
    """Return the formula that a Constant follows, if any."""
    return getattr(terminal, "alfire_formula", None)


def parameters_in(value: Any) -> frozenset[str]:
    """Return the names of the parameters in a form, an expression, or a dataclass or collection of those."""
    formulas = filter(None, map(formula_of, terminals(value)))
    return frozenset({"t"} if varies(value) else ()).union(*(formula.names for formula in formulas))


class Parameters:
    """The present values of a problem's parameters. The time is not among them, since each stage sets its own.

    Args:
        beta: the price of the control's effort.
        data: everything in the problem that may hold expressions.
        given: the values that differ from those in the problem file.
    """

    def __init__(self, beta: float, data: Any, given: Mapping[str, float] | None = None) -> None:
        self.beta, self._data, self._given = beta, data, dict(given or {})

    def assigned(self, values: Mapping[str, float]) -> "Parameters":
        """Give new values to some parameters and to all Constants that follow them. Return the new set of values.

        Raises:
            InputError: if a name is no parameter, or one that went into more than Constants.
        """
        given = {name: value for name, value in values.items() if name != "beta"}
        formulas = {leaf: formula for leaf in terminals(self._data if given else ()) if (formula := formula_of(leaf))}
        changeable = {name for formula in formulas.values() for name in formula.names}
        changeable -= {name for formula in formulas.values() for name in formula.frozen}
        for name in sorted(given.keys() - changeable):
            raise InputError(f"{name}: is no parameter of the equation's data alone, so the problem must be read again")
        for constant, formula in formulas.items():
            constant.assign(formula.evaluate(self._given | given))
        return Parameters(values.get("beta", self.beta), self._data, self._given | given)
