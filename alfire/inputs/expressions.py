"""Translate arithmetic expressions into UFL, allowing only listed names and operators. Nothing is executed."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import firedrake as fd
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from alfire.inputs.syntax import MAX_DEPTH, TOO_DEEP, parse
from alfire.mesh.tags import is_condition
from alfire.statement.clock import TIME, is_number
from alfire.statement.parameters import Formula, bind_to_formula, formula_of
from alfire.support.errors import InputError, suggestion

MAX_SIZE = 50_000  # the most operations of an expression, after its parameters are substituted

# A kernel with more arguments than this is slow to generate, so an expression with more Constants gets literals.
MAX_CONSTANTS = 60
CONSTANT_NAME = "number"  # the name of every Constant that stands for a number in an expression
MAX_INTEGER_EXPONENT = 1000  # an integer exponent of at least this magnitude stays a Constant
STATE_USERS = "only the diffusion, the capacity, the nonlinearity and a boundary's flux or coefficients may use `state`"


def _asinh(x: Any) -> Any:
    """Return the inverse of sinh, which UFL lacks. Each sign has the form in which nothing cancels."""
    root = ufl.sqrt(x * x + 1)
    return ufl.conditional(ufl.lt(x, 0), -ufl.ln(root - x), ufl.ln(root + x))


# For each function: its number of arguments, its implementation for floats, and its implementation for UFL.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any], Callable[..., Any]]] = {
    **{name: (1, getattr(math, name), getattr(ufl, name)) for name in ("sin", "cos", "tan", "tanh", "exp", "sqrt")},
    **{name: (1, getattr(math, name), getattr(ufl, name)) for name in ("sinh", "cosh")},
    "erf": (1, math.erf, lambda x: ufl.erf(x / 2 + x / 2)),  # UFL fails on a lone Constant, which it takes for a number
    "asinh": (1, math.asinh, _asinh),
    "log10": (1, math.log10, lambda x: ufl.ln(x) / math.log(10)),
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
# Released files may have parameters with the names of the later functions. A call cannot be mistaken for one.
RESERVED = {*FUNCTIONS, *CONSTANTS, "where", "x", "y", "z", "state"} - {"sinh", "cosh", "erf", "asinh", "log10"}


class ParametricNumber(float):
    """A float that was computed from parameters, with the `formula` that recomputes it for new values of them."""

    formula: Formula

    def __new__(cls, value: float, formula: Formula) -> "ParametricNumber":
        number = super().__new__(cls, value)
        number.formula = formula
        return number


class Scope:
    """The names that expressions may use, and the evaluator of expressions. A constant expression gives a float.

    Args:
        coordinates: the values of `x`, `y` and `z`.
        in_time: whether `t` is defined as the time.
        frozen: a set that collects the parameters that are used other than through a Constant, and so cannot be given a
            new value later.
    """

    def __init__(self, coordinates: list[Any], *, in_time: bool = False, frozen: set[str] | None = None) -> None:
        self.frozen = set() if frozen is None else frozen
        self.values: dict[str, Any] = CONSTANTS | dict(zip("xyz", coordinates)) | ({"t": TIME} if in_time else {})
        self.reserved = RESERVED | set(self.values)
        self.depths_and_sizes: dict[str, tuple[int, int]] = {}

    def define(self, name: str, source: Any) -> None:
        """Define the parameter `name` as the value of the expression `source`."""
        if name in self.reserved or not name.isidentifier():
            raise InputError(
                "this name is taken" if name in self.reserved else "a name has only letters, digits and underscores"
            )
        try:
            tree = self._parse(source)
            value, self.depths_and_sizes[name] = self._evaluate(tree, self.values), self._depth_and_size(tree)
            self.values[name] = self._parameter(name, value) if isinstance(value, float) else value
        finally:
            self.values.setdefault(name, 1.0)  # so that one mistake is not reported again at each use

    def _parameter(self, name: str, value: float) -> ParametricNumber:
        """Return a parameter's value, with a formula that accepts a new value for it or for its dependencies."""
        names = value.formula.names if isinstance(value, ParametricNumber) else frozenset[str]()
        return ParametricNumber(
            value, Formula(names | {name}, lambda new: new.get(name, _recomputed(value, new)), self.frozen)
        )

    def scalar(self, source: Any, *, follows: bool = False, **extra_names: Any) -> Any:
        """Evaluate an expression to a float or to UFL. One that UFL simplifies, such as `0 * x`, gives a float.

        Args:
            source: a number, or the text of an expression.
            follows: return a number that depends on parameters as a Constant, which is updated when they change.
                Otherwise those parameters are frozen.
            extra_names: further names that the expression may use, such as `state`.
        """
        value = _as_number(self._evaluate(self._parse(source), self.values | extra_names))
        if isinstance(value, ParametricNumber):
            return _as_ufl(value) if follows else _freeze(value)
        return float(value) if isinstance(value, ufl.classes.Zero | ufl.classes.ScalarValue) else value

    def number(self, source: Any) -> float:
        """Evaluate an expression that must not depend on the coordinates or the time."""
        value = self.scalar(source)
        if not isinstance(value, float):
            raise InputError(f"must not depend on {'t' if is_number(value) else 'the coordinates'}")
        return value

    def condition(self, source: Any) -> Any:
        """Evaluate an expression that must be a UFL condition, such as `x < 0.5`."""
        value = self._evaluate(self._parse(source), self.values)
        if not is_condition(value):
            raise InputError(f"{source!r} is not a condition on the coordinates, such as 'x < 0.5'")
        return value

    def _parse(self, source: Any) -> ast.expr:
        """Return the syntax tree of a number or an expression, after checking the limits on its size."""
        tree = parse(source)
        depth, size = self._depth_and_size(tree)
        if depth > MAX_DEPTH:
            raise InputError(TOO_DEEP)
        if size > MAX_SIZE:
            raise InputError(
                f"with its parameters written out, the expression exceeds the limit of {MAX_SIZE} operations"
            )
        return tree

    def _depth_and_size(self, tree: ast.AST) -> tuple[int, int]:
        """Return the depth and the number of nodes that a syntax tree has after its parameters are substituted."""
        depth, size, stack = 0, 0, [(tree, 0)]
        while stack:
            node, level = stack.pop()
            node_depth, node_size = self.depths_and_sizes.get(node.id, (1, 1)) if isinstance(node, ast.Name) else (1, 1)
            depth, size = max(depth, level + node_depth), size + node_size
            children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
            stack += [(child, level + max(1, len(children) - 2)) for child in children]
        return depth, size

    def _evaluate(self, tree: ast.expr, names: dict[str, Any]) -> Any:
        """Evaluate a syntax tree, and raise an arithmetic failure as an InputError."""
        try:
            return _inline_excess_constants(_evaluate_node(tree, names))
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise InputError(f"has no finite value: {error.args[-1] if error.args else error}") from None


