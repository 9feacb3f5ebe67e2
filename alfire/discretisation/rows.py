"""Expresses a quantity as the solver's rows `q = C y + E u + offset`.

The structure of the quantity's Jacobian decides whether the rows are dense, sparse or a selection of nodes.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from alfire.core.rows import DenseRows, Rows, SelectionRows, SparseRows
from alfire.core.scaling import Scaling
from alfire.discretisation.controls import Controls
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.discretisation.quantities.functionals import Functional
from alfire.linalg.sparse import entry_rows
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, gathered, owned_by_root, total


def rows_of(quantity: ModelQuantity, controls: Controls, scaling: Scaling, y: Array) -> Rows:
    """Return a quantity's rows in the solver's scaling, linearised at the state `y`. Collective.

    The state equation must already have this `scaling`.
    """
    stencil, unit, stated = controls.equation.stencil, quantity.gain * scaling.state, quantity.stated
    linearisation = partial(_linearised, quantity, controls, unit)
    linear = all(part.functional.linear for part in quantity.parts)
    if quantity.grid.in_time and quantity.first.functional.on_storage is not None:
        linear = linear and all(case.capacity.linear for case in quantity.stages.cases)
    # A rate at a point couples a cell's nodes across two stages, which the pattern of the equation's matrix does not.
    # Nor does it couple the two places of a difference.
    if quantity.first.functional.is_dense or stated.minus or (stated.observable.of_rate and stated.at is not None):
        on_control = _on_control(quantity, controls) * (scaling.effort / unit)
        return DenseRows(stencil, linearisation, linear, y, on_control, sp.csr_matrix(on_control.shape))
    if linear and not stated.observable.of_rate and (rows := _selection(quantity, controls, unit)) is not None:
        return rows
    return SparseRows(stencil, linearisation, linear, y)


def _on_control(quantity: ModelQuantity, controls: Controls) -> sp.csr_matrix:
    """Return `E`, the direct dependence of the rows on the control, such as that of an outflow."""
    if not quantity.first.functional.is_dense:
        return sp.csr_matrix((int(total(quantity.comm, quantity.counts)), controls.size))
    factors = [controls.restricted(part.functional.on_control) for part in quantity.parts]
    return controls.interval_sums(quantity.grid.interval[quantity.numbers], factors)


def _selection(quantity: ModelQuantity, controls: Controls, unit: float) -> SelectionRows | None:
    """Return selection rows if each row is a multiple of the state at a distinct local node, and else None.

    The result is always None for a quantity at given points, or with several components.
    """
    data, comm = quantity.stages.first.data, quantity.comm
    offset = comm.exscan(len(data.mass)) or 0
    by_functional: dict[Functional, tuple[Array, Array, Array]] = {}
    positions, rows, factors = [], [], []
    for number, part, first_row in zip(quantity.numbers, quantity.parts, np.cumsum([0, *quantity.counts])):
        functional = part.functional
        if not functional.constant or functional not in by_functional:
            quantity.stages[number].enter()
            jacobian = functional.jacobian()
            row, node, value = (
                entries[jacobian.data != 0]
                for entries in (entry_rows(jacobian), jacobian.indices - offset, jacobian.data)
            )
            are_local = ((node >= 0) & (node < len(data.mass))).all()
            selects = are_local and (np.diff(row) > 0).all() and (np.diff(node) > 0).all() and functional.width == 1
            if anywhere(comm, not selects) or part.stated.at is not None:
                return None
            free = ~data.fixed[node]
            by_functional[functional] = (
                np.searchsorted(data.free, node[free]),
                row[free],
                vectors.compact(value[free] / quantity.gain),
            )
        positions.append(number * len(data.free) + by_functional[functional][0])
        rows.append(first_row + by_functional[functional][1])
        factors.append(by_functional[functional][2])
    at_origin = quantity.values(controls.fields_without_control(vectors.zeros_like(controls.equation.origin))) / unit
    stencil = controls.equation.stencil
    return SelectionRows(
        stencil, np.concatenate(positions), np.concatenate(rows), vectors.compact(np.concatenate(factors)), at_origin
    )


def _linearised(quantity: ModelQuantity, controls: Controls, unit: float, y: Array) -> tuple[sp.csr_matrix, Array]:
    """Return `C` at the solver's state `y`, and the rows' values at `y` with all control unknowns at 0.

    The values are divided by `unit`, the size in the user's units of a row that the solver sees as 1.
    """
    comm, grid, stages = quantity.comm, quantity.grid, quantity.stages
    free, height = gathered(comm, ~stages.first.data.fixed), sum(quantity.counts)
    jacobians: dict[Functional, sp.csr_matrix] = {}
    values, blocks = [], []
    layout = zip(quantity.numbers, np.cumsum([0, *quantity.counts]), quantity.counts)
    all_fields = controls.fields_without_control(y)
    states = stages.split(all_fields["state"])
    for (number, first_row, count), (part, fields) in zip(layout, quantity.in_stages(all_fields)):
        functional = part.functional
        values.append(part.values(fields))
        if not functional.constant or functional not in jacobians:
            jacobians[functional] = functional.jacobian()[:, free]
        for component in range(quantity.width):
            rows = jacobians[functional]
            rows = rows[component * count : (component + 1) * count] if quantity.width > 1 else rows
            for stage, factor in _argument_stencil(quantity, number):
                blocks.append((component * height + first_row, stage, factor / quantity.gain, rows))
        if "storage" in fields and anywhere(comm, functional.on_storage):
            for stage, factor in grid.rate_stencil(number):
                on_rates = gathered(comm, stages[number].capacity.derivative(states[stage], functional.on_storage))
                rows = sp.csr_matrix(owned_by_root(comm, on_rates[None, free]))
                blocks.append((first_row, stage, factor / quantity.gain, rows))
    return stages.matrix(quantity.width * height, blocks), quantity.joined(values) / unit


def _argument_stencil(quantity: ModelQuantity, stage: int) -> list[tuple[int, float]]:
    """Return the pairs (stage, factor) that combine states into the argument of the observable at a stage.

    The argument is the state itself, or for a rate its difference quotient over the time step.
    """
    if not quantity.stated.observable.of_rate:
        return [(stage, 1.0)]
    start, step = quantity.grid.step_start(stage), quantity.grid.step_length[stage]
    return [(stage, 1 / step)] if start is None else [(stage, 1 / step), (start, -1 / step)]
