"""A form's kernel in C. The form compiler has put its statements in order, which Loopy would take long to find again.

It covers real arithmetic in plain loops, and leaves all else to Loopy.
"""

from collections import Counter
from math import isfinite, prod
from typing import Any

import loopy
import numpy as np
from pymbolic import primitives as nodes

TYPES = {np.dtype(name): f"{name}_t" for name in ("int8", "uint8", "int32", "uint32", "int64")}
TYPES[np.dtype(float)] = "double"
JOINTS = {nodes.Sum: " + ", nodes.Product: " * ", nodes.LogicalAnd: " && ", nodes.LogicalOr: " || "}
# As the compiler's built-in functions they need no `math.h`, which takes longer to parse than a kernel.
FUNCTIONS = {"abs": "fabs", "min": "fmin", "max": "fmax"}
FUNCTIONS |= {name: name for name in ("pow", "sqrt", "exp", "log", "erf", "atan2")}
FUNCTIONS |= {name: name for own in ("sin", "cos", "tan") for name in (own, f"a{own}", f"{own}h")}


class NotCovered(Exception):
    """The kernel has something that only Loopy can write."""


def function_of(kernel: loopy.LoopKernel) -> str:
    """As a static function."""
    writer, written = _Writer(kernel), kernel.get_written_variables()
    parameters = [f"{'const ' * (own.name not in written)}{_type(own)} *restrict {own.name}" for own in kernel.args]
    lines = [*map(writer.declaration, kernel.temporary_variables.values()), *writer.loops()]
    return "\n".join([f"static void {kernel.name}({', '.join(parameters)}) {{", *lines, "}"])


def _type(variable: Any) -> str:
    kind = getattr(variable.dtype, "numpy_dtype", None)
    if kind == np.dtype(bool):
        return "int8_t"
    if kind not in TYPES:
        raise NotCovered
    return TYPES[kind]


def _number(value: Any) -> str:
    if not isinstance(value, int | float | np.integer | np.floating | np.bool_) or not isfinite(value):
        raise NotCovered
    return repr(float(value))


class _Writer:
    """All values are doubles, and only indices are integers."""

    def __init__(self, kernel: loopy.LoopKernel) -> None:
        self.kernel, self.variables = kernel, kernel.arg_dict | dict(kernel.temporary_variables)
        self.last = {
            name: domain.to_set().dim_max_val(position).to_python()
            for domain in kernel.domains
            for name, (_, position) in domain.get_var_dict().items()
        }

    def declaration(self, variable: Any) -> str:
        declared = f"{_type(variable)} {variable.name}[{prod(variable.shape)}]"
        if variable.initializer is None:
            return f"{declared};" if variable.shape else f"{_type(variable)} {variable.name};"
        if not variable.shape:
            raise NotCovered
        return f"static const {declared} = {{{', '.join(map(_number, variable.initializer.ravel().tolist()))}}};"

    def loops(self) -> list[str]:
        """A loop holds one run of statements, so of two loops around a statement the outer one holds more."""
        statements = [own for own in self.kernel.instructions if getattr(own, "code", None) != ""]
        held = Counter(name for statement in statements for name in statement.within_inames)
        lines, entered, left = list[str](), list[str](), set[str]()
        for statement in statements:
            nest = sorted((name for name in self.last if name in statement.within_inames), key=lambda name: -held[name])
            while entered != nest[: len(entered)]:
                left.add(entered.pop())
                lines.append("}")
            if type(statement) is not loopy.Assignment or statement.predicates or left.intersection(nest):
                raise NotCovered
            lines += [f"for (int {own} = 0; {own} <= {self.last[own]}; ++{own}) {{" for own in nest[len(entered) :]]
            lines.append(f"{self.entry(statement.assignee)} = {self.value(statement.expression)};")
            entered = nest
        return lines + ["}"] * len(entered)

    def entry(self, node: Any) -> str:
        """Of a variable, whose last index varies fastest."""
        name, indices = (node.aggregate.name, node.index_tuple) if type(node) is nodes.Subscript else (node.name, ())
        shape = getattr(self.variables.get(name), "shape", None)
        if not isinstance(shape, tuple) or len(shape) != len(indices):
            raise NotCovered
        if not shape and name in self.kernel.temporary_variables:
            return name
        terms = [f"{prod(shape[axis + 1 :])} * {self.index(own)}" for axis, own in enumerate(indices)]
        return f"{name}[{' + '.join(terms) or 0}]"

    def index(self, node: Any) -> str:
        if isinstance(node, int | np.integer):
            return str(node)
        if type(node) in (nodes.Sum, nodes.Product):
            return f"({JOINTS[type(node)].join(map(self.index, node.children))})"
        if type(node) is nodes.Variable and node.name in self.last:
            return node.name
        return f"(int) {self.value(node)}"

    def value(self, node: Any) -> str:
        kind = type(node)
        if kind in (nodes.Subscript, nodes.Variable):
            return f"(double) {self.entry(node)}"
        if kind in JOINTS:
            return f"({JOINTS[kind].join(map(self.value, node.children))})"
        if kind is nodes.Quotient:
            return f"({self.value(node.numerator)} / (double) {self.value(node.denominator)})"
        if kind is nodes.Comparison:
            return f"({self.value(node.left)} {node.operator} {self.value(node.right)})"
        if kind is nodes.LogicalNot:
            return f"(!{self.value(node.child)})"
        if kind is nodes.If:
            return f"({self.value(node.condition)} ? {self.value(node.then)} : {self.value(node.else_)})"
        if kind is nodes.Call and node.function.name in FUNCTIONS:
            return f"__builtin_{FUNCTIONS[node.function.name]}({', '.join(map(self.value, node.parameters))})"
        return _number(node)
