"""Searches for the best layout: local descents from several starts, then exchange moves, then a fine descent."""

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
from alfire.studies.placement.layout import VIOLATION_TOLERANCE, DeviceKind, Layout
from alfire.studies.placement.site import DeviceBall, Site
from alfire.studies.placement.surrogate import Surrogate
from alfire.studies.run import Run
from alfire.support.errors import InputError
from alfire.support.parallel import Array

STARTS = 6  # the number of k-means seeds
EXCHANGES = 3  # this many of the weakest balls are tried at other positions
# In a fit to sensors, the weakest balls are refitted in at most MAX_REFITS passes. Another pass follows only if the
# last one reduced the objective to REFIT_REDUCTION times its value.
MAX_REFITS, REFIT_REDUCTION = 4, 0.9


class LayoutSearch:
    """A multistart search for the positions of the balls. Collective.

    The starts are divided among the ranks, and then every rank makes the same exchange moves. After a signal the search
    returns the best layout so far.

    Args:
        run, convex: the run that solved the convex relaxation, and its solution.
        site: the control region.
        control_intervals: the intervals in which a ball has separate strengths.
        problem: the user's problem, which gives the costs.
        radius, bounds, spacing: the balls' radius, the bounds on a strength, and the smallest distance between two
            balls' edges, in the user's units.

    Raises:
        InputError: if a ball fits nowhere in the control region.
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
        self.spots = site.spots[site.boundary_distance(site.spots) >= radius] if len(site.spots) else site.spots
        if not len(self.spots):
            raise InputError(f"radius: a ball of radius {radius:g} fits nowhere in the control region")
        scaling, d, duration = run.discrete.scaling, site.dimension, control_intervals.weights.sum()
        covered = (
            balls.measure(radius, d)
            * site.revolution_factor
            * len(site.spots)
            * duration
            / max(d, 1)
            / scaling.control_volume
        )
        priced = relaxation.with_sizing_on_means(problem) if len(control_intervals.weights) == 1 else problem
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
        # The relaxation drops a net total that only a Dirichlet wall can absorb. Its optimum is then a poor guide.
        self.net_was_dropped = len(control_intervals.nets) > 0 and run.model.problem.net is None
        self.best_objective, self.descents = np.inf, 0
        self.bound = -np.inf if convex.lower_bound is None else convex.lower_bound

    def best(self, count: int, known: Layout | None = None) -> Layout:
        """Return the best layout found of `count` balls, or of fewer if so many do not fit.

        A `known` layout competes with the starts.
        """
        for number in range(self._packing_limit(count), 0, -1):
            best = _best_of([self._best_start(number), *([known] if known else [])])
            if best.misfit <= 0 or self._stopped():
                break
        for rank in range(min(EXCHANGES, number)):
            best = self._improved(
                best, [starts.exchanged(best, self.surrogate, self.site, self.kind, self.spots, rank)]
            )
        for _ in range(MAX_REFITS * bool(self.surrogate.readings)):
            before = best
            for rank in range(min(EXCHANGES, number)):
                best = self._improved(
                    best, starts.refitted(best, self.surrogate, self.site, self.kind, self.spots, rank)
                )
            if best.value > REFIT_REDUCTION * before.value:
                break
        best = self._improved(best, [(best.centres, best.strengths)], FINE)
        if number < count and not self._stopped():
            self.listener.notice(f"only {number} of the {count} balls fit into the control region so far apart")
        return best

    def resumed(self, count: int, saved: Solution) -> Layout:
        """Return the best layout, given a `saved` one. A finished search for the same balls is not repeated.

        A saved layout with another number of balls or another radius is ignored.
        """
        if len(saved.devices) != count or any(device.radius != self.kind.ball.radius for device in saved.devices):
            return self.best(count)
        strengths = (
            np.transpose([device.schedule or [device.strength] for device in saved.devices]) / self.scaling.effort
        )
        intervals = len(self.kind.control_intervals.weights)
        # The final solve may have halved the time steps, so the saved schedules are subsampled.
        strengths = strengths[np.arange(intervals) * len(strengths) // intervals]
        centres = np.array([device.centre for device in saved.devices])
        layout = self.comm.bcast(self._descend(centres, np.clip(strengths, *self.kind.bounds), FINE))
        return layout if saved.status == "converged" and layout.misfit <= 0 else self.best(count, layout)

    def _packing_limit(self, count: int) -> int:
        """Return `count`, or an upper bound on the number of balls that fit if that is smaller.

        The bound counts the cells of a grid on the region's bounding box, each too small to hold two centres.
        """
        sides = np.ptp(self.site.box, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            cells = np.prod(np.floor(sides * np.sqrt(len(sides)) / self.kind.min_distance) + 1)
        return int(cells) if cells < count else count

    def _best_start(self, count: int) -> Layout:
        """Descend from every start, and return the best layout. Starts with the same centres are tried only once."""
        size, rank, layouts = self.comm.size, self.comm.rank, list[Layout]()
        arguments = self.surrogate, self.site, self.kind, self.spots, count
        seeded_starts = self.comm.allreduce(
            [(seed, starts.clustered(*arguments, seed)) for seed in range(rank, STARTS, size)]
        )
        if self.net_was_dropped:
            seeded_starts += enumerate(starts.beside_cold_walls(*arguments), STARTS)
        by_centres = {frozenset(map(tuple, start[0])): start for _, start in sorted(seeded_starts, key=itemgetter(0))}
        for first in range(0, len(by_centres), size):
            local_starts = list(by_centres.values())[first + rank :][:1]
            layouts += self.comm.allreduce(
                [self._descend(centres, strengths, ROUGH) for centres, strengths in local_starts]
            )
            if self._stopped():
                break
        return _best_of(layouts)

    def _improved(self, best: Layout, candidates: list[tuple[Array, Array]], stall_tolerance: float = ROUGH) -> Layout:
        """Descend from each of the `candidates`, and return the best of the results and `best`, as rank 0 finds it.

        After a signal, return `best` at once.
        """
        if self._stopped():
            return best
        return self.comm.bcast(_best_of([best, *(self._descend(*start, stall_tolerance) for start in candidates)]))

    def _descend(self, centres: Array, strengths: Array, stall_tolerance: float) -> Layout:
        """Run one descent on this rank, and record its result for the progress reports."""
        layout = descend(
            self.surrogate, self.site, self.kind, (centres, strengths), stall_tolerance, self._report_progress
        )
        self.descents += 1
        if layout.misfit <= 0 and layout.violation <= VIOLATION_TOLERANCE:
            self.best_objective = min(self.best_objective, (layout.value + self.constant) * self.scaling.objective)
        return layout

    def _report_progress(self) -> bool:
        """Report the progress, and return whether this rank has received a signal to stop. Not collective."""
        self.listener.searching(SearchProgress(self.best_objective, self.bound, self.descents, "layouts"))
        return signals.pending()

    def _stopped(self) -> bool:
        """Return whether any rank has received a signal to stop. Collective."""
        return signals.received(self.comm) is not None


def _best_of(layouts: Iterable[Layout]) -> Layout:
    return min(layouts, key=lambda layout: layout.rank)
