"""Rewrite an expression that has units in brackets, such as `2[in] + gap`, as one of plain numbers.

A part of the expression without a bracket keeps its plain meaning. In a sum or a comparison it has the problem's unit
for its neighbour's dimension. As a factor it is a pure number, but for the units of `x`, `y`, `z`, `t` and `state`.

A temperature is either a *reading* on the state's scale, or a multiple of the kelvin. The latter is a difference when
it is added to a reading, and an absolute temperature when a reading is wanted or compared with it.
"""

import ast
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from alfire.inputs.syntax import parse
from alfire.statement.dimensions import LENGTH, READING, TIME, Dimension
from alfire.statement.units import Units
from alfire.support.errors import InputError
from alfire.support.unit_names import (
    Unit,
    converted,
    described,
    difference_unit,
    has_offset,
    is_difference,
    parse_unit,
    registry,
    same_dimension,
    spelling_hint,
    symbol,
)

DIGITS = 15  # a converted number is rounded to this many digits, so that 0.1 m is exactly 100 mm
PLAIN_FACTORS = "; beside a number with a unit, a plain factor is a pure number"
NO_READING = (
    "has a difference of temperatures where a temperature itself is needed. Write the temperature first, and what is "
    "added or subtracted in K, delta_degC or delta_degF, as in 68[degF] - 9[delta_degF]"
)
SLIGHT_KELVINS = 100  # beside a plain temperature in °C or °F, a smaller number of kelvins is no absolute temperature


@dataclass(frozen=True)
class Operand:
    """A part of an expression, rewritten in plain numbers.

    Attributes:
        tree: its syntax tree.
        unit: the unit of that tree's value, as a difference. None for a plain number.
        is_stated: whether it has a unit in brackets, itself or through a parameter.
        is_reading: whether it is a temperature on the state's scale.
        own_zero: for a reading that was written on another scale, the value that the zero of that scale has.
        is_bare: whether it is a lone number or name, or a sum with one. Only that can be the level from which a
            temperature varies.
        is_difference: whether it is surely a difference: by its unit, as delta_degF, or as one reading less another.
        is_slight: whether it is a number of kelvins below `SLIGHT_KELVINS`, while the state's scale has an offset.
        is_scaled: whether it is a plain number times a variable, as in `0.001 * state`.
        needs_zero: whether it has a power of a reading, or a quotient by one, whose value depends on the scale's zero.
    """

    tree: ast.expr
    unit: Unit | None = None
    _: KW_ONLY
    is_stated: bool = False
    is_reading: bool = False
    own_zero: float = 0.0
    is_bare: bool = False
    is_difference: bool = False
    is_slight: bool = False
    is_scaled: bool = False
    needs_zero: bool = False


