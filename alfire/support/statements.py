"""A form's kernel in C, from the form compiler's ordered statements. Loopy would take long to order them again.

It covers real arithmetic in plain loops, and leaves all else to Loopy.
"""

from collections.abc import Iterator, Sequence
from math import isfinite, prod
from typing import Any

import numpy as np
from gem import gem, impero

TYPES = {np.dtype(name): f"{name}_t" for name in ("int32", "uint32", "int64")} | {np.dtype(float): "double"}
JOINTS = {gem.Sum: "+", gem.Product: "*", gem.Division: "/", gem.LogicalAnd: "&&", gem.LogicalOr: "||"}
WHOLE_JOINTS = {gem.FloorDiv: "/", gem.Remainder: "%"}
# As the compiler's built-in functions they need no `math.h`, which takes longer to parse than a kernel.
OF_TWO = {gem.Power: "pow", gem.MinValue: "fmin", gem.MaxValue: "fmax"}
FUNCTIONS = {"abs": "fabs", "ln": "log"} | {name: name for name in ("sqrt", "exp", "erf", "atan2")}
FUNCTIONS |= {name: name for own in ("sin", "cos", "tan") for name in (own, f"a{own}", f"{own}h")}
TABLES_ROUNDING = 1e-15  # as in the form compiler, a number so near a tenth is that tenth: a basis function's 1 is 1


class NotCovered(Exception):
    """The kernel has something that only Loopy can write."""


class Source(str):
    """A kernel's text. `dtypes` are those of its arguments.

    It calls `core`, which takes only the arguments `used`. A kernel is handed the constants of all the form's other
    integrals too, but its core is the same in every form.
    """

    dtypes: tuple[np.dtype, ...]
    core: str
    used: tuple[int, ...]


def function_of(statements: Any, arguments: Sequence[Any], name: str) -> Source:
    """A static function, which adds to its first argument."""
    dtypes = tuple(own.dtype.numpy_dtype for own in arguments)
    if not TYPES.keys() >= set(dtypes):
        raise NotCovered
    writer = _Writer(statements, [own.name for own in arguments])
    lines = [*map(writer.declaration, statements.temporaries), *writer.lines(statements.tree)]
    core = _function("core", [dtypes[n] for n in writer.used], lines)
    source = Source(core + _function(name, dtypes, [f"core({', '.join(f'a{n}' for n in writer.used)});"]))
    source.dtypes, source.core, source.used = dtypes, core, tuple(writer.used)
    return source


def _function(name: str, dtypes: Sequence[np.dtype], lines: list[str]) -> str:
    parameters = [f"{'const ' * bool(n)}{TYPES[dtype]} *restrict a{n}" for n, dtype in enumerate(dtypes)]
    return "\n".join([f"static void {name}({', '.join(parameters)}) {{", *lines, "}\n"])


def _number(value: Any) -> str:
    if isinstance(value, complex) or not isfinite(value):
        raise NotCovered
    return repr(float(value))


def _position(indices: Sequence[str], shape: Sequence[int]) -> str:
    """In an array whose last index varies fastest."""
    if len(indices) != len(shape):
        raise NotCovered
    return " + ".join(f"{prod(shape[axis + 1 :])} * {own}" for axis, own in enumerate(indices)) or "0"


