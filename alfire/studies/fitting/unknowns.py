"""The parameters that a fit seeks, and the problem at other values of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.space import Space
from alfire.inputs.expressions import ParametricNumber
from alfire.statement.clock import at_time, terminals
from alfire.statement.equation import at_state
from alfire.statement.parameters import formula_of, parameters_in
from alfire.statement.problem import Problem
from alfire.statement.stage_checks import stated_data
from alfire.studies.fitting.symbolic import _slopes_of_losses, signed_coefficients, switching
from alfire.support.aliases import Expression
from alfire.support.errors import ErrorCollector, InputError, suggestion
from alfire.support.parallel import Array, anywhere
from alfire.support.wording import listed

# A central difference over this share of a parameter has errors of about 1e-10, from truncation and from rounding.
RELATIVE_STEP = 1e-5
# A parameter that may change its sign is taken to be at least this share of its first size, when a step is chosen.
LEAST_SIZE = 1e-2
SAMPLED_TIMES = 5  # a coefficient's sign is tested at so many times, which suffices to find a factor on all of it


class Unknowns:
    """The unknown parameters of a problem. An array of `values` has one for each, in the problem's units.

    Args:
        problem: a problem that was read from a file.
        names: the unknown parameters.
        typical: a typical state, at which the signs of laws are tested.

    Attributes:
        start: the file's values.
        is_positive: the mask of the parameters that must stay above 0, since a coefficient would vanish with them.

    Raises:
        InputError: if a name is no parameter, or one that cannot be fitted.
    """

    def __init__(self, problem: Problem, names: Sequence[str], typical: float) -> None:
        self.names, self._comm = list(names), problem.mesh.comm
        cases = problem.each_case()
        data = [stated_data(each) for each in (problem, *cases)]
        _check_names(problem, self.names, data)
        self.stated = [problem.file_parameters[name] for name in names]
        self.start = np.array([parameter.value for parameter in self.stated])
        formulas = {leaf: formula_of(leaf) for leaf in terminals(data)}
        self._formulas = {leaf: each for leaf, each in formulas.items() if each and each.names & set(names)}
        self._space = Space(problem.mesh)
        self._times = np.linspace(0, problem.time.end, SAMPLED_TIMES) if problem.time else [0.0]
        signed = [pair for case in cases for pair in signed_coefficients(case)]
        self._watch([*signed, *(("a loss", slope) for case in cases for slope in _slopes_of_losses(case))], typical)
        zeroed = self.start * (1 - np.eye(len(names)))
        self.is_positive = (self.start > 0) & [bool(self.lost_sign(values)) for values in zeroed]
        self.assign(self.start)
        self._watch(signed, typical)  # the slope of a loss may well change its sign by other parameters

    def _watch(self, coefficients: list[tuple[str, Expression]], typical: float) -> None:
        """Set the coefficients that `lost_sign` tests, and note where they are positive now."""
        moving = ((label, value) for label, value in coefficients if parameters_in(value) & set(self.names))
        self._coefficients = [(label, at_state(value, fd.Constant(typical))) for label, value in moving]
        self._was_positive = self._positive_nodes()

    def by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, map(float, values)))

    def assign(self, values: Array) -> None:
        """Give the problem's Constants their values for these parameters, or raise an InputError if one has none."""
        given = self.by_name(values)
        try:
            for constant, formula in self._formulas.items():
                constant.assign(formula.evaluate(given))
        except (ArithmeticError, ValueError):
            raise InputError("an expression has no finite value") from None

    def number(self, stated: Any, values: Array) -> Any:
        """Return a strength, a gain or an initial state for these parameters. Any but a plain number stays as it is."""
        if not isinstance(stated, ParametricNumber):
            return stated
        try:
            return ParametricNumber(stated.formula.evaluate(self.by_name(values)), stated.formula)
        except (ArithmeticError, ValueError):
            raise InputError("an expression has no finite value") from None

    def problem_at(self, problem: Problem, values: Array) -> Problem:
        """Return the problem for these parameters. It shares its Constants with `problem`, which so changes too."""

        def with_numbers(case: Problem) -> Problem:
            devices = [
                replace(device, strength=self.number(device.strength, values), gain=self.number(device.gain, values))
                for device in case.devices
            ]
            time = case.time and replace(case.time, initial=self.number(case.time.initial, values))
            return replace(case, devices=devices, time=time)

        self.assign(values)
        return problem.map_cases(with_numbers)

    def sizes(self, values: Array) -> Array:
        """Return the size of each parameter, which is never 0."""
        return np.maximum(np.abs(values), LEAST_SIZE * np.abs(self.start) * ~self.is_positive)

    def slope(self, function: Callable[[Array], Any], values: Array, index: int, step: float = RELATIVE_STEP) -> Array:
        """Return the central difference of a function of the values, in one of them. The Constants follow it."""
        shift, results = step * self.sizes(values) * np.eye(len(values))[index], []
        try:
            for shifted in (values + shift, values - shift):
                self.assign(shifted)
                results.append(np.array(function(shifted), float))
        finally:
            self.assign(values)
        return (results[0] - results[1]) / (2 * shift[index])

    def lost_sign(self, values: Array) -> str:
        """Assign the values, and name a coefficient that is no longer positive where it was. Else return ""."""
        try:
            self.assign(values)
        except InputError as error:
            return str(error)
        for (label, _), before, now in zip(self._coefficients, self._was_positive, self._positive_nodes()):
            if anywhere(self._comm, (before & ~now).ravel()):
                return f"{label} is not positive"
        return ""

    def _positive_nodes(self) -> list[Array]:
        """Return for each coefficient the mask of the times and the vertices at which it is positive and finite."""

        def at(time: float, value: Expression) -> Array:
            with at_time(time), np.errstate(all="ignore"):
                return self._space.interpolate(value)

        sampled = [np.array([at(time, value) for time in self._times]) for _, value in self._coefficients]
        return [(values > 0) & (values < np.inf) for values in sampled]


def _check_names(problem: Problem, names: list[str], data: Any) -> None:
    """Raise an InputError for each name that is no parameter of the problem's file, or cannot be fitted."""
    known, mistakes = problem.file_parameters, ErrorCollector()
    in_edges = parameters_in([node for node in switching(data) if ufl.domain.extract_domains(node)])
    if not names:
        mistakes.add("unknown", "needs the name of at least one parameter")
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or (f"; it has {listed(list(known))}" if known else "; it has none")
            mistakes.add(f"parameters.{name}", f"the file has no such parameter{hint}")
        elif obstacle := known[name].obstacle or "moves the edge of a region" * (name in in_edges):
            mistakes.add(f"parameters.{name}", f"cannot be fitted: it {obstacle}")
    mistakes.raise_any()