class Converter:
    """Rewrites the expressions of one problem file.

    Attributes:
        units: the file's units.
        names: the variables, and the parameters that have a unit.
    """

    def __init__(self, units: Units, *, in_time: bool) -> None:
        self.units, state = units, units.unit(READING)
        self._kelvin = parse_unit("K")
        self._scale = state if state is not None and same_dimension(state, self._kelvin) else self._kelvin
        self._wanted: Unit | None = None
        self._dimension: Dimension | None = None
        variables = dict.fromkeys("xyz", LENGTH) | {"state": READING.difference} | ({"t": TIME} if in_time else {})
        self.names = {
            name: Operand(ast.Name(name), units.unit(dimension), is_bare=True) for name, dimension in variables.items()
        }
        self.names["state"] = replace(self.names["state"], is_reading=self._scale is state)

    def plain(
        self, source: Any, wanted: Unit | None, *, is_reading: bool = False, dimension: Dimension | None = None
    ) -> Any:
        """Return an expression in plain numbers of the `wanted` unit. One without units is returned as it is.

        If no unit is `wanted`, the problem's own for the expression's dimension is taken. `is_reading` says that the
        value is one of the state itself. With the key's `dimension`, an error may advise `includes_thickness`.
        """
        self._wanted, self._dimension = wanted and difference_unit(wanted), dimension
        term = self._operand(parse(source), is_reading)
        return ast.unparse(self._in_unit(term, self._wanted, is_reading).tree) if term.is_stated else source

    def has_unit(self, source: Any) -> bool:
        """Return whether an expression has a unit in brackets, itself or through a parameter."""
        return self._operand(parse(source), False).is_stated

    def define(self, name: str, source: Any) -> Any:
        """Return a parameter's expression in plain numbers, and remember its unit."""
        self._wanted = None
        term = self._operand(parse(source), False)
        if term.is_stated and not term.is_reading:
            term = self._in_unit(term, None, False)
        self.names[name] = replace(term, tree=ast.Name(name), is_bare=True)
        return ast.unparse(term.tree) if term.is_stated else source

    def unit_of(self, name: str) -> Unit | None:
        """Return the unit of a parameter's plain value, or None if it was stated without one."""
        term = self.names.get(name)
        return None if term is None or not term.is_stated else self._scale if term.is_reading else term.unit

    def declare(self, name: str, unit: Unit) -> Unit:
        """Remember that a parameter is measured data in `unit`. Return the unit to which those are to be converted."""
        wanted = self.units.of_readings(unit)
        is_reading = wanted == self._scale
        self.names[name] = Operand(
            ast.Name(name), difference_unit(wanted), is_stated=True, is_reading=is_reading, is_bare=True
        )
        return wanted

    def redefined(self, name: str, source: Any) -> Any:
        """Return another expression for a parameter, in plain numbers of the unit that the parameter has."""
        usual, self._wanted = self.names.get(name, Operand(ast.Name(name))), None
        term = self._operand(parse(source), usual.is_reading)
        if usual.is_stated and self._is_temperature(usual) and not usual.is_reading and term.is_reading:
            return ast.unparse(_shifted(term.tree, -self._absolute_zero))
        is_unclear = self._is_temperature(term if term.is_stated else usual) and usual.is_stated != term.is_stated
        if is_unclear and self._absolute_zero and not (usual.is_reading or term.is_reading):
            raise InputError("may be a temperature or a difference; give it and its usual value each a unit")
        unit = (term if term.is_stated else usual).unit
        if usual.is_stated != term.is_stated and unit and not unit.dimensionless and not self.units.is_coherent:
            raise InputError("may be meant in more than one of the [units]; give it and its usual value each a unit")
        is_reading = usual.is_reading or (term.is_reading and not usual.is_stated)
        return self.plain(source, usual.unit if usual.is_stated else None, is_reading=is_reading)

    @property
    def scale(self) -> Unit:
        """The unit of a temperature that is a reading."""
        return self._scale

    @property
    def _absolute_zero(self) -> float:
        return converted(0.0, self._kelvin, self._scale)

    def _is_temperature(self, term: Operand) -> bool:
        return term.unit is not None and same_dimension(term.unit, self._kelvin)

    def _operand(self, node: ast.expr, wants_reading: bool) -> Operand:
        """Rewrite a syntax tree. What is not valid is passed on as it is, for the evaluator to refuse."""
        match node:
            case ast.Name(id=name) if name in self.names:
                return self.names[name]
            case ast.Subscript(value=value, slice=ast.Constant(value=str() as unit)):
                return self._with_unit(value, unit)
            case ast.UnaryOp(
                op=ast.USub(), operand=ast.Subscript(value=value, slice=ast.Constant(value=str() as unit))
            ):
                return self._with_unit(ast.UnaryOp(ast.USub(), value), unit)  # -5[degC] is five degrees of frost
            case ast.UnaryOp(op=op, operand=operand):
                term = self._operand(operand, False)
                return replace(term, tree=ast.UnaryOp(op, term.tree), own_zero=-term.own_zero)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
                return self._sum(self._operand(left, wants_reading), op, self._operand(right, False), wants_reading)
            case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as op, right=right):
                return self._product(self._operand(left, False), op, self._operand(right, False))
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return self._power(self._operand(left, False), self._pure(self._operand(right, False), "an exponent"))
            case ast.BoolOp(op=op, values=values):
                terms = [self._operand(value, False) for value in values]
                return _pure_result(ast.BoolOp(op, [term.tree for term in terms]), terms)
            case ast.Compare(left=left, ops=ops, comparators=others):
                first, *rest = terms = self._alike([self._operand(side, True) for side in (left, *others)], False)
                return _pure_result(ast.Compare(first.tree, ops, [term.tree for term in rest]), terms)
            case ast.Call(func=ast.Name(id=name), args=[_, *_] as arguments, keywords=[]):
                return self._call(name, arguments, wants_reading)
        return Operand(node, is_bare=True)

    def _with_unit(self, node: ast.expr, text: str) -> Operand:
        term, unit = self._operand(node, False), parse_unit(text)
        if term.is_stated:
            raise InputError(f"[{text}] follows something that has a unit already")
        if not has_offset(unit):
            kelvins = _number(term.tree) if unit == self._kelvin and self._absolute_zero else None
            is_slight = kelvins is not None and kelvins < SLIGHT_KELVINS
            return Operand(
                term.tree, unit, is_stated=True, is_bare=True, is_difference=is_difference(unit), is_slight=is_slight
            )
        degree, zero = difference_unit(self._scale), converted(0.0, unit, self._scale)
        tree = _shifted(_scaled(term.tree, converted(1.0, difference_unit(unit), degree)), zero)
        return Operand(tree, degree, is_stated=True, is_reading=True, own_zero=zero, is_bare=True)

    def _in_unit(self, term: Operand, unit: Unit | None, is_reading: bool) -> Operand:
        """Return a term in `unit`, by default the problem's own, and as a reading or else as a difference."""
        if term.unit is None and not term.is_stated:
            return replace(term, unit=unit, is_reading=is_reading)
        self._refuse_offset(term.needs_zero)
        has = registry().dimensionless if term.unit is None else term.unit
        unit = self.units.coherent(has) if unit is None else unit
        if not same_dimension(has, unit):
            hint = spelling_hint(has, unit) or (
                PLAIN_FACTORS * isinstance(term.tree, ast.BinOp) + self._thickness_hint(has, unit)
            )
            raise InputError(f"has {described(has)}, but needs {described(unit)}{hint}")
        tree = _scaled(term.tree, converted(1.0, has, unit))
        if is_reading and term.is_stated and not term.is_reading and self._is_temperature(term):
            if term.is_difference:
                raise InputError(NO_READING)
            tree = _shifted(tree, self._absolute_zero)
        tree = _shifted(tree, -term.own_zero * (not is_reading))
        return replace(term, tree=tree, unit=unit, is_reading=is_reading, own_zero=term.own_zero * is_reading)

    def _thickness_hint(self, has: Unit, needed: Unit) -> str:
        """Return advice if the key's dimension would be right with the other choice of `includes_thickness`, or ""."""
        is_lacking = bool(self.units.lacking_dimensions)
        other = replace(self.units, includes_thickness=is_lacking).unit(self._dimension)
        if needed != self._wanted or other is None or not same_dimension(has, other):
            return ""
        included, value = ("", "true") if is_lacking else (" not", "false")
        return f"; if the data do{included} include the body's thickness, set units.includes_thickness = {value}"

    def _common_unit(self, terms: Sequence[Operand]) -> Unit | None:
        """Return the unit in which some terms are added or compared, or None if they are all pure or plain."""
        units = [term.unit for term in sorted(terms, key=lambda term: term.is_stated) if term.unit is not None]
        for other in (other for other in units if not same_dimension(other, units[0])):
            raise InputError(f"adds or compares {described(units[0])}, and {described(other)}")
        if not units or any(term.unit is not None and not term.is_stated for term in terms):
            return units[0] if units else None
        is_wanted = self._wanted is not None and same_dimension(self._wanted, units[0])
        return self._wanted if is_wanted else self.units.coherent(units[0])

    def _alike(self, terms: list[Operand], wants_reading: bool) -> list[Operand]:
        """Return the sides of a comparison, or the branches of a choice, in one unit."""
        if not any(term.is_stated for term in terms):
            return terms
        terms = [_as_addend(term) for term in terms]
        wants_reading = wants_reading and not any(term.is_difference for term in terms)
        unit, is_reading = self._common_unit(terms), wants_reading or any(term.is_reading for term in terms)
        return terms if unit is None else [self._in_unit(term, unit, is_reading) for term in terms]

    def _sum(self, left: Operand, op: ast.operator, right: Operand, wants_reading: bool) -> Operand:
        is_bare = left.is_bare or right.is_bare
        if not (left.is_stated or right.is_stated):
            is_pure = (left.unit is None and right.is_scaled) or (right.unit is None and left.is_scaled)
            unit = None if is_pure else left.unit if left.unit is not None else right.unit
            needs_zero = (left.needs_zero or right.needs_zero) and not is_pure
            return Operand(ast.BinOp(left.tree, op, right.tree), unit, is_bare=is_bare, needs_zero=needs_zero)
        left, right = _as_addend(left), _as_addend(right)
        unit, subtracts = self._common_unit([left, right]), isinstance(op, ast.Sub)
        if unit is None:
            return _pure_result(ast.BinOp(left.tree, op, right.tree), [left, right])
        readings = self._readings_in_sum(left, right, subtracts, wants_reading)
        trees = [self._in_unit(term, unit, is_reading).tree for term, is_reading in zip((left, right), readings)]
        is_reading = any(readings) and not (all(readings) and subtracts)
        return Operand(
            ast.BinOp(trees[0], op, trees[1]),
            unit,
            is_stated=True,
            is_reading=is_reading,
            is_bare=is_bare,
            is_difference=not is_reading and _gives_difference(left, right, readings),
        )

    def _readings_in_sum(
        self, left: Operand, right: Operand, subtracts: bool, wants_reading: bool
    ) -> tuple[bool, bool]:
        """Return whether each side of a sum or a difference is to be taken as a reading."""
        if not (self._is_temperature(left) or self._is_temperature(right)):
            return False, False
        if not subtracts and right.is_reading and (left.is_reading or (left.is_bare and not left.is_stated)):
            self._refuse_foreign_reading(right if right.own_zero else left)
        if subtracts and (right.is_reading or (left.is_reading and not wants_reading and not _is_no_level(right))):
            return True, True
        if left.is_reading or right.is_reading or not wants_reading or (left.is_stated and right.is_stated):
            return left.is_reading, right.is_reading
        if left.is_bare and (left.is_difference or left.is_slight):
            return False, False
        level_is_left = left.is_bare or right.is_difference or right.is_slight or not (right.is_bare or left.is_stated)
        return level_is_left, not level_is_left

    def _refuse_foreign_reading(self, term: Operand) -> None:
        if term.own_zero:
            raise InputError(
                f"adds or scales a temperature that is not on the state's scale, {symbol(self._scale)}; write a "
                "difference in K, delta_degC or delta_degF"
            )

    def _refuse_offset(self, needs_zero: bool) -> None:
        if needs_zero and self._absolute_zero:
            raise InputError(
                f"has a power of a temperature in {symbol(self._scale)}, or divides by one; write (state - 0[K]) for "
                "the absolute temperature, or (state - 0[degC]) for the degrees above freezing"
            )

    def _product(self, left: Operand, op: ast.operator, right: Operand) -> Operand:
        divides, is_stated = isinstance(op, ast.Div), left.is_stated or right.is_stated
        tree, units = ast.BinOp(left.tree, op, right.tree), [left.unit, right.unit and right.unit ** (1 - 2 * divides)]
        known = [unit for unit in units if unit is not None]
        unit = known[0] * known[1] if len(known) == 2 else known[0] if known else None
        needs_zero = left.needs_zero or right.needs_zero or (divides and right.is_reading)
        if not is_stated:
            is_scaled = unit is not None and (len(known) == 1 or left.is_scaled or right.is_scaled)
            return Operand(tree, unit, is_scaled=is_scaled, needs_zero=needs_zero)
        self._refuse_offset(needs_zero)
        product = Operand(tree, unit, is_stated=True)
        if self._is_temperature(product) and (left.is_reading or right.is_reading):
            self._refuse_foreign_reading(left if left.is_reading else right)
            return replace(self._in_unit(product, difference_unit(self._scale), False), is_reading=True)
        return replace(product, is_difference=left.is_difference or right.is_difference)

    def _power(self, base: Operand, exponent: Operand) -> Operand:
        number = _number(exponent.tree)
        if number is None and base.is_stated:
            base = self._pure(base, "the base of a power that is no plain number")
        unit = None if base.unit is None or number is None else base.unit**number
        self._refuse_offset(base.is_stated and base.is_reading)
        tree, is_stated = ast.BinOp(base.tree, ast.Pow(), exponent.tree), base.is_stated or exponent.is_stated
        return Operand(
            tree, unit, is_stated=is_stated, is_scaled=base.is_scaled, needs_zero=base.is_reading or base.needs_zero
        )

    def _pure(self, term: Operand, what: str) -> Operand:
        """Return a term that must be a pure number, as one. An angle is turned into radians."""
        if not term.is_stated or term.unit is None:
            return replace(term, unit=None)
        if not term.unit.dimensionless:
            raise InputError(f"{what} must be a pure number, but has {described(term.unit)}")
        return replace(self._in_unit(term, registry().dimensionless, False), unit=None)

    def _call(self, name: str, arguments: list[ast.expr], wants_reading: bool) -> Operand:
        is_choice = name in ("min", "max", "where")
        terms = [self._operand(argument, wants_reading and is_choice) for argument in arguments]
        if is_choice:
            first = int(name == "where" and len(terms) > 1)
            terms[first:] = self._alike(terms[first:], wants_reading)
            result = next((term for term in terms[first:] if term.unit is not None), terms[first])
            is_pure = not result.is_stated and result.is_scaled
            result = Operand(result.tree) if is_pure else replace(result, own_zero=0.0)
            result = replace(result, is_difference=any(term.is_difference for term in terms[first:]))
        elif name == "sqrt":
            result = self._power(terms[0], Operand(ast.Constant(0.5)))
        elif name == "abs":
            result = replace(terms[0], own_zero=0.0)
        else:
            terms = self._alike(terms, False) if name == "atan2" else terms
            terms = terms if name in ("atan2", "sign") else [self._pure(t, f"the argument of {name}") for t in terms]
            result = Operand(terms[0].tree)
        tree = ast.Call(ast.Name(name), [term.tree for term in terms], [])
        return replace(result, tree=tree, is_stated=any(term.is_stated for term in terms))


