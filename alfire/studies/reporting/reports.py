"""Combines the values of each limit, goal, probe and region over all stages into the rows of a Solution."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.mesh import tags
from alfire.result.reports import Course, Reading, SolvedGoal, SolvedLimit
from alfire.statement.dimensions import READING
from alfire.studies.reporting.frames import at_step_ends
from alfire.studies.reporting.goals import goal_value
from alfire.studies.reporting.readings import limit_rows, range_of, readings, region_readings, row_prices, vertex_prices
from alfire.support.parallel import Array, largest

# Stages count as equally tight if their margins differ by less than this fraction of the limit's scale, which is the
# solver's default tolerance. Among them, the stage with the largest price is reported.
TIE_TOL = 1e-6
# The result's evaluation rounds differently from the solver's, so it may differ by this multiple of the tolerance.
TOLERANCE_FACTOR = 10.0


def reports(model: Model, fields: dict[str, Array]) -> dict[str, Any]:
    """Return the "limits", "state_limit", "goals", "probes", "courses" and "regions" of a Solution."""
    problem, grid, entries = model.problem, model.grid, defaultdict[str, list[Any]](list)
    state_bounds, *limits = model.limits
    for limit in limits:
        by_row = limit_rows_by_stage(model, limit, fields)
        entries["limits"] += _with_initial_states(model, limit, [joined_limit(model, limit, rows) for rows in by_row])
        entries["courses"] += [course for rows in by_row for course in _trajectories(limit, "limit", rows)]
    for goal in (model.quantities[stated.key] for stated in problem.keyed("goal")):
        by_stage = [Reading(goal.label, *range_of(*stage)) for stage in goal.in_stages(fields)]
        combined = _combined_reading(goal, by_stage)
        entries["goals"].append(
            SolvedGoal(
                combined.name, goal_value(goal, fields), combined.min, combined.mean, combined.max, combined.unit
            )
        )
        entries["courses"] += _trajectories(goal, "goal", by_stage)
    for probe in model.probes:
        for reading, series in probe_rows(probe, fields):
            entries["probes"].append(reading)
            entries["courses"] += _trajectories(probe, "probe", series)
    state_limit = None
    if problem.state_bounds != (None, None):
        (rows,) = limit_rows_by_stage(model, state_bounds, fields)
        (state_limit,) = _with_initial_states(model, state_bounds, [joined_limit(model, state_bounds, rows)])
        entries["courses"] += _trajectories(state_bounds, "limit", rows)
    weights = (grid.case_weights[grid.case] * grid.step_length / grid.duration)[grid.ends_step]
    has_regions = bool(tags.names_of(model.space.mesh, "cell"))
    regions = region_readings(model.space, at_step_ends(model, fields["state"]), weights) if has_regions else []
    regions = [replace(region, unit=problem.units.symbol(READING) or None) for region in regions]
    return {**entries, "state_limit": state_limit, "regions": regions}


def probe_rows(probe: ModelQuantity, fields: dict[str, Array]) -> list[tuple[Reading, Sequence[Reading]]]:
    """Return each of a probe's rows in a result, with the sequence of its readings in the probe's stages."""
    by_row = zip(*(list(readings(*stage)) for stage in probe.in_stages(fields)))
    return [(_combined_reading(probe, series), series) for series in by_row]


def limit_rows_by_stage(model: Model, limit: ModelQuantity, fields: dict[str, Array]) -> list[Sequence[SolvedLimit]]:
    """Return, for each of a limit's rows in a result, the sequence of its values in the limit's stages."""
    prices = _prices_by_stage(model, limit, fields)
    return list(
        zip(*(list(limit_rows(part, stage_fields, next(prices))) for part, stage_fields in limit.in_stages(fields)))
    )


def _prices_by_stage(model: Model, limit: ModelQuantity, fields: dict[str, Array]) -> Iterator[Array]:
    """Yield a limit's price at each of its local places, stage by stage."""
    if not limit.stated.is_at_nodes:
        yield from map(row_prices, limit.parts, limit.duals_by_stage(fields))
        return
    between = model.between_nodes(limit)
    prices_between = repeat(np.zeros(0)) if between is None else map(np.abs, between.duals_by_stage(fields))
    holds = {key: model.grid.step_ends_of(model.quantities[key].stated) for key in model.first.data.limited}
    multipliers, lower, upper = map(model.stages.split, (fields["multiplier"], *model.data.state_bounds))
    for stage, part in zip(limit.numbers, limit.parts):
        limited = {key: bounds for key, bounds in model.stages[stage].data.limited.items() if holds[key][stage]}
        duals = model.grid.weight[stage] * model.space.mass * multipliers[stage]
        yield np.append(vertex_prices(part, duals, limited, (lower[stage], upper[stage])), next(prices_between))


