"""Arithmetic expressions, read into UFL from a fixed list of names and operators. Nothing is executed."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import accumulate
from typing import Any

import firedrake as fd
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from alfire.mesh.tags import is_condition
from alfire.statement.clock import TIME, is_number
from alfire.statement.parameters import Formula, following_formula, formula_of
from alfire.support.errors import InputError, suggestion

MAX_LENGTH, MAX_BRACKETS = 20_000, 60
# With the parameters written out: how deep operations may nest, and how many there may be.
MAX_DEPTH, MAX_SIZE = 250, 50_000

# A kernel with more arguments than this is slow to make, so a longer expression has its numbers in its text.
MOST_CONSTANTS, NUMBER = 60, "number"
# For each function: its number of arguments, its version for numbers, and UFL's.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any], Callable[..., Any]]] = {
    **{name: (1, getattr(math, name), getattr(ufl, name)) for name in ("sin", "cos", "tan", "tanh", "exp", "sqrt")},
    "log": (1, math.log, ufl.ln),
    "abs": (1, abs, abs),
    "sign": (1, lambda x: (x > 0) - (x < 0), ufl.sign),
    "atan2": (2, math.atan2, ufl.atan2),
    "min": (2, min, ufl.min_value),
    "max": (2, max, ufl.max_value),
}
ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
CONSTANTS = {"pi": math.pi, "inf": math.inf}
RESERVED = {*FUNCTIONS, *CONSTANTS, "where", "x", "y", "z", "state"}


class Computed(float):
    """A number that was computed from parameters, with the `formula` that computes it again."""

    formula: Formula

    def __new__(cls, value: float, formula: Formula) -> "Computed":
        number = super().__new__(cls, value)
        number.formula = formula
        return number


class Scope:
    """The names that expressions may use. An expression without coordinates becomes a plain number.

    Args:
        coordinates: the values of `x`, `y` and `z`.
        in_time: whether `t` is the time.
        frozen: it collects the parameters that go into anything but a Constant, and so cannot get a new value.
    """

    def __init__(self, coordinates: list[Any], *, in_time: bool = False, frozen: set[str] | None = None) -> None:
        self.frozen = set() if frozen is None else frozen
        self.values: dict[str, Any] = CONSTANTS | dict(zip("xyz", coordinates)) | ({"t": TIME} if in_time else {})
        self.reserved = RESERVED | set(self.values)
        self.extents: dict[str, tuple[int, int]] = {}

    def define(self, name: str, source: Any) -> None:
        if name in self.reserved or not name.isidentifier():
            raise InputError(
                "this name is taken" if name in self.reserved else "a name has only letters, digits and underscores"
            )
        try:
            tree = self._parse(source)
            value, self.extents[name] = self._evaluate(tree, self.values), self._extent(tree)
            self.values[name] = self._parameter(name, value) if isinstance(value, float) else value
        finally:
            self.values.setdefault(name, 1.0)  # so that one mistake is not reported again at each use

    def _parameter(self, name: str, value: float) -> Computed:
        """Return a parameter's number, whose formula takes a new value for it, or for those that it follows from."""
        names = value.formula.names if isinstance(value, Computed) else frozenset[str]()
        return Computed(value, Formula(names | {name}, lambda new: new.get(name, _recomputed(value, new)), self.frozen))

    def scalar(self, source: Any, *, follows: bool = False, **more: Any) -> Any:
        """Return an expression's value: a float, or UFL. One that UFL has simplified, such as `0 * x`, is a float.

        If it `follows` its parameters, a number that was computed from them is returned as a Constant.
        """
        value = _as_number(self._evaluate(self._parse(source), self.values | more))
        if isinstance(value, Computed):
            return _as_ufl(value) if follows else _frozen(value)
        return float(value) if isinstance(value, ufl.classes.Zero | ufl.classes.ScalarValue) else value

    def number(self, source: Any) -> float:
        value = self.scalar(source)
        if not isinstance(value, float):
            raise InputError(f"must not depend on {'t' if is_number(value) else 'the coordinates'}")
        return value

    def condition(self, source: Any) -> Any:
        value = self._evaluate(self._parse(source), self.values)
        if not is_condition(value):
            raise InputError(f"{source!r} is not a condition on the coordinates, such as 'x < 0.5'")
        return value

    def _parse(self, source: Any) -> ast.expr:
        if isinstance(source, int | float) and not isinstance(source, bool):
            return ast.Constant(source)
        if not isinstance(source, str):
            raise InputError(f"must be a number or an expression in quotes, not {source!r:.60}")
        if len(source) > MAX_LENGTH:
            raise InputError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
        if max(accumulate((c == "(") - (c == ")") for c in source), default=0) > MAX_BRACKETS:
            raise InputError(f"the expression nests brackets deeper than the limit of {MAX_BRACKETS}")
        try:
            if "#" in source:
                raise SyntaxError("'#' has no meaning here")
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(source.replace("^", "**").replace("\u2212", "-").split()), mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise InputError(f"cannot read the expression {source!r:.80}: {getattr(error, 'msg', error)}") from None
        except (RecursionError, MemoryError):
            raise InputError(f"the expression nests operations deeper than the limit of {MAX_DEPTH}") from None
        depth, size = self._extent(tree)
        if depth > MAX_DEPTH:
            raise InputError(f"the expression nests operations deeper than the limit of {MAX_DEPTH}")
        if size > MAX_SIZE:
            raise InputError(
                f"with its parameters written out, the expression exceeds the limit of {MAX_SIZE} operations"
            )
        return tree

    def _extent(self, tree: ast.AST) -> tuple[int, int]:
        depth, size, stack = 0, 0, [(tree, 0)]
        while stack:
            node, level = stack.pop()
            own = self.extents.get(node.id, (1, 1)) if isinstance(node, ast.Name) else (1, 1)
            depth, size = max(depth, level + own[0]), size + own[1]
            children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
            stack += [(child, level + max(1, len(children) - 2)) for child in children]
        return depth, size

    def _evaluate(self, tree: ast.expr, names: dict[str, Any]) -> Any:
        try:
            return _with_few_constants(_value(tree, names))
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise InputError(f"has no finite value: {error.args[-1] if error.args else error}") from None


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return _apply(float, float, value * 1.0)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Name(id=name):
            why = {"state": ": only the nonlinearity, the diffusion, `neumann` and `robin` may use it"}
            why |= {"t": ": it is the time only with a [time] table"} | dict.fromkeys(
                "xyz", ": there is no such coordinate here"
            )
            raise InputError(f"unknown name '{name}'{why.get(name) or suggestion(name, names)}")
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            value = _as_number(_value(operand, names))
            return _apply(operator.neg, operator.neg, value) if isinstance(sign, ast.USub) else value
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return _logic(operator.not_, ufl.Not, _value(operand, names))
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _apply(math.pow, _power, _value(left, names), _value(right, names))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in ARITHMETIC:
            return _apply(ARITHMETIC[type(op)], ARITHMETIC[type(op)], _value(left, names), _value(right, names))
        case ast.BoolOp(op=op, values=parts):
            pair = (operator.and_, ufl.And) if isinstance(op, ast.And) else (operator.or_, ufl.Or)
            return reduce(lambda a, b: _logic(*pair, a, b), [_value(part, names) for part in parts])
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in COMPARISONS for op in ops):
            sides, kinds = [_value(side, names) for side in [left, *rest]], [COMPARISONS[type(op)] for op in ops]
            tests = [
                _apply(getattr(operator, kind), getattr(ufl, kind), a, b) for kind, a, b in zip(kinds, sides, sides[1:])
            ]
            return reduce(lambda a, b: _logic(operator.and_, ufl.And, a, b), tests)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name != "where" and name not in FUNCTIONS:
                raise InputError(f"unknown function '{name}'{suggestion(name, [*FUNCTIONS, 'where'])}")
            return _call(name, [_value(argument, names) for argument in arguments])
    hint = " (write decimals with a point)" if isinstance(node, ast.Tuple) else ""
    raise InputError(f"{ast.unparse(node)!r:.60} is not allowed in an expression{hint}")