def _evaluate_node(node: ast.expr, names: dict[str, Any]) -> Any:
    """Evaluate a syntax tree recursively to a float, a bool or UFL. Reject all syntax that is not listed here."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return _apply(float, float, value * 1.0)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Name(id=name):
            hints = {"state": f": {STATE_USERS}"}
            hints |= {"t": ": it is the time only with a [time] table"} | dict.fromkeys(
                "xyz", ": there is no such coordinate here"
            )
            raise InputError(f"unknown name '{name}'{hints.get(name) or suggestion(name, names)}")
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            value = _as_number(_evaluate_node(operand, names))
            return _apply(operator.neg, operator.neg, value) if isinstance(sign, ast.USub) else value
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return _apply_logical(operator.not_, ufl.Not, _evaluate_node(operand, names))
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _apply(math.pow, _power, _evaluate_node(left, names), _evaluate_node(right, names))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in ARITHMETIC:
            return _apply(
                ARITHMETIC[type(op)], ARITHMETIC[type(op)], _evaluate_node(left, names), _evaluate_node(right, names)
            )
        case ast.BoolOp(op=op, values=parts):
            pair = (operator.and_, ufl.And) if isinstance(op, ast.And) else (operator.or_, ufl.Or)
            return reduce(lambda a, b: _apply_logical(*pair, a, b), [_evaluate_node(part, names) for part in parts])
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in COMPARISONS for op in ops):
            sides, kinds = (
                [_evaluate_node(side, names) for side in [left, *rest]],
                [COMPARISONS[type(op)] for op in ops],
            )
            tests = [
                _apply(getattr(operator, kind), getattr(ufl, kind), a, b) for kind, a, b in zip(kinds, sides, sides[1:])
            ]
            return reduce(lambda a, b: _apply_logical(operator.and_, ufl.And, a, b), tests)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name != "where" and name not in FUNCTIONS:
                raise InputError(f"unknown function '{name}'{suggestion(name, [*FUNCTIONS, 'where'])}")
            return _call(name, [_evaluate_node(argument, names) for argument in arguments])
        case ast.Subscript(slice=ast.Constant(value=str() as unit)):
            raise InputError(
                f'[{unit:.40}] is a unit, which needs the file\'s `physics`, such as "heat", or its [units]'
            )
    hint = " (write decimals with a point)" if isinstance(node, ast.Tuple) else ""
    raise InputError(f"{ast.unparse(node)!r:.60} is not allowed in an expression{hint}")


def _call(name: str, arguments: list[Any]) -> Any:
    """Apply `where` or one of `FUNCTIONS`. `min` and `max` also take more than two arguments."""
    count = 3 if name == "where" else FUNCTIONS[name][0]
    if name in ("min", "max") and len(arguments) > 2:
        return reduce(lambda a, b: _call(name, [a, b]), arguments)
    if len(arguments) != count:
        raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
    if name != "where":
        return _apply(*FUNCTIONS[name][1:], *arguments)
    condition, if_true, if_false = arguments[0], _as_number(arguments[1]), _as_number(arguments[2])
    return _apply_logical(
        lambda holds: if_true if holds else if_false,
        lambda holds: ufl.conditional(holds, _as_ufl(if_true), _as_ufl(if_false)),
        condition,
    )


def _apply(on_numbers: Callable[..., Any], on_fields: Callable[..., Any], *arguments: Any) -> Any:
    """Apply `on_numbers` if all arguments are numbers, recording which parameters they use, or else `on_fields`."""
    values = [_as_number(argument) for argument in arguments]
    if not all(isinstance(value, float) for value in values):
        return on_fields(*map(_as_ufl, values))
    result = on_numbers(*values)
    if math.isnan(result):
        raise ValueError("it is NaN")
    if not (formulas := [value.formula for value in values if isinstance(value, ParametricNumber)]):
        return result if isinstance(result, bool) else float(result)
    names = frozenset[str]().union(*(formula.names for formula in formulas))
    formula = Formula(names, lambda new: on_numbers(*(_recomputed(value, new) for value in values)), formulas[0].frozen)
    if isinstance(result, bool):  # it selects a branch now, which new parameter values could not change
        formula.freeze()
    return result if isinstance(result, bool) else ParametricNumber(result, formula)


def _recomputed(value: float, new_values: Mapping[str, float]) -> float:
    """Return what `value` becomes when the parameters take `new_values`."""
    return value.formula.evaluate(new_values) if isinstance(value, ParametricNumber) else value


def _freeze(value: Any) -> float:
    """Return a number or a Constant as a plain float, and mark the parameters that it uses as frozen."""
    if formula := value.formula if isinstance(value, ParametricNumber) else formula_of(value):
        formula.freeze()
    return float(value)


def _apply_logical(on_bools: Callable[..., Any], on_conditions: Callable[..., Any], *arguments: Any) -> Any:
    """Apply `on_bools` if all arguments are bools, or else `on_conditions` to them as UFL conditions."""
    if not all(isinstance(argument, bool) or is_condition(argument) for argument in arguments):
        raise InputError("'and', 'or', 'not' and the first argument of 'where' need comparisons, such as 'x < 0.5'")
    if all(isinstance(argument, bool) for argument in arguments):
        return on_bools(*arguments)
    return on_conditions(*(ufl.gt(fd.Constant(float(a)), 0.5) if isinstance(a, bool) else a for a in arguments))


def _power(base: Any, exponent: Any) -> Any:
    """Return `base**exponent`. An integer exponent becomes an int, so a negative base has a power and a derivative.

    An exponent that is a number freezes the parameters that it uses, whether or not it is an integer.
    """
    if isinstance(exponent, fd.Constant) and exponent.name == CONSTANT_NAME:
        number = _freeze(exponent)
        exponent = int(number) if number.is_integer() and abs(number) < MAX_INTEGER_EXPONENT else exponent
    return base**exponent


def _as_number(value: Any) -> Any:
    """Convert a bool or a UFL condition to 1 or 0. Return any other value unchanged."""
    return (
        ufl.conditional(value, 1.0, 0.0) if is_condition(value) else float(value) if isinstance(value, bool) else value
    )


def _as_ufl(value: Any) -> Any:
    """Wrap a float in a Constant, a kernel argument, so that editing the number needs no recompilation.

    Zero stays a literal, so that UFL drops its term.
    """
    if not isinstance(value, float):
        return value
    if not value:
        return _freeze(value)
    constant = fd.Constant(float(value), name=CONSTANT_NAME)
    return bind_to_formula(constant, value.formula) if isinstance(value, ParametricNumber) else constant


def _inline_excess_constants(value: Any) -> Any:
    """Replace an expression's Constants by literals if there are more than `MAX_CONSTANTS`.

    Infinity stays a Constant, since the generated kernel code has no literal for it.
    """
    terminals = traverse_unique_terminals(value) if isinstance(value, ufl.core.expr.Expr) else ()
    numbers = [
        t for t in terminals if isinstance(t, fd.Constant) and t.name == CONSTANT_NAME and math.isfinite(float(t))
    ]
    return ufl.replace(value, {t: _freeze(t) for t in numbers}) if len(numbers) > MAX_CONSTANTS else value
