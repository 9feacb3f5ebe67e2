"""The loop over cells or facets around a form's kernel, in C. Through Loopy it takes twice as long as the kernel.

It covers what forms on a plain mesh need, and leaves all else to PyOP2.
"""

from math import prod
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyop2.global_kernel import DatKernelArg, GlobalKernel, GlobalKernelArg, MapKernelArg, MatKernelArg
from pyop2.types import INC, READ, WRITE

from alfire.support.statements import TYPES, Source


def covers(kernel: GlobalKernel) -> bool:
    local = kernel.local_kernel
    if not (isinstance(local.code, Source) and local.requires_zeroed_output_arguments) or kernel._extruded:
        return False
    return all(_is_plain(own, whole) for own, whole in kernel.zipped_arguments)


def _is_plain(own: Any, whole: Any) -> bool:
    if any(type(nodes) is not MapKernelArg for nodes in whole.maps):
        return False
    if type(whole) is GlobalKernelArg:
        return own.access in (READ, INC) and not whole.double
    if type(whole) is DatKernelArg:
        return whole.index is None and own.access in ((READ, INC, WRITE) if whole.maps else (READ,))
    return type(whole) is MatKernelArg and own.access in (INC, WRITE) and not whole.unroll


def loop_of(kernel: GlobalKernel) -> tuple[str, list[int | None]]:
    """The function `loop`, and where its arguments stand among PyOP2's. `kernels.py` declares what it needs of PETSc.

    PyOP2's are the first and last entity, a subset if there is one, the data and then their maps.
    """
    source, index, first = kernel.local_kernel.code, TYPES[np.dtype(PETSc.IntType)], 2 + kernel._subset
    used = [kernel.zipped_arguments[n] for n in source.used]
    maps = {nodes: f"map{n}" for n, nodes in enumerate(dict.fromkeys(m for _, whole in used for m in whole.maps))}
    all_maps = list(dict.fromkeys(nodes for whole in kernel.arguments for nodes in whole.maps))
    taken = [0, 1, 2 if kernel._subset else None, *(first + n for n in source.used)]
    taken += [first + len(kernel.arguments) + all_maps.index(nodes) for nodes in maps]
    parameters = [f"{index} start", f"{index} end", f"const {index} *restrict subset"]
    before, passed, after = [], [], []
    for number, (own, whole) in enumerate(used):
        kind, name, part, adds = TYPES[own.dtype], f"whole{number}", f"part{number}", own.access is INC
        nodes = [f"({maps[one]} + {one.arity} * n)" for one in whole.maps]
        if type(whole) is MatKernelArg:
            (rows, columns), mode = (one.arity for one in whole.maps), "ADD_VALUES" if adds else "INSERT_VALUES"
            parameters.append(f"Mat {name}")
            before.append(f"{kind} {part}[{rows * columns * prod(whole.dims[0][0])}] = {{0}};")
            after.append(
                f"MatSetValuesBlockedLocal({name}, {rows}, {nodes[0]}, {columns}, {nodes[1]}, {part}, {mode});"
            )
            passed.append(part)
            continue
        parameters.append(f"{'const ' * (own.access is READ)}{kind} *restrict {name}")
        width, count = int(prod(whole.dim)), whole.maps[0].arity if nodes else 1
        if own.access is READ and not nodes:
            passed.append(f"{name} + {width} * n" if type(whole) is DatKernelArg else name)
            continue
        each = f"for (int i = 0; i < {count}; ++i) for (int j = 0; j < {width}; ++j)"
        here, there = f"{part}[{width} * i + j]", f"{name}[{width} * {nodes[0]}[i] + j]" if nodes else f"{name}[j]"
        if own.access is READ:
            before += [f"{kind} {part}[{count * width}];", f"{each} {here} = {there};"]
        else:
            before.append(f"{kind} {part}[{count * width}] = {{0}};")
            after.append(f"{each} {there} {'+' * adds}= {here};")
        passed.append(part)
    parameters += [f"const {index} *restrict {name}" for name in maps.values()]
    body = [f"const {index} n = subset ? subset[k] : k;", *before, f"core({', '.join(passed)});", *after]
    loop = f"for ({index} k = start; k < end; ++k) {{\n" + "\n".join(body) + "\n}"
    return f"{source.core}\nvoid loop({', '.join(parameters)}) {{\n{loop}\n}}\n", taken
