"""Checks a choice of devices on a nonlinear equation against its best rivals, and takes the best of them all."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import cast

import numpy as np

from alfire.discretisation.device_controls import DeviceControls
from alfire.solver.devices.program import DeviceProgram
from alfire.solver.devices.search import Search
from alfire.studies.listener import AuxiliaryListener, SearchProgress
from alfire.studies.run import Run
from alfire.support.errors import Breakdown, Interrupted
from alfire.support.parallel import Array

RIVALS = 5  # so many choices that look best on the linearised equation are solved on the true one, in each round
MAX_ROUNDS = 10  # each finds a better choice; two are usual
RIVAL_TOL = 1e-4  # the tolerance of those solves, and the fraction by which a rival must be better
Merit = tuple[bool, float]  # whether a choice's solve did not converge, and then its violation, or else its objective


@dataclass(frozen=True)
class Choice:
    """A choice of devices, solved on the true equation.

    Attributes:
        signs: the sign of each group of devices, with 0 for off.
        merit: a lower one is better.
        fields: its design, in the user's units.
    """

    signs: Array
    merit: Merit
    fields: dict[str, Array]


class Rivals:
    """A local search among the choices of devices. Its methods are collective.

    A choice's rivals are the best choice on the equation as linearised at its design, and those that add, drop or swap
    one device.

    Args:
        run: the solved relaxation, in which all devices may be on.

    Attributes:
        solved: the choices so far, by their signs.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.controls = run, cast(DeviceControls, run.model.controls)
        self.solved: dict[tuple[float, ...], Choice] = {}

    def best(self, first: Array, fields: dict[str, Array]) -> Choice:
        """Return the best choice found from the signs `first`, and from a design with those `fields`."""
        best = self._solve(self._normalised(first), fields)
        for _ in range(MAX_ROUNDS):
            try:
                rivals = [] if self.run.interrupted else self._most_promising(best)
            except (Breakdown, Interrupted):
                break
            solved = (self._solve(signs, best.fields) for signs in rivals if not self.run.interrupted)
            leader = min(solved, key=lambda choice: choice.merit, default=best)
            if leader.merit >= (best.merit[0], best.merit[1] - RIVAL_TOL * abs(best.merit[1])):
                break
            best = leader
        return best

    def _normalised(self, amounts: Array) -> Array:
        """Return the signs of some amounts. A sign matters only to a group with a least strength, so others get 1."""
        return np.where(self.controls.groups.least > 0, np.sign(amounts), amounts != 0)

    def _run_for(self, signs: Array | None) -> Run:
        settings = replace(self.run.settings, tol=max(self.run.settings.tol, RIVAL_TOL))
        box = None if signs is None else self.controls.box_of(signs)
        return Run(self.run.model, settings, AuxiliaryListener(self.run.listener), box)

    def _solve(self, signs: Array, fields: dict[str, Array]) -> Choice:
        run = self._run_for(signs)
        run.start_from_design(fields)
        run.optimise()
        if run.interrupted:
            self.run.note_interruption()
        verdict, discrete = run.verdict(), run.discrete
        y, u, is_design = verdict.iterate.y, verdict.iterate.u, verdict.status == "converged"
        size = discrete.objective(y, u) * discrete.scaling.objective if is_design else discrete.violation(y, u)
        choice = self.solved[tuple(signs)] = Choice(signs, (not is_design, size), run.fields())
        objective = min((each.merit[1] for each in self.solved.values() if not each.merit[0]), default=np.inf)
        self.run.listener.searching(SearchProgress(objective, -np.inf, len(self.solved), "choices"))
        return choice

    def _most_promising(self, choice: Choice) -> list[Array]:
        """Return the signs of the `RIVALS` that are best when linearised at a choice's design, and are unsolved."""
        run = self._run_for(None)
        discrete, rules = run.discrete, self.controls.rules(run.discrete.scaling)
        with run.computing():
            program = DeviceProgram(discrete, run.formulation.iterate(choice.fields), run.settings.tol, 1.0)
            search = Search(program, rules, run.settings.max_nodes, self.run.stop_on_signal)
            search.run()
            found = [] if search.best is None else [self._normalised(rules.amounts(search.best.unknowns))]
            candidates = {tuple(signs): signs for signs in [*found, *self._neighbours(choice.signs)]}
            ranked = [
                (self._linearised_merit(program, run, signs), key)
                for key, signs in candidates.items()
                if key not in self.solved and rules.are_satisfied(np.where(signs, np.inf, 0.0))
            ]
        return [candidates[key] for _, key in sorted(ranked)[:RIVALS]]

    def _neighbours(self, signs: Array) -> Iterator[Array]:
        """Yield the signs with one group added, dropped or swapped."""
        dropped = [None, *np.flatnonzero((signs != 0) & ~self.controls.always_on)]
        is_signed = self.controls.groups.least > 0
        added = [(group, sign) for group in np.flatnonzero(signs == 0) for sign in (1, -1)[: 1 + is_signed[group]]]
        for off, on in product(dropped, [None, *added]):
            changed = signs.copy()
            if off is not None:
                changed[off] = 0
            if on is not None:
                changed[on[0]] = on[1]
            yield changed

    def _linearised_merit(self, program: DeviceProgram, run: Run, signs: Array) -> Merit:
        box, scaling = program.box.copy(), run.discrete.scaling
        box[:, : program.count] = self.controls.box_of(signs) / scaling.control * program.weights
        if (optimum := program.optimum(box, self.run.stop_on_signal)) is None:
            return True, np.inf
        fixed_costs = self.controls.groups.fixed_costs @ (signs != 0) / scaling.objective
        return (True, optimum.violation) if optimum.value == np.inf else (False, optimum.value + fixed_costs)