def _call(name: str, arguments: list[Any]) -> Any:
    count = 3 if name == "where" else FUNCTIONS[name][0]
    if name in ("min", "max") and len(arguments) > 2:
        return reduce(lambda a, b: _call(name, [a, b]), arguments)
    if len(arguments) != count:
        raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
    if name != "where":
        return _apply(*FUNCTIONS[name][1:], *arguments)
    test, yes, no = arguments[0], _as_number(arguments[1]), _as_number(arguments[2])
    return _logic(
        lambda holds: yes if holds else no, lambda holds: ufl.conditional(holds, _as_ufl(yes), _as_ufl(no)), test
    )


def _apply(on_numbers: Callable[..., Any], on_fields: Callable[..., Any], *arguments: Any) -> Any:
    values = [_as_number(argument) for argument in arguments]
    if not all(isinstance(value, float) for value in values):
        return on_fields(*map(_as_ufl, values))
    result = on_numbers(*values)
    if math.isnan(result):
        raise ValueError("it is NaN")
    if not (formulas := [value.formula for value in values if isinstance(value, Computed)]):
        return result if isinstance(result, bool) else float(result)
    names = frozenset[str]().union(*(formula.names for formula in formulas))
    formula = Formula(names, lambda new: on_numbers(*(_recomputed(value, new) for value in values)), formulas[0].frozen)
    if isinstance(result, bool):  # it will choose between two expressions
        formula.freeze()
    return result if isinstance(result, bool) else Computed(result, formula)


