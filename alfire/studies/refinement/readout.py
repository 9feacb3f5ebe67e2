"""The values of a design's limits and probes as one table, to be compared between levels."""

from dataclasses import dataclass

import numpy as np

from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.statement.quantities import Quantity
from alfire.studies.reporting.readings import point_count
from alfire.studies.reporting.reports import limit_rows_by_stage, probe_rows
from alfire.studies.run import Run
from alfire.support import vectors
from alfire.support.parallel import Array, largest


@dataclass(frozen=True)
class Readout:
    """A row for each limit's row in a result, beginning with the state bounds, and then one for each probe's.

    Attributes:
        names: each row's name.
        stated: the quantity that it belongs to.
        values: its minimum, then a limit's margin or a probe's mean, and then its maximum.
        scales: the size against which its errors are measured.
        limits: the number of rows that belong to limits.
    """

    names: list[str]
    stated: list[Quantity]
    values: Array
    scales: Array
    limits: int

    @classmethod
    def of(cls, run: Run, fields: dict[str, Array], step_ratio: int = 1) -> "Readout":
        """Evaluate the limits and the probes of a run's model for some fields. Collective.

        A limit counts at every step's end. A probe is read at the ends of steps that are `step_ratio` times as long.
        """
        model, names, values = run.model, [], []
        for limit in model.limits:
            for rows in limit_rows_by_stage(model, limit, fields):
                names.append(rows[0].name)
                values.append((min(r.min for r in rows), min(r.margin for r in rows), max(r.max for r in rows)))
        limits = len(names)
        probes = [_at_longer_steps(probe, step_ratio) for probe in model.probes]
        for reading in (reading for probe in probes for reading, _ in probe_rows(probe, fields)):
            names.append(reading.name)
            values.append((reading.min, reading.mean, reading.max))
        quantities, state_scale = _quantity_of_each_row(model), run.state_scale()
        scales = [state_scale if quantity.stated.is_state else model.scale_of(quantity) for quantity in quantities]
        return cls(names, [quantity.stated for quantity in quantities], np.array(values), np.array(scales), limits)

    @property
    def margins(self) -> Array:
        """The margin of each limit's row."""
        return self.values[: self.limits, 1]


def _at_longer_steps(probe: ModelQuantity, step_ratio: int) -> ModelQuantity:
    """Return a probe at the end of every `step_ratio`th step. A rate is a mean over a step, so it keeps them all."""
    numbers = probe.numbers[(probe.grid.step_number[probe.numbers] + 1) % step_ratio == 0]
    if probe.stated.observable.of_rate or not len(numbers):
        return probe
    return ModelQuantity(probe.stages, probe.stated, numbers)


def _quantity_of_each_row(model: Model) -> list[ModelQuantity]:
    return [quantity for quantity in [*model.limits, *model.probes] for _ in range(point_count(quantity.first))]


def rate_jumps(run: Run) -> Array:
    """Return for each row of a `Readout` how far its rate jumps when the control switches, or 0 if it is no rate.

    The state is continuous in time, so the rate jumps by the change of the load over the capacity. Collective.
    """
    model, quantities = run.model, _quantity_of_each_row(run.model)
    if not any(quantity.stated.observable.of_rate for quantity in quantities):
        return np.zeros(len(quantities))
    grid, data, fields = model.grid, model.first.data, run.fields()
    if model.problem.devices:
        schedule = fields["strengths"].reshape(grid.interval_count, -1)
    else:
        schedule = model.stages.split(vectors.dense(fields["control"]))[grid.first_stages]
    schedule = schedule.reshape(
        grid.interval_count // grid.intervals_per_case, grid.intervals_per_case, schedule.shape[1]
    )
    before = schedule[:, -1:] * grid.periodic
    switches = np.abs(np.diff(schedule, axis=1, prepend=before)).max(axis=(0, 1))
    load = data.loads.without_supg @ switches if model.problem.devices else data.coupling * switches
    capacity = model.space.density(model.first.capacity.derivative(model.stages.initial[0], np.ones(len(load))))
    jump = np.divide(model.space.density(load), capacity, out=np.zeros(len(load)), where=(capacity > 0) & ~data.fixed)
    at_switch = {"state": jump, "control": 0 * jump, "strengths": np.zeros(0)}
    return np.array(
        [
            largest(run.comm, np.abs(q.first.values(at_switch))) if q.stated.observable.of_rate else 0.0
            for q in quantities
        ]
    )