def _as_addend(term: Operand) -> Operand:
    """Return a term as it counts beside one with a unit: a variable times a plain number may have any dimension."""
    return replace(term, unit=None) if term.is_scaled and not term.is_stated else term


def _is_no_level(term: Operand) -> bool:
    """Return whether a temperature is surely a difference, and no absolute one."""
    return term.is_stated and (not term.is_bare or term.is_difference)


def _gives_difference(left: Operand, right: Operand, readings: tuple[bool, bool]) -> bool:
    """Return whether a sum that is no reading is surely no absolute temperature either, as `state - 0[K]` is one.

    `readings` says whether each side was taken as a reading.
    """
    if all(readings):
        return right.is_reading or not right.is_stated
    sides = (left, right)
    if all(side.is_slight for side in sides):
        return False
    return all(side.is_difference or side.is_slight or not side.is_stated for side in sides)


def _pure_result(tree: ast.expr, operands: Sequence[Operand]) -> Operand:
    return Operand(tree, is_stated=any(term.is_stated for term in operands))


def _number(tree: ast.expr) -> float | None:
    """Return the value of a number, perhaps with a sign or as a fraction, or None for any other tree."""
    match tree:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.UnaryOp(op=ast.USub(), operand=operand) if (value := _number(operand)) is not None:  # type: ignore[assignment]
            return -value
        case ast.BinOp(left=ast.Constant() as left, op=ast.Div(), right=right) if divisor := _number(right):
            return (_number(left) or 0.0) / divisor
    return None


def _constant(value: float) -> ast.expr:
    rounded = ast.Constant(float(f"{abs(value):.{DIGITS}g}"))
    return ast.UnaryOp(ast.USub(), rounded) if value < 0 else rounded


def _scaled(tree: ast.expr, factor: float) -> ast.expr:
    if factor == 1:
        return tree
    return (
        ast.BinOp(tree, ast.Mult(), _constant(factor))
        if (value := _number(tree)) is None
        else _constant(value * factor)
    )


def _shifted(tree: ast.expr, amount: float) -> ast.expr:
    if not amount:
        return tree
    return (
        ast.BinOp(tree, ast.Add(), _constant(amount)) if (value := _number(tree)) is None else _constant(value + amount)
    )
