"""The exchange method, which makes limits and goals hold over whole cells of degree 2.

A solve keeps the limits at finitely many places. The peaks of its state between them become further places, and the
problem is solved again, until no peak matters. Each of those problems relaxes the one over whole cells, so its lower
bound and its proof of infeasibility hold for that one too.
"""

import numpy as np

from alfire.discretisation.model_quantity import ModelQuantity
from alfire.discretisation.quantities.peaks import with_peaks_above
from alfire.discretisation.quantities.stage_quantity import StageQuantity
from alfire.statement.quantities import Goal
from alfire.studies.run import Run
from alfire.support.parallel import Array, largest, spread

PEAK_FRACTION = 0.4  # a peak matters if it exceeds this fraction of the allowed violation, or of the allowed gap
# If the state's range is far below its scale, peaks are judged against that range, but never against less than this
# fraction of the allowed violation.
LEAST_RANGE_FRACTION = 1e-3
NEW_PEAKS = 60  # on each rank, a quantity gets places at up to this many peaks in a round, shared among its stages
LEAST_NEW_PEAKS = 4  # but each stage may have this many


def add_places_at_peaks(run: Run) -> bool:
    """Give the model places where a design's peaks matter, and return whether there are any. Collective.

    A design that keeps its limits at the present places serves even if its gap is too large: with too few places, the
    problem may be nearly degenerate.
    """
    model = run.model
    if model.space.degree == 1 or run.interrupted or not _is_worth_continuing(run):
        return False
    violation, gap = (PEAK_FRACTION * run.verdict().checks[name].allowed for name in ("bound", "gap"))
    fields, enlarged = run.fields(), dict[str, list[StageQuantity]]()
    of_range = PEAK_FRACTION * run.settings.tol * spread(run.comm, fields["state"])
    violation = float(np.clip(of_range, LEAST_RANGE_FRACTION * violation, violation))
    for key, quantity in model.quantities.items():
        if quantity.may_give_terms and quantity.first.has_extremes:
            tolerance = gap / quantity.weight if isinstance(quantity.stated, Goal) else violation * quantity.gain
            thresholds = _thresholds(quantity, fields, tolerance)
            count = max(NEW_PEAKS // len(quantity.parts), LEAST_NEW_PEAKS)
            parts = [
                with_peaks_above(*stage, sides, count) for stage, sides in zip(quantity.in_stages(fields), thresholds)
            ]
            if parts != quantity.parts:
                enlarged[key] = parts
    model.replace_parts(enlarged)
    return bool(enlarged)


def _is_worth_continuing(run: Run) -> bool:
    """Return whether a run has converged, or has stalled at an iterate that satisfies the equation and the limits."""
    verdict, termination = run.verdict(), run.optimiser.termination
    has_stalled = verdict.status == "not_converged" and not (termination and termination.cause.is_resource_limit)
    checks = (verdict.checks.get(name) for name in ("bound", "equation"))
    is_feasible = all(check is not None and check.value <= check.allowed for check in checks)
    return verdict.status == "converged" or (has_stalled and is_feasible)


def _thresholds(quantity: ModelQuantity, fields: dict[str, Array], tolerance: float) -> Array:
    """Return, by stage and side, the signed violation above which a peak matters."""
    at_places = np.array(
        [
            [largest(quantity.comm, side, -np.inf) for side in part.signed_violations(part.values(stage_fields))]
            for part, stage_fields in quantity.in_stages(fields)
        ]
    )
    stated, spreads = quantity.stated, at_places.sum(axis=1, keepdims=True)
    if stated.is_spread:  # each side may use up half of the room that the spread has in its stage
        bounds = (
            spreads.max()
            if isinstance(stated, Goal)
            else np.array([[part.least_upper_bound] for part in quantity.parts])
        )
        return at_places + (np.maximum(bounds - quantity.margins[1] - spreads, 0) + tolerance) / 2
    if isinstance(stated, Goal):
        sides_that_count = [stated.target is not None or bool(stated.maximise), not stated.maximise]
        return np.full(at_places.shape, at_places[:, sides_that_count].max() + tolerance)
    return np.maximum(at_places, np.negative(quantity.margins)) + tolerance