class _Writer:
    """All values are doubles, and only indices are integers."""

    def __init__(self, statements: Any, arguments: list[str]) -> None:
        self.arguments, self.used = {name: n for n, name in enumerate(arguments)}, {0: "a0"}
        self.temporaries = {node: f"t{n}" for n, node in enumerate(statements.temporaries)}
        self.varies_with, self.loops = statements.indices, dict[gem.Index, str]()

    def shape(self, temporary: gem.Node) -> tuple[int, ...]:
        """It has an axis for each loop that it outlives."""
        return (*(index.extent for index in self.varies_with[temporary]), *temporary.shape)

    def declaration(self, node: gem.Node) -> str:
        name, shape = self.temporaries[node], self.shape(node)
        declared = f"double {name}[{prod(shape)}]" if shape else f"double {name}"
        if isinstance(node, gem.Constant):
            return f"static const {declared} = {{{', '.join(map(_number, np.ravel(node.array).tolist()))}}};"
        return f"{declared};"

    def lines(self, statement: Any) -> Iterator[str]:
        match statement:
            case impero.Block():
                for child in statement.children:
                    yield from self.lines(child)
            case impero.For(index=index):
                self.loops[index] = name = f"i{len(self.loops)}"
                yield f"for (int {name} = 0; {name} < {index.extent}; ++{name}) {{"
                yield from self.lines(statement.children[0])
                yield "}"
                del self.loops[index]
            case impero.Initialise(indexsum=total):
                yield f"{self.entry(total)} = 0;"
            case impero.Accumulate(indexsum=total):
                yield f"{self.entry(total)} += {self.value(total.children[0])};"
            case impero.Return():
                yield f"{self.element(statement.variable)} += {self.value(statement.expression)};"
            case impero.ReturnAccumulate(indexsum=total):
                yield f"{self.element(statement.variable)} += {self.value(total.children[0])};"
            case impero.Evaluate(expression=gem.ListTensor() as node):
                for where, value in np.ndenumerate(node.array):
                    yield f"{self.entry(node, *map(str, where))} = {self.value(value)};"
            case impero.Evaluate(expression=node):
                if not isinstance(node, gem.Constant):
                    yield f"{self.entry(node)} = {self.formula(node)};"
            case _:
                raise NotCovered

    def entry(self, node: gem.Node, *indices: str) -> str:
        """Of an argument or a temporary."""
        if isinstance(node, gem.Variable) and node.name in self.arguments:
            name = self.used.setdefault(self.arguments[node.name], f"a{len(self.used)}")
            return f"{name}[{_position(indices, node.shape)}]"
        if node not in self.temporaries:
            raise NotCovered
        name, shape = self.temporaries[node], self.shape(node)
        return f"{name}[{_position([*map(self.index, self.varies_with[node]), *indices], shape)}]" if shape else name

    def element(self, node: gem.Node) -> str:
        if isinstance(node, gem.Indexed):
            return self.entry(node.children[0], *map(self.index, node.multiindex))
        if not isinstance(node, gem.FlexiblyIndexed):
            return self.entry(node)
        sums = [
            " + ".join([self.index(offset), *(f"{self.index(own)} * {self.index(stride)}" for own, stride in steps)])
            for offset, steps in node.dim2idxs
        ]
        return self.entry(node.children[0], *(f"({own})" for own in sums))

    def index(self, index: Any) -> str:
        if isinstance(index, int | np.integer):
            return str(index)
        if isinstance(index, gem.Index):
            return self.loops[index]
        return f"(int) {self.value(index.expression if isinstance(index, gem.VariableIndex) else index)}"

    def value(self, node: gem.Node) -> str:
        return self.entry(node) if node in self.temporaries else self.formula(node)

    def formula(self, node: gem.Node) -> str:
        kind = type(node)
        if kind in (gem.Indexed, gem.FlexiblyIndexed, gem.Variable):
            return f"(double) {self.element(node)}"
        if isinstance(node, gem.Constant) and not node.shape:
            tenth = np.round(node.value, 1)
            return _number(tenth if tenth and abs(node.value - tenth) < TABLES_ROUNDING else node.value)
        if node.shape:
            raise NotCovered
        parts = [self.value(child) for child in node.children]
        if joint := node.operator if kind is gem.Comparison else JOINTS.get(kind):
            return f"({parts[0]} {joint} (double) {parts[1]})"
        if kind in WHOLE_JOINTS:
            return f"(double) ((int) {parts[0]} {WHOLE_JOINTS[kind]} (int) {parts[1]})"
        if kind is gem.LogicalNot:
            return f"(!{parts[0]})"
        if kind is gem.Conditional:
            return "({} ? {} : {})".format(*parts)
        if function := FUNCTIONS.get(node.name) if kind is gem.MathFunction else OF_TWO.get(kind):
            return f"__builtin_{function}({', '.join(parts)})"
        raise NotCovered
