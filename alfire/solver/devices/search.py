"""Branch and bound over the subsets of devices that are switched on.

A general mixed-integer solver needs finite bounds, and its relaxation is as weak as this one. Under a cardinality
constraint this search is fast because it enumerates the last few devices of a subset, and bounds all those completions
at once. Prices are the multipliers of the program's rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from alfire.core.controls import SelectionRules
from alfire.linalg.native import library
from alfire.solver.devices.bounds import lower_bounds
from alfire.solver.devices.program import MOST_ROUNDS, DeviceProgram, Optimum
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Interrupted
from alfire.support.parallel import Array

# A node with at most this many subsets left is enumerated instead of branched. Bounding that many subsets costs about
# as much as ten solves.
BATCH = 5000


@dataclass(frozen=True)
class Node:
    """A node of the branch-and-bound tree.

    Attributes:
        forced: the devices that count as on.
        candidates: the undecided devices. All others are off.
        box: the bounds on the program's unknowns.
        bound: a lower bound on the objective of every subset below this node.
        relaxed: the optimum of the node's relaxation, if it is inherited from the parent.
    """

    forced: Array
    candidates: Array
    box: Array
    bound: float
    relaxed: Optimum | None = None


@lru_cache(maxsize=256)
def _subsets(count: int, size: int) -> Array:
    """Return all subsets of `range(count)` with `size` elements, one in each row."""
    return np.array(list(combinations(range(count), size)), int).reshape(comb(count, size), size)


class Search:
    """A depth-first branch-and-bound search for the best subset of devices. Its construction and `run` are collective.

    A branch is pruned when it cannot improve on the incumbent by more than the program's gap.

    Args:
        program: the quadratic program over all devices.
        rules: the combinatorial constraints.
        max_solves: the search stops once this many programs have been solved.
        report_progress: called before each solve and each node. It may raise `Interrupted`.

    Attributes:
        best: the incumbent, or None while no feasible subset is known.
        termination: why the search stopped early, or None.
        always: the devices whose bounds exclude 0, so that they are always on.
    """

    def __init__(
        self, program: DeviceProgram, rules: SelectionRules, max_solves: int, report_progress: Callable[[], None]
    ) -> None:
        self.program, self.rules, self.max_solves, self.report_progress = program, rules, max_solves, report_progress
        self.kernels = library(program.comm, "solver/devices/bounds.c")
        self.best: Optimum | None = None
        self.termination: Termination | None = None
        self.closed = np.inf  # the smallest lower bound of the closed branches
        # How many subsets each start of the dual ascent (zero, the relaxation's prices, the incumbent's prices) has
        # pruned. The most successful start is tried first.
        self.ruled_out = np.zeros(3, int)
        on = rules.amounts((program.box[0] > 0) | (program.box[1] < 0)) > 0
        self.always, self.batched = np.flatnonzero(on), rules.only_count and rules.control_intervals == 1
        free = ~on & ~rules.clashes[self.always].any(axis=0)
        self.stack = [Node(self.always, np.flatnonzero(free), program.box, -np.inf)]

    @property
    def bound(self) -> float:
        """A lower bound on the objective of every permitted subset."""
        return min(self.closed, np.inf if self.best is None else self.best.value, *(node.bound for node in self.stack))

    @property
    def cutoff(self) -> float:
        """The value at and above which a branch is pruned: the incumbent's value minus the allowed gap."""
        if self.best is None:
            return np.inf
        return self.best.value - max(self.program.gap, self.program.relative * self.best.value)

    @property
    def proved(self) -> bool:
        """Whether the incumbent is proved optimal to within the program's gap."""
        return self.best is not None and self.bound >= self.cutoff

    def run(self) -> None:
        """Search until the tree is exhausted, the limit on solves is reached, or a signal arrives."""
        stack, polished = self.stack, not self.batched
        try:
            while stack and self.program.solves < self.max_solves:
                self.report_progress()
                stack[-1:] = self._visit(stack[-1])  # the node stays open if its visit is interrupted
                if self.best is not None and not polished:
                    polished = True
                    self._exchange()
            if stack:
                self.termination = Termination(Cause.NODE_LIMIT, f"the limit of {self.max_solves} nodes was reached")
        except Interrupted as error:
            self.termination = Termination(error.cause, str(error))

    def _visit(self, node: Node) -> list[Node]:
        """Bound a node and return its children, of which there are none if it is pruned or enumerated."""
        relaxed, vacancies = node.relaxed, min(self.rules.count - len(node.forced), len(node.candidates))
        if relaxed is None and node.bound < self.cutoff:
            candidates = node.candidates if vacancies else node.candidates[:0]
            relaxed = self._solve(node.forced, candidates, node.box, all_rows=node.bound == -np.inf)
        bound = node.bound if relaxed is None else max(relaxed.value, node.bound)
        if bound >= self.cutoff or not vacancies:
            self.closed = min(self.closed, bound)
            return []
        if self.batched and comb(len(node.candidates), vacancies) <= BATCH:
            completions = node.candidates[_subsets(len(node.candidates), vacancies)]
            self._enumerate(
                np.hstack([np.tile(node.forced, (len(completions), 1)), completions]), relaxed, bound, proving=True
            )
            return []
        return self._branches(replace(node, bound=bound), relaxed)

    def _branches(self, node: Node, relaxed: Optimum | None) -> list[Node]:
        """Return the children in which the relaxation's strongest candidate is off, and on.

        A device with a minimum strength gets one child for each sign. The last child is visited first.
        """
        amounts = self.rules.amounts(np.zeros(self.program.size) if relaxed is None else relaxed.unknowns)
        device = node.candidates[np.abs(amounts[node.candidates] * self.rules.binding[node.candidates]).argmax()]
        others = node.candidates[node.candidates != device]
        on = Node(np.append(node.forced, device), others[~self.rules.clashes[device, others]], node.box, node.bound)
        children = [Node(node.forced, others, node.box, node.bound)]
        if not (minimum := self.rules.least[device]):
            same_relaxation = self.rules.only_count and len(on.forced) < self.rules.count
            return [*children, replace(on, relaxed=relaxed if same_relaxation else None)]
        for interval in [(-np.inf, -minimum), (minimum, np.inf)][:: 1 if amounts[device] > 0 else -1]:
            box = node.box.copy()
            box[:, device] = max(box[0, device], interval[0]), min(box[1, device], interval[1])
            children += [replace(on, box=box)] * bool(box[0, device] <= box[1, device])
        return children

    def _solve(self, forced: Array, candidates: Array, box: Array, *, all_rows: bool = False) -> Optimum | None:
        """Solve the relaxation in which only `forced` and `candidates` may be on. Return None if the solvers fail.

        A candidate's fixed cost is relaxed to `fixed cost |amount| / largest amount`. An optimum that obeys the rules
        is checked against all limits by constraint generation, and may become the incumbent. With `all_rows`, rows
        are generated for any other optimum too.
        """
        program, rules, fixed = self.program, self.rules, self.rules.fixed_costs
        allowed, unit_costs = np.isin(np.arange(len(fixed)), [*forced, *candidates]), np.zeros(len(fixed))
        unit_costs[candidates] = (fixed / np.maximum(rules.amounts(np.abs(box).max(axis=0)), 1e-300))[candidates]
        padding = (0, program.size - program.count)
        box = np.where(np.pad(np.tile(allowed, rules.control_intervals), padding, constant_values=True), box, 0.0)
        surcharge = np.pad(np.tile(unit_costs, rules.control_intervals), padding)
        forced_costs = fixed[forced].sum() - fixed[self.always].sum()  # the program's constant includes the latter
        for _ in range(MOST_ROUNDS):
            self.report_progress()
            if (optimum := program.solve(box, surcharge)) is None:
                return None
            amounts, relaxed = (
                rules.amounts(optimum.unknowns),
                replace(optimum, value=optimum.value - optimum.suboptimality + forced_costs),
            )
            obeys_rules = self.rules.are_satisfied(amounts)
            if relaxed.value >= self.cutoff or not (obeys_rules or all_rows):
                break
            if program.add_violated_rows(optimum):
                continue
            incurred_costs = fixed @ (amounts != 0) - fixed[self.always].sum()
            value = optimum.value - surcharge @ np.abs(optimum.unknowns) + incurred_costs
            if not (obeys_rules and value < self.cutoff):
                break
            if (measured := program.recomputed_value(optimum, incurred_costs) if program.linear else value) is not None:
                self.best = replace(optimum, value=measured) if measured < self.cutoff else self.best
                return replace(relaxed, value=relaxed.value + (measured - value))
        return relaxed

    def _enumerate(self, choices: Array, relaxed: Optimum | None, node_bound: float, *, proving: bool) -> None:
        """Solve for each subset in `choices` that no lower bound prunes, the most promising first.

        Args:
            choices: a row of device indices for each subset.
            relaxed: the optimum of the node's relaxation, if known. Its prices start the dual ascent.
            node_bound: a lower bound that holds for all the subsets.
            proving: whether the subsets exhaust a branch, so that their bounds enter the global lower bound.
        """
        bounds = np.full(len(choices), node_bound)
        starts = [np.zeros(0) if relaxed else None, relaxed and relaxed.prices, self.best and self.best.prices]
        for start in np.argsort(-self.ruled_out, kind="stable"):
            if (prices := starts[start]) is not None and len(unpruned := np.flatnonzero(bounds < self.cutoff)):
                dual_bounds = lower_bounds(self.kernels, self.program, choices[unpruned], prices, self.cutoff)
                bounds[unpruned] = np.fmax(bounds[unpruned], dual_bounds)
                self.ruled_out[start] += np.count_nonzero(dual_bounds >= self.cutoff)
        program, last_used, linear = self.program, None, not self.program.Q.any()
        for index in np.argsort(bounds, kind="stable")[: np.count_nonzero(bounds < self.cutoff)]:
            # One certificate of infeasibility often holds for most subsets.
            if program.proofs and program.proofs[0] is not last_used:
                last_used = program.proofs[0]
                bounds[program.priced_bounds(choices, last_used, with_objective=False) > 0] = np.inf
            if bounds[index] >= self.cutoff:
                continue
            if (optimum := self._solve(choices[index], choices[index][:0], program.box)) is not None:
                # Dual ascent needs a Hessian. In a linear program, each optimum's prices bound the other subsets.
                if linear and optimum.value < np.inf:
                    bounds = np.fmax(bounds, program.priced_bounds(choices, optimum.prices, with_objective=True))
                bounds[index] = optimum.value
        self.closed = min(self.closed, bounds.min()) if proving else self.closed

    def _exchange(self) -> None:
        """Improve the incumbent by adding or swapping one device at a time. A good early incumbent prunes most."""
        previous, count = None, self.program.count
        while self.best is not previous and self.best is not None and self.program.solves < self.max_solves:
            previous = self.best
            on = np.union1d(np.flatnonzero(previous.unknowns[:count]), self.always)
            off, removable = np.setdiff1d(np.arange(count), on), np.flatnonzero(~np.isin(on, self.always))
            retained = [on] if len(on) < self.rules.count else [np.delete(on, i) for i in removable]
            if retained and len(off):
                self._enumerate(
                    np.array([np.append(kept, new) for kept in retained for new in off]), None, -np.inf, proving=False
                )
