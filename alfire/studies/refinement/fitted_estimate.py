"""Estimates the error of a steady solve whose diffusion jumps within cells, on a mesh that is split along the jumps.

Elements of a higher degree miss the state's kink in a cut cell just as the solver's do, so they cannot show that error.
"""

from dataclasses import replace
from time import perf_counter

import numpy as np

from alfire.discretisation.model import Model
from alfire.mesh.vertices import has_discontinuous_coordinates
from alfire.result.solution import Solution
from alfire.studies.estimates import CoarseDesign, estimate_errors, with_unknown_error
from alfire.studies.execution import assemble, execute
from alfire.studies.listener import AuxiliaryListener
from alfire.studies.refinement.design import design_fields, on_refined
from alfire.studies.refinement.meshes import Meshes, edges_to_follow
from alfire.studies.run import Run
from alfire.support.errors import Breakdown, InputError, NoRoom
from alfire.support.parallel import largest


def needs_fitted_mesh(model: Model) -> bool:
    """Return whether a model's diffusion jumps within cells that can be split, and nothing is thinner than those."""
    is_periodic = has_discontinuous_coordinates(model.problem.mesh)
    return not (is_periodic or model.thin_features) and bool(edges_to_follow(model))


def with_fitted_estimate(run: Run, solution: Solution) -> Solution:
    """Solve again on the fitted mesh, and return the run's Solution with the estimate from there. Collective."""
    began, settings = perf_counter(), replace(run.settings, estimate=False)
    if solution.status != "converged" or not (meshes := Meshes(run.model)).fit():
        return estimate_errors(run, solution).solution
    try:
        model = assemble(replace(meshes.problem, beta=run.model.beta), settings)
        fitted_run, fitted = execute(Run(model, settings, AuxiliaryListener(run.listener)))
        if fitted_run.interrupted:
            run.note_interruption()
        if fitted.status != "converged":
            raise Breakdown("the problem is infeasible" if fitted.status == "infeasible" else "the solve did not end")
        fields = design_fields(run, fitted_run, meshes.refined)
    except (Breakdown, InputError, NoRoom) as error:
        return with_unknown_error(solution, f"on a mesh that follows the jumps of the diffusion, {error}")
    change = largest(run.comm, np.abs(fields["state"] - on_refined(run, run.fields()["state"], meshes.refined)))
    solution = estimate_errors(fitted_run, solution, design=CoarseDesign(fields, change)).solution
    return replace(solution, seconds=solution.seconds | {"estimate": perf_counter() - began})
