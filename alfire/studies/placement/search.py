"""The search for the best layout: several starts, then exchanges, then a fine descent from the best."""

from collections.abc import Iterable
from operator import itemgetter

import numpy as np

from alfire.mesh import balls
from alfire.result.solution import Solution
from alfire.statement.problem import Problem
from alfire.studies import signals
from alfire.studies.listener import SearchProgress
from alfire.studies.placement import relaxation, starts
from alfire.studies.placement.descent import FINE, ROUGH, descend
from alfire.studies.placement.intervals import ControlIntervals
from alfire.studies.placement.layout import NEARLY, DeviceKind, Layout
from alfire.studies.placement.site import DeviceBall, Site
from alfire.studies.placement.surrogate import Surrogate
from alfire.studies.run import Run
from alfire.support.errors import InputError
from alfire.support.parallel import Array

STARTS, EXCHANGES = 6, 3
# For sensors alone, the balls are fitted anew in turn: at most so often, while the objective falls to this share.
REFITS, WORTH_ANOTHER = 4, 0.9


class LayoutSearch:
    """`run` has solved the `convex` problem. The ranks share the starts, and then each makes the same exchanges.

    On a signal it returns the best layout so far.
    """

    def __init__(
        self,
        run: Run,
        site: Site,
        control_intervals: ControlIntervals,
        problem: Problem,
        radius: float,
        bounds: tuple[float, float],
        spacing: float,
        convex: Solution,
    ) -> None:
        self.surrogate = Surrogate(run, site.root, control_intervals)
        self.site, self.comm, self.listener = site, run.comm, run.listener
        self.spots = site.spots[site.room(site.spots) >= radius] if len(site.spots) else site.spots
        if not len(self.spots):
            raise InputError(f"radius: a ball of radius {radius:g} fits nowhere in the control region")
        scaling, d, duration = run.discrete.scaling, site.dimension, control_intervals.weights.sum()
        covered = (
            balls.measure(radius, d) * site.girth * len(site.spots) * duration / max(d, 1) / scaling.control_volume
        )
        priced = relaxation.unsized(problem) if len(control_intervals.weights) == 1 else problem
        self.kind = DeviceKind(
            DeviceBall.of(d, radius, covered),
            2 * radius + spacing,
            (bounds[0] / scaling.effort, bounds[1] / scaling.effort),
            priced.beta / scaling.adjoint,
            problem.alpha * scaling.effort**2 / scaling.objective,
            priced.sizing / scaling.adjoint,
            control_intervals,
            scaling.effort,
        )
        self.scaling, self.constant = scaling, run.discrete.constant
        # The convex problem drops a net that only a Dirichlet wall can take up. Its optimum is then a poor guide.
        self.net_was_dropped = len(control_intervals.nets) > 0 and run.model.problem.net is None
        self.least, self.descents = np.inf, 0
        self.bound = -np.inf if convex.lower_bound is None else convex.lower_bound

    def best(self, count: int, known: Layout | None = None) -> Layout:
        """Of `count` balls, or fewer if so many do not fit. A `known` layout competes with the starts."""
        for number in range(self._most_that_fit(count), 0, -1):
            best = _first([self._started(number), *([known] if known else [])])
            if best.misfit <= 0 or self._stopped():
                break
        for rank in range(min(EXCHANGES, number)):
            best = self._improved(
                best, [starts.exchanged(best, self.surrogate, self.site, self.kind, self.spots, rank)]
            )
        for _ in range(REFITS * bool(self.surrogate.readings)):
            before = best
            for rank in range(min(EXCHANGES, number)):
                best = self._improved(
                    best, starts.refitted(best, self.surrogate, self.site, self.kind, self.spots, rank)
                )
            if best.value > WORTH_ANOTHER * before.value:
                break
        best = self._improved(best, [(best.centres, best.strengths)], FINE)
        if number < count and not self._stopped():
            self.listener.notice(f"only {number} of the {count} balls fit into the control region so far apart")
        return best

    def resumed(self, count: int, saved: Solution) -> Layout:
        """A finished search of the same balls is not made again."""
        if len(saved.devices) != count or any(device.radius != self.kind.ball.radius for device in saved.devices):
            return self.best(count)
        strengths = (
            np.transpose([device.schedule or [device.strength] for device in saved.devices]) / self.scaling.effort
        )
        control_intervals = len(self.kind.control_intervals.weights)
        strengths = strengths[
            np.arange(control_intervals) * len(strengths) // control_intervals
        ]  # the last solve may have halved the steps
        centres = np.array([device.centre for device in saved.devices])
        layout = self.comm.bcast(self._descend(centres, np.clip(strengths, *self.kind.bounds), FINE))
        return layout if saved.status == "converged" and layout.misfit <= 0 else self.best(count, layout)

    def _most_that_fit(self, count: int) -> int:
        """A box around the region is cut into cells so small that no two centres lie in one."""
        sides = np.ptp(self.site.box, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            cells = np.prod(np.floor(sides * np.sqrt(len(sides)) / self.kind.apart) + 1)
        return int(cells) if cells < count else count

    def _started(self, count: int) -> Layout:
        """Seeds often lead to the same clusters, which are tried once."""
        size, rank, found = self.comm.size, self.comm.rank, list[Layout]()
        given = self.surrogate, self.site, self.kind, self.spots, count
        drawn = self.comm.allreduce([(seed, starts.clustered(*given, seed)) for seed in range(rank, STARTS, size)])
        if self.net_was_dropped:
            drawn += enumerate(starts.beside_cold_walls(*given), STARTS)
        by_centres = {frozenset(map(tuple, start[0])): start for _, start in sorted(drawn, key=itemgetter(0))}
        for first in range(0, len(by_centres), size):
            own = list(by_centres.values())[first + rank :][:1]
            found += self.comm.allreduce([self._descend(centres, strengths, ROUGH) for centres, strengths in own])
            if self._stopped():
                break
        return _first(found)

    def _improved(self, best: Layout, tries: list[tuple[Array, Array]], gain: float = ROUGH) -> Layout:
        if self._stopped():
            return best
        return self.comm.bcast(_first([best, *(self._descend(*start, gain) for start in tries)]))

    def _descend(self, centres: Array, strengths: Array, gain: float) -> Layout:
        layout = descend(self.surrogate, self.site, self.kind, (centres, strengths), gain, self._pulse)
        self.descents += 1
        if layout.misfit <= 0 and layout.violation <= NEARLY:
            self.least = min(self.least, (layout.value + self.constant) * self.scaling.objective)
        return layout

    def _pulse(self) -> bool:
        """Whether to stop. It is this rank's own."""
        self.listener.searching(SearchProgress(self.least, self.bound, self.descents, "layouts"))
        return signals.pending()

    def _stopped(self) -> bool:
        return signals.received(self.comm) is not None


def _first(layouts: Iterable[Layout]) -> Layout:
    return min(layouts, key=lambda layout: layout.rank)
