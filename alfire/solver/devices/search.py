"""Branch and bound over the sets of devices that are on.

A general solver of mixed-integer programs needs finite bounds, and its relaxation is as weak as this one. What makes
the search fast under a count is that the last few places of a choice are bounded for all candidates at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from alfire.core.controls import Rules
from alfire.linalg.native import library
from alfire.solver.devices.bounds import lower_bounds
from alfire.solver.devices.program import MOST_ROUNDS, DeviceProgram, Optimum
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Interrupted
from alfire.support.parallel import Array

BATCH = 5000  # a branch with at most so many choices left is not split further; their bounds cost about ten programs


@dataclass(frozen=True)
class Node:
    """The devices `forced` count as on, and of the others only `candidates` may be. No such choice is below `bound`.

    The amounts lie in the `box`.
    """

    forced: Array
    candidates: Array
    box: Array
    bound: float
    relaxed: Optimum | None = None


@lru_cache(maxsize=256)
def _subsets(count: int, size: int) -> Array:
    return np.array(list(combinations(range(count), size)), int).reshape(comb(count, size), size)


class Search:
    """It leaves the `best` choice under the `rules`, if it has found one, and a `bound` below which there is none.

    A branch is dropped when it cannot gain more than the program's gap. `most` limits the programs that are solved.
    `report_progress` is called before each of them and each node, and may raise `Interrupted`.
    """

    def __init__(self, program: DeviceProgram, rules: Rules, most: int, report_progress: Callable[[], None]) -> None:
        self.program, self.rules, self.most, self.report_progress = program, rules, most, report_progress
        self.kernels = library(program.comm, "solver/devices/bounds.c")
        self.best: Optimum | None = None
        self.termination: Termination | None = None
        self.closed = np.inf  # the least bound of the branches that are done
        # The choices that each kind of starting prices has ruled out. The most useful kind is tried first.
        self.ruled_out = np.zeros(3, int)
        on = rules.amounts((program.box[0] > 0) | (program.box[1] < 0)) > 0
        self.always, self.batched = np.flatnonzero(on), rules.only_count and rules.control_intervals == 1
        free = ~on & ~rules.clashes[self.always].any(axis=0)
        self.stack = [Node(self.always, np.flatnonzero(free), program.box, -np.inf)]

    @property
    def bound(self) -> float:
        return min(self.closed, np.inf if self.best is None else self.best.value, *(node.bound for node in self.stack))

    @property
    def ceiling(self) -> float:
        if self.best is None:
            return np.inf
        return self.best.value - max(self.program.gap, self.program.relative * self.best.value)

    @property
    def proved(self) -> bool:
        """Whether no choice is left that could gain more than the program's gap on the best."""
        return self.best is not None and self.bound >= self.ceiling

    def run(self) -> None:
        stack, polished = self.stack, not self.batched
        try:
            while stack and self.program.solves < self.most:
                self.report_progress()
                stack[-1:] = self._visit(stack[-1])  # it stays open if that is interrupted
                if self.best is not None and not polished:
                    polished = True
                    self._exchange()
            if stack:
                self.termination = Termination(Cause.NODE_LIMIT, f"the limit of {self.most} nodes was reached")
        except Interrupted as error:
            self.termination = Termination(error.cause, str(error))

    def _visit(self, node: Node) -> list[Node]:
        relaxed, places = node.relaxed, min(self.rules.count - len(node.forced), len(node.candidates))
        if relaxed is None and node.bound < self.ceiling:
            candidates = node.candidates if places else node.candidates[:0]
            relaxed = self._solve(node.forced, candidates, node.box, thoroughly=node.bound == -np.inf)
        bound = node.bound if relaxed is None else max(relaxed.value, node.bound)
        if bound >= self.ceiling or not places:
            self.closed = min(self.closed, bound)
            return []
        if self.batched and comb(len(node.candidates), places) <= BATCH:
            rest = node.candidates[_subsets(len(node.candidates), places)]
            self._try(np.hstack([np.tile(node.forced, (len(rest), 1)), rest]), relaxed, bound, proving=True)
            return []
        return self._branches(replace(node, bound=bound), relaxed)

    def _branches(self, node: Node, relaxed: Optimum | None) -> list[Node]:
        """With the strongest candidate off, and on. One with a least strength is on with either sign."""
        amounts = self.rules.amounts(np.zeros(self.program.size) if relaxed is None else relaxed.unknowns)
        device = node.candidates[np.abs(amounts[node.candidates] * self.rules.binding[node.candidates]).argmax()]
        others = node.candidates[node.candidates != device]
        on = Node(np.append(node.forced, device), others[~self.rules.clashes[device, others]], node.box, node.bound)
        found = [Node(node.forced, others, node.box, node.bound)]
        if not (least := self.rules.least[device]):
            same = self.rules.only_count and len(on.forced) < self.rules.count
            return [*found, replace(on, relaxed=relaxed if same else None)]
        for ends in [(-np.inf, -least), (least, np.inf)][:: 1 if amounts[device] > 0 else -1]:
            box = node.box.copy()
            box[:, device] = max(box[0, device], ends[0]), min(box[1, device], ends[1])
            found += [replace(on, box=box)] * bool(box[0, device] <= box[1, device])
        return found

    def _solve(self, forced: Array, candidates: Array, box: Array, *, thoroughly: bool = False) -> Optimum | None:
        """An optimum that keeps the rules is checked against all the limits, and may be the best.

        A candidate pays the share of its fixed cost that its amount has of its greatest.
        """
        program, rules, fixed = self.program, self.rules, self.rules.fixed_costs
        allowed, shares = np.isin(np.arange(len(fixed)), [*forced, *candidates]), np.zeros(len(fixed))
        shares[candidates] = (fixed / np.maximum(rules.amounts(np.abs(box).max(axis=0)), 1e-300))[candidates]
        more = (0, program.size - program.count)
        box = np.where(np.pad(np.tile(allowed, rules.control_intervals), more, constant_values=True), box, 0.0)
        surcharge = np.pad(np.tile(shares, rules.control_intervals), more)
        paid = fixed[forced].sum() - fixed[self.always].sum()  # the program's constant has those
        for _ in range(MOST_ROUNDS):
            self.report_progress()
            if (found := program.solve(box, surcharge)) is None:
                return None
            amounts, relaxed = rules.amounts(found.unknowns), replace(found, value=found.value - found.fall + paid)
            kept = self.rules.are_kept(amounts)
            if relaxed.value >= self.ceiling or not (kept or thoroughly):
                break
            if program.learn(found):
                continue
            owed = fixed @ (amounts != 0) - fixed[self.always].sum()
            value = found.value - surcharge @ np.abs(found.unknowns) + owed
            if not (kept and value < self.ceiling):
                break
            if (measured := program.measured(found, owed) if program.linear else value) is not None:
                self.best = replace(found, value=measured) if measured < self.ceiling else self.best
                return replace(relaxed, value=relaxed.value + (measured - value))
        return relaxed

    def _try(self, choices: Array, near: Optimum | None, least: float, *, proving: bool) -> None:
        """Solve for those of `choices` that no bound rules out, the most promising first."""
        bounds = np.full(len(choices), least)
        starts = [np.zeros(0) if near else None, near and near.prices, self.best and self.best.prices]
        for kind in np.argsort(-self.ruled_out, kind="stable"):
            if (prices := starts[kind]) is not None and len(alive := np.flatnonzero(bounds < self.ceiling)):
                found = lower_bounds(self.kernels, self.program, choices[alive], prices, self.ceiling)
                bounds[alive] = np.fmax(bounds[alive], found)
                self.ruled_out[kind] += np.count_nonzero(found >= self.ceiling)
        program, last_used, linear = self.program, None, not self.program.Q.any()
        for index in np.argsort(bounds, kind="stable")[: np.count_nonzero(bounds < self.ceiling)]:
            # One proof of infeasibility often holds for most choices.
            if program.proofs and program.proofs[0] is not last_used:
                last_used = program.proofs[0]
                bounds[program.priced_bounds(choices, last_used, with_objective=False) > 0] = np.inf
            if bounds[index] >= self.ceiling:
                continue
            if (found := self._solve(choices[index], choices[index][:0], program.box)) is not None:
                # The ascent above needs a Hessian. Without one, each optimum's prices bound the other choices.
                if linear and found.value < np.inf:
                    bounds = np.fmax(bounds, program.priced_bounds(choices, found.prices, with_objective=True))
                bounds[index] = found.value
        self.closed = min(self.closed, bounds.min()) if proving else self.closed

    def _exchange(self) -> None:
        """Swap one device for another while that gains. A good choice early prunes most."""
        before, count = None, self.program.count
        while self.best is not before and self.best is not None and self.program.solves < self.most:
            before = self.best
            on = np.union1d(np.flatnonzero(before.unknowns[:count]), self.always)
            off, spare = np.setdiff1d(np.arange(count), on), np.flatnonzero(~np.isin(on, self.always))
            stays = [on] if len(on) < self.rules.count else [np.delete(on, i) for i in spare]
            if stays and len(off):
                self._try(
                    np.array([np.append(kept, new) for kept in stays for new in off]), None, -np.inf, proving=False
                )
