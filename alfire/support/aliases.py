"""Type aliases for the arguments of the public interface."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import firedrake as fd
import ufl

Mesh: TypeAlias = fd.MeshGeometry
FunctionSpace: TypeAlias = fd.functionspaceimpl.WithGeometry
Expression: TypeAlias = ufl.core.expr.Expr  # includes Function and Constant
Tags: TypeAlias = int | str | Sequence[int | str]
Region: TypeAlias = Tags | ufl.classes.Condition | None  # None is the whole mesh
# A number or an expression; a vector or a matrix of those; or any of these by cell tag.
Field: TypeAlias = float | Expression | Sequence["Field"] | Mapping[int | str, "Field"]
Bounds: TypeAlias = tuple[Field | None, Field | None]
Notify: TypeAlias = Callable[[str], object]
