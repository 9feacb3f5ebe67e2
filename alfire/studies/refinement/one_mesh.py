"""Solves a steady problem on its given mesh, with checkpoints that hold the solver's complete state."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from alfire.core.scaling import Scaling
from alfire.discretisation.formulation import FIELDS
from alfire.discretisation.model import Model
from alfire.result.solution import Solution, Step
from alfire.solver.optimiser import COUNTS, SolverState
from alfire.studies.checkpointer import Restart, redistributed
from alfire.studies.execution import execute, with_balance
from alfire.studies.listener import Listener
from alfire.studies.refinement.fitted_estimate import needs_fitted_mesh, with_fitted_estimate
from alfire.studies.refinement.method import CheckpointHook, LevelResult, Refinement
from alfire.studies.run import Run, fields_of
from alfire.support.errors import InputError
from alfire.support.parallel import Array, gathered, owned_by_root, total


class OneMesh(Refinement):
    """The strategy without refinement: one solve, whose result is always final.

    Attributes:
        run: the run to solve. After `solve` it is the last run, of which device selection takes several.
    """

    def __init__(self, model: Model, listener: Listener) -> None:
        self.model, self.run = model, Run(model, model.settings, listener)
        self._is_unchanged = False  # whether the checkpoint already held this converged result

    def warm_start(self, fields: dict[str, Array], last: Step) -> None:
        """Start from the optimum of a nearby problem, which ended with the outer step `last`."""
        self.run.optimiser.warm_start(self.run.formulation.iterate(fields), last.alpha, last.rho)

    def solve(self, checkpoint: CheckpointHook | None) -> LevelResult:
        # During device selection, an intermediate iterate has too many devices on, so it is not stored.
        if checkpoint is not None and not self.model.problem.is_combinatorial:
            self.run.add_monitor(lambda run: checkpoint(lambda: (run.solution(), self._restart_data(run))))
        fits_mesh = bool(self.run.settings.estimate) and needs_fitted_mesh(self.model)
        self.run, solution = execute(self.run, estimates=not fits_mesh)
        solution = with_fitted_estimate(self.run, solution) if fits_mesh else solution
        restart = Restart({}) if checkpoint is None else self._restart_data(self.run)
        return LevelResult(with_balance(self.run, solution), restart, True, self.run.interrupted)

    def _restart_data(self, run: Run) -> Restart:
        """Return the solver's state as restart data.

        The first entries of each solver array belong to the free nodes, and are stored as a field. Any further entries
        are stored under "extras". No arrays are stored unless `_is_portable` holds.
        """
        state, free = run.optimiser.state(), self.model.data.free
        arrays, extras = {}, {}
        for name, values in (state.arrays | {"origin": state.origin}).items() if self._is_portable(run) else ():
            arrays[name], extras[name] = np.zeros(self.model.space.local_size), gathered(run.comm, values[len(free) :])
            arrays[name][free] = values[: len(free)]
        numbers = state.numbers | {
            "extras": {name: values.tolist() for name, values in extras.items()},
            "units": asdict(state.scaling),
            "stretched": self.model.is_diagonally_scaled,
            "tol": run.settings.tol,
        }
        return Restart({"restart": numbers}, arrays, supersedes=not self._is_unchanged)

    def _is_portable(self, run: Run) -> bool:
        """Return whether the solver's arrays can be restored on any number of ranks.

        That requires all their entries to belong to nodes, or to rows that rank 0 holds.
        """
        few_rows = all(q.first.functional.is_dense or q.stated.at is not None for q in self.model.with_terms)
        return few_rows and not (self.model.problem.devices or run.optimiser.has_extra_unknowns)

    def resume(self, saved: Solution, restart: Restart, path: Path) -> None:
        """Restore the checkpoint. Its stored status is not trusted: the stored fields are judged again."""
        run = self.run
        if "refinement" in restart.record:
            raise InputError(f"{path} holds a refined mesh; resume it with an accuracy")
        if "restart" not in restart.record:
            raise InputError(f"{path} holds a result, but not the solver's state, so it cannot be resumed")
        if saved.schedule != run.settings.schedule:
            raise InputError(f"{path} was written by the {saved.schedule} schedule; resume it with that one")
        if not self.model.problem.is_combinatorial:  # device selection stores no state, and is repeated
            run.continue_history(saved.history)
            # Devices of degree 2 are solved again, since their places between the nodes are not stored.
            if not run.optimiser.finished and saved.degree == 1:
                arrays = redistributed(saved, restart.arrays, self.model.problem.mesh)
                fields = fields_of(saved) | {name: arrays.pop(name) for name in FIELDS}
                with run.computing():
                    self._restore_optimiser(saved, fields, restart.record["restart"], arrays)
        self._is_unchanged = saved.status == "converged" and run.optimiser.finished

    def _restore_optimiser(
        self, saved: Solution, fields: dict[str, Array], numbers: dict[str, Any], arrays: dict[str, Array]
    ) -> None:
        """Restore the optimiser from a checkpoint: exactly if the stored state fits, and otherwise from the fields.

        `fields` and `arrays` are given at this run's local vertices, and `numbers` has the solver's stored scalars.
        """
        run, optimiser, free = self.run, self.run.optimiser, self.model.data.free
        # The multiplier estimate "mu" and the multipliers "*nu*" have further entries for dense rows, at no vertex.
        extras: dict[str, list[float]] = {
            name: numbers.get("extras", {}).get(name, []) if name == "mu" or "nu" in name else [] for name in arrays
        }
        arrays = {
            name: np.append(a[free], owned_by_root(run.comm, np.array(extras[name]))) for name, a in arrays.items()
        }
        scaling, origin = run.discrete.scaling, run.formulation.origin
        if "units" in numbers:
            scaling, origin = (
                Scaling(**numbers["units"]),
                fields["state"][free] if saved.history else self.model.uncontrolled_state,
            )
            origin = arrays.pop("origin", origin)
        # Checkpoints of the first release lack the scaling. They hold the Tikhonov parameter alpha and the penalty
        # parameter rho both scaled and unscaled, which shows whether the scaling is the same.
        ratios = [numbers["alpha"] * scaling.alpha / saved.final_alpha, numbers["rho"] * scaling.rho / saved.final_rho]
        same_scaling = np.allclose(ratios, 1) and numbers.get("stretched", False) == self.model.is_diagonally_scaled
        extra_rows = int(total(run.comm, len(run.discrete.mass) - len(free)))
        is_complete = self._is_portable(run) and "mu" in extras and len(extras["mu"]) == extra_rows
        if is_complete and same_scaling:
            optimiser.restore(SolverState(scaling, origin, numbers, arrays))
        else:
            optimiser.rescale(scaling, origin)
        optimiser.add_counts({name: getattr(saved, name) for name in COUNTS})
        if saved.history:
            iterate = run.formulation.iterate(fields)
            if not (is_complete and same_scaling):
                optimiser.continue_from(iterate, saved.final_alpha, saved.final_rho)
            optimiser.rejudge(iterate, had_converged=saved.status == "converged")