def joined_limit(model: Model, limit: ModelQuantity, rows: Sequence[SolvedLimit]) -> SolvedLimit:
    """Combine a limit's rows from all stages: the smallest margin, the summed price, and the tightest stage's place."""
    grid, (margins, prices) = model.grid, np.transpose([(row.margin, row.price) for row in rows])
    is_tight = margins <= margins.min() + TIE_TOL * model.scale_of(limit)
    tightest = int(np.where(is_tight, prices, -1.0).argmax())
    stage = limit.numbers[tightest]
    dimension, units = limit.stated.dimension, model.problem.units
    return replace(
        rows[tightest],
        min=min(row.min for row in rows),
        max=max(row.max for row in rows),
        margin=float(margins.min()),
        price=float(prices.sum()),
        case=grid.case_names[grid.case[stage]] or None,
        time=float(grid.time[stage]) if grid.in_time else None,
        holds=bool(
            margins.min() >= -tolerated_violation(model, limit, model.settings.tol * model.initial_scaling.state)
        ),
        scale=float(model.scale_of(limit)),
        unit=units.symbol(dimension) or None,
        margin_unit=units.symbol(dimension and dimension.difference) or None,
    )


def tolerated_violation(model: Model, limit: ModelQuantity, state_tolerance: float) -> float:
    """Return how far a limit may be passed on the mesh: by the tolerance, an equality's shift and SUPG's undershoot.

    `state_tolerance` is how far the solver may pass a bound on the state, in the user's units.
    """
    allowed = TOLERANCE_FACTOR * state_tolerance * limit.gain
    allowed += max(largest(model.comm, -margin) for margin in limit.margins)
    return allowed + (0.0 if model.undershoots is None else model.undershoots.largest_allowance(limit))


def _with_initial_states(model: Model, limit: ModelQuantity, rows: list[SolvedLimit]) -> list[SolvedLimit]:
    """Return a limit's rows, with the margin of an initial state wherever that breaks the limit by more."""
    for name, part, fields, _ in model.broken_at_start(limit):
        starts = list(limit_rows(part, fields, np.zeros(len(part.square_weights))))
        rows = [
            replace(
                row,
                min=min(row.min, start.min),
                max=max(row.max, start.max),
                case=name or None,
                time=0.0,
                holds=False,
                **{part: getattr(start, part) for part in ("margin", "at", "value", "lower", "upper")},
            )
            if start.margin < min(row.margin, 0)
            else row
            for row, start in zip(rows, starts)
        ]
    return rows


def _combined_reading(quantity: ModelQuantity, by_stage: Sequence[Reading]) -> Reading:
    """Return the minimum, the weighted mean and the maximum over a quantity's stages."""
    weights = quantity.weights
    if not quantity.is_integrated:
        weights = _weights_of_step_ends(quantity)
    mean = float(np.average([reading.mean for reading in by_stage], weights=weights))
    unit = quantity.stages.problem.units.symbol(quantity.stated.dimension) or None
    return Reading(by_stage[0].name, min(r.min for r in by_stage), mean, max(r.max for r in by_stage), unit=unit)


def _weights_of_step_ends(quantity: ModelQuantity) -> Array:
    """Return the weights of a quantity's readings in its mean over time, by the trapezoidal rule.

    A step that has no reading at its start takes that at its end, as does a rate, which is a mean over the step. If a
    span begins at the end of a step, that step lies outside it.
    """
    grid, stages = quantity.grid, quantity.numbers
    weights = (grid.case_weights[grid.case] * grid.step_length)[stages]
    follows = np.append(False, np.diff(grid.case[stages]) == 0)
    if quantity.stated.observable.of_rate or not follows.any():
        return weights
    halves = weights * follows / 2
    if isinstance(when := quantity.stated.when, tuple | list):
        weights = np.where(follows, weights, weights * (grid.time[stages] - when[0]) / grid.step_length[stages])
    return weights - halves + np.append(halves[1:], 0)


def _trajectories(quantity: ModelQuantity, kind: str, by_stage: Sequence[Reading | SolvedLimit]) -> list[Course]:
    """Return a quantity's trajectory over the step ends, for each case. A limit has its margin in place of a mean."""
    grid, stages, trajectories = quantity.grid, quantity.numbers, []
    for case in np.unique(grid.case[stages]) if quantity.stages.problem.has_stages else ():
        chosen = np.flatnonzero((grid.case[stages] == case) & grid.ends_step[stages])
        columns: dict[str, Any] = {"mean": []}
        for name in ("min", "max", "margin" if kind == "limit" else "mean"):
            columns[name] = [float(getattr(by_stage[position], name)) for position in chosen]
        times = grid.time[stages[chosen]].tolist()
        trajectories.append(Course(by_stage[0].name, kind, grid.case_names[case] or None, times, **columns))
    return trajectories
