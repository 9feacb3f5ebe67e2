"""Evaluates a run's design on a finer mesh, or with shorter time steps."""

import numpy as np

from alfire.mesh.refined import Refined
from alfire.studies.run import Run
from alfire.support import vectors
from alfire.support.parallel import Array


def on_refined(run: Run, values: Array, refined: Refined | None) -> Array:
    """Interpolate a nodal field of a run to a `refined` mesh. None means the run's own mesh."""
    return values if refined is None else refined.interpolate_from_root(run.model.space.function(values)).dat.data_ro


def design_fields(run: Run, finer: Run, refined: Refined | None) -> dict[str, Array]:
    """Return the fields that the design of `run` gives in the model of a `finer` run with the same end time.

    `refined` is that model's mesh, or None if only its time steps differ. Collective.
    """
    model, grid, fields = finer.model, run.model.grid, run.fields()
    # The coarse control interval that contains each fine one.
    coarse_interval = np.arange(model.grid.interval_count) // (model.grid.interval_count // grid.interval_count)
    if model.problem.devices:
        design = {"strengths": fields["strengths"].reshape(grid.interval_count, -1)[coarse_interval].ravel()}
    else:
        controls = vectors.dense(fields["control"]).reshape(grid.count, len(fields["control"]) // grid.count)
        fine_controls = np.array([on_refined(run, control, refined) for control in controls[grid.first_stages]])
        design = {"control": fine_controls[coarse_interval[model.grid.interval]].ravel()}
    with finer.computing():
        return finer.formulation.fields_of_control(design, finer.verdict().iterate)


def peak_loads(run: Run) -> Array:
    """Return the modulus of the load that limits and peaks of the state put on the adjoint, summed over the stages."""
    model, fields = run.model, run.fields()
    loads = np.zeros(model.space.local_size)
    for weight, multiplier in zip(model.grid.weight, model.stages.split(fields["multiplier"])):
        loads += weight * model.space.mass * np.abs(multiplier)
    for quantity in model.with_terms:
        if quantity.stated.is_state and quantity.first.has_extremes and quantity.key in fields:
            for part, duals in zip(quantity.parts, quantity.duals_by_stage(fields)):
                loads += np.abs(part.functional.product(transpose=True)(duals))
    return loads