def _recomputed(value: float, new: Mapping[str, float]) -> float:
    """Return a number for some `new` values of the parameters."""
    return value.formula.evaluate(new) if isinstance(value, Computed) else value


def _frozen(value: Any) -> float:
    """Return a number or a Constant as a plain float, which no longer follows its parameters."""
    if formula := value.formula if isinstance(value, Computed) else formula_of(value):
        formula.freeze()
    return float(value)


def _logic(on_truths: Callable[..., Any], on_conditions: Callable[..., Any], *arguments: Any) -> Any:
    if not all(isinstance(argument, bool) or is_condition(argument) for argument in arguments):
        raise InputError("'and', 'or', 'not' and the first argument of 'where' need comparisons, such as 'x < 0.5'")
    if all(isinstance(argument, bool) for argument in arguments):
        return on_truths(*arguments)
    return on_conditions(*(ufl.gt(fd.Constant(float(a)), 0.5) if isinstance(a, bool) else a for a in arguments))


def _power(base: Any, exponent: Any) -> Any:
    """A whole exponent stays whole, so that a negative base has a power and a derivative."""
    if isinstance(exponent, fd.Constant) and exponent.name == NUMBER:
        number = _frozen(exponent)
        exponent = int(number) if number.is_integer() and abs(number) < 1000 else exponent
    return base**exponent


def _as_number(value: Any) -> Any:
    """A comparison counts as 1 or 0."""
    return (
        ufl.conditional(value, 1.0, 0.0) if is_condition(value) else float(value) if isinstance(value, bool) else value
    )


def _as_ufl(value: Any) -> Any:
    """A number is an argument of the kernels, so that editing it compiles nothing. Only 0 stays, and drops its term."""
    if not isinstance(value, float):
        return value
    if not value:
        return _frozen(value)
    constant = fd.Constant(float(value), name=NUMBER)
    return following_formula(constant, value.formula) if isinstance(value, Computed) else constant


def _with_few_constants(value: Any) -> Any:
    """Infinity stays a Constant, since a kernel's source code has no word for it."""
    terminals = traverse_unique_terminals(value) if isinstance(value, ufl.core.expr.Expr) else ()
    numbers = [t for t in terminals if isinstance(t, fd.Constant) and t.name == NUMBER and math.isfinite(float(t))]
    return ufl.replace(value, {t: _frozen(t) for t in numbers}) if len(numbers) > MOST_CONSTANTS else value
