"""Has Firedrake's assembly and interpolation take their kernels from `statements.py`. Its other parts need Loopy's."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake import interpolation, tsfc_interface
from pyop2 import local_kernel, op2
from tsfc.kernel_interface import firedrake_loopy

from alfire.support.statements import NotCovered, Source, function_of

REVISION = 4  # of `statements.py`, for the caches


def write_kernels_in_c() -> None:
    """Once for the process."""
    interface = vars(tsfc_interface) | {"compile_form": partial(_in_c, tsfc_interface.compile_form)}
    vars(sys.modules["firedrake.assemble"])["tsfc_interface"] = SimpleNamespace(**interface)
    interpolation.compile_expression = partial(_in_c, interpolation.compile_expression)
    op2.Kernel = partial(_local_kernel, op2.Kernel)


def _in_c(make: Callable[..., Any], *arguments: Any, parameters: dict[str, Any] | None, **keywords: Any) -> Any:
    """The added parameter keeps these kernels apart from Loopy's in the caches, which other programs share."""
    usual = firedrake_loopy.generate_loopy
    firedrake_loopy.generate_loopy = partial(_generate, usual)
    try:
        return make(*arguments, parameters={**(parameters or {}), "alfire": REVISION}, **keywords)
    finally:
        firedrake_loopy.generate_loopy = usual


def _generate(
    usual: Callable[..., Any], statements: Any, arguments: Sequence[Any], scalar: Any, name: str, *rest: Any, log: bool
) -> tuple[Any, Any]:
    """With the name of its event in PETSc's log. Interpolation to points looks for its `rt_X` in Loopy's kernel."""
    if not log and not any(own.name.startswith("rt_") for own in arguments):
        try:
            return function_of(statements, arguments, name), None
        except NotCovered:
            pass
    return usual(statements, arguments, scalar, name, *rest, log=log)


class _Typed(local_kernel.LoopyLocalKernel):
    """PyOP2 checks the types of the data only for this class. What it writes depends on the type of the code."""

    __init__ = local_kernel.LocalKernel.__init__

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        return self.code.dtypes


def _local_kernel(usual: Callable[..., Any], code: Any, *arguments: Any, **keywords: Any) -> Any:
    return (_Typed if isinstance(code, Source) else usual)(code, *arguments, **keywords)
