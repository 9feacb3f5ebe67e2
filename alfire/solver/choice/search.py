"""Branch and bound over the sets of devices that are on.

A general solver of mixed-integer programs needs finite bounds, and its relaxation is as weak as this one. What makes
the search fast is that the last few places of a choice are bounded for all candidates at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from alfire.solver.choice.program import Optimum, Program
from alfire.support.errors import Interrupted
from alfire.support.parallel import Array

BATCH = 1000  # a branch with at most so many choices left is not split further


@dataclass(frozen=True)
class Node:
    """The devices `forced` count as on, and of the others only `candidates` may be. No such choice is below `bound`."""

    forced: Array
    candidates: Array
    bound: float
    relaxed: Optimum | None = None


@lru_cache(maxsize=256)
def _subsets(count: int, size: int) -> Array:
    return np.array(list(combinations(range(count), size)), int).reshape(comb(count, size), size)


class Search:
    """It leaves the `best` choice, if it has found one, and a `bound` below which there is none.

    A branch is dropped when it cannot gain more than `gap`. `most` limits the programs that are solved. `pulse` is
    called before each of them and each node, and may raise `Interrupted`.
    """

    def __init__(self, program: Program, count: int, gap: float, most: int, pulse: Callable[[], None]) -> None:
        self.program, self.count, self.gap, self.most, self.pulse = program, count, gap, most, pulse
        self.best: Optimum | None = None
        self.stack: list[Node] = []
        self.closed, self.cause = np.inf, ""  # the least bound of the branches that are done

    @property
    def bound(self) -> float:
        return min(self.closed, np.inf if self.best is None else self.best.value, *(node.bound for node in self.stack))

    @property
    def ceiling(self) -> float:
        return np.inf if self.best is None else self.best.value - self.gap

    def run(self) -> None:
        program, stack = self.program, self.stack
        always = (program.lower > 0) | (program.upper < 0)
        stack.append(Node(np.flatnonzero(always), np.flatnonzero(~always), -np.inf))
        self.always, polished = stack[0].forced, False
        try:
            while stack and program.solves < self.most:
                self.pulse()
                stack[-1:] = self._visit(stack[-1])  # it stays open if that is interrupted
                if self.best is not None and not polished:
                    polished = True
                    self._exchange()
            self.cause = f"the limit of {self.most} nodes was reached" if stack else ""
        except Interrupted as error:
            self.cause = str(error)

    def _visit(self, node: Node) -> list[Node]:
        if node.bound >= self.ceiling:
            self.closed = min(self.closed, node.bound)
            return []
        relaxed = node.relaxed or self._solve(
            np.concatenate([node.forced, node.candidates]), thoroughly=node.bound == -np.inf
        )
        bound, places = node.bound if relaxed is None else max(relaxed.value, node.bound), self.count - len(node.forced)
        if bound >= self.ceiling:
            self.closed = min(self.closed, bound)
            return []
        places = min(places, len(node.candidates))
        if comb(len(node.candidates), places) <= BATCH:
            rest = node.candidates[_subsets(len(node.candidates), places)]
            self._try(np.hstack([np.tile(node.forced, (len(rest), 1)), rest]), relaxed, bound, proving=True)
            return []
        strongest = 0 if relaxed is None else np.abs(relaxed.strengths[node.candidates]).argmax()
        others = np.delete(node.candidates, strongest)
        return [
            Node(node.forced, others, bound),
            Node(np.append(node.forced, node.candidates[strongest]), others, bound, relaxed),
        ]

    def _solve(self, chosen: Array, *, thoroughly: bool = False) -> Optimum | None:
        """An optimum that has few enough devices on is checked against all the state bounds, and may be the best."""
        self.pulse()
        while (found := self.program.solve(chosen)) is not None and found.value < self.ceiling:
            few = np.count_nonzero(found.strengths) <= self.count
            if not (few or thoroughly) or not self.program.learn(found):
                self.best = found if few else self.best
                break
        return found

    def _try(self, choices: Array, near: Optimum | None, least: float, *, proving: bool) -> None:
        """Solve for those of `choices` that no bound rules out, the most promising first."""
        bounds = np.full(len(choices), least)
        for known in (self.best, near, near and replace(near, prices=near.prices[:0], budget_price=0.0)):
            if known is not None and len(alive := np.flatnonzero(bounds < self.ceiling)):
                bounds[alive] = np.fmax(bounds[alive], self.program.bounds(choices[alive], known, self.ceiling))
        for index in np.argsort(bounds, kind="stable"):
            if bounds[index] >= self.ceiling:
                break
            if (found := self._solve(choices[index])) is not None:
                bounds[index] = found.value
        self.closed = min(self.closed, bounds.min()) if proving else self.closed

    def _exchange(self) -> None:
        """Swap one device for another while that gains. A good choice early prunes most."""
        before = None
        while self.best is not before and self.best is not None and self.program.solves < self.most:
            before = self.best
            on = np.union1d(np.flatnonzero(before.strengths), self.always)
            off = np.setdiff1d(np.arange(len(before.strengths)), on)
            stays = (
                [on] if len(on) < self.count else [np.delete(on, i) for i in np.flatnonzero(~np.isin(on, self.always))]
            )
            if stays and len(off):
                self._try(
                    np.array([np.append(kept, new) for kept in stays for new in off]), None, -np.inf, proving=False
                )
