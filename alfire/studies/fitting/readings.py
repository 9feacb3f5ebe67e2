"""The sensors' readings of all cases in one list, and the model's values for them."""

from collections.abc import Callable

import numpy as np

from alfire.discretisation.model import Model
from alfire.result.reports import Comparison
from alfire.statement.problem import Problem
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array
from alfire.support.places import place_text

TIME_ROUNDING = 1e-9  # a reading may lie outside the span of time by this share of it


class Readings:
    """The readings that count. One that names no case is listed once for each case.

    Attributes:
        points: the distinct places of the sensors.
        place, case, time: for each reading, the index of its place, that of its case, and its time or 0.
        measured: the readings.
        factors: the square roots of their weights, which include the case's weight over the mean of those.
        notices: what the user should know about readings that were left out.

    Raises:
        InputError: if there are no sensors, or their times or cases do not suit the problem.
    """

    def __init__(self, problem: Problem) -> None:
        self._names, self._in_time = problem.case_names, problem.time is not None
        cases = [problem.of_case(number) for number in range(len(problem.cases))] or [problem]
        case_weights = np.array([case.weight for case in problem.cases] or [1.0])
        parts = [self._of_case(case, number) for number, case in enumerate(cases)]
        points, self.measured, weights, self.time, self.case = map(np.concatenate, zip(*parts))
        weights = weights * (case_weights / case_weights.mean())[self.case]
        end = problem.time.end if problem.time else 0.0
        in_span = np.abs(self.time - end / 2) <= (0.5 + TIME_ROUNDING) * end
        span = f"the span from 0 to {problem.units.moment(end)}"
        if not (kept := in_span & (weights > 0)).any():
            raise InputError(f"sensors: no reading lies within {span}")
        self.notices = [f"{np.sum(~in_span)} of the sensors' readings lie outside {span}, and were left out"]
        self.notices *= not in_span.all()
        self.measured, self.time, self.case = self.measured[kept], self.time[kept], self.case[kept]
        self.points, self.place = np.unique(points[kept], axis=0, return_inverse=True)
        self.place, self.factors = self.place.ravel(), np.sqrt(weights[kept])

    def _of_case(self, case: Problem, number: int) -> tuple[Array, ...]:
        """Return the points, the readings, the weights, the times and the number of the case, for each of its rows."""
        if (sensors := case.sensors) is None:
            raise InputError('sensors: a fit needs readings, such as { file = "readings.csv" }')
        if self._in_time == (sensors.times is None):
            text = "a fit in time needs a column `t`" if self._in_time else "have times, but the problem is steady"
            raise InputError(f"sensors: {text}")
        points, readings, weights = sensors.arrays(case.mesh)
        times = np.zeros(len(points)) if sensors.times is None else np.asarray(sensors.times, float)
        names = [""] * len(points) if sensors.cases is None else list(sensors.cases)
        for name in (name for name in names if name and name not in self._names):
            raise InputError(f"sensors: no case is named {name!r}{suggestion(name, self._names)}")
        rows = np.array([not name or name == self._names[number] for name in names])
        return tuple(part[rows] for part in (points, readings, weights, times, np.full(len(points), number)))

    def observer(self, model: Model) -> Callable[[Array, Array], Array]:
        """Return the linear map from a state to the values at the readings' places and times. Both are collective.

        It takes the state at all local nodes with a row for each stage, and the initial state with a row for each case.
        The state is interpolated linearly between the ends of the steps. All ranks get the same result.
        """
        space, grid = model.space, model.grid
        located = space.pointwise.find(self.points)
        if len(outside := self.points[~located.inside]):
            first = place_text(outside[0], space.extent)
            raise InputError(f"sensors: {len(outside)} lie outside the mesh, the first at {first}")
        basis = space.pointwise.values(space.function_space, located).T.tocsr()
        position = np.interp(self.time, grid.step_edges, np.arange(grid.steps + 1))
        step = np.minimum(position.astype(int), grid.steps - 1)

        def observe(states: Array, initial: Array) -> Array:
            ends = np.array([basis @ states[stage] for stage in np.flatnonzero(grid.ends_step)])
            ends = ends.reshape(len(grid.case_names), grid.steps, -1)
            starts = (basis @ initial.T).T if grid.in_time and not grid.periodic else ends[:, -1]
            frames = np.concatenate([starts[:, None], ends], axis=1)
            before, after = (frames[self.case, step + later, self.place] for later in (0, 1))
            return model.comm.bcast(model.comm.reduce(before + (position - step) * (after - before)))

        return observe

    def comparisons(self, modelled: Array) -> list[Comparison]:
        """Return the readings beside the model's values, for each place in each case, in the order of time."""
        order = np.lexsort((self.time, self.place, self.case))
        starts = np.flatnonzero(np.diff(self.place[order]) | np.diff(self.case[order])) + 1
        return [
            Comparison(
                self.points[self.place[rows[0]]].tolist(),
                self._names[self.case[rows[0]]] if self._names else None,
                self.time[rows].tolist() * self._in_time,
                self.measured[rows].tolist(),
                modelled[rows].tolist(),
            )
            for rows in np.split(order, starts)
        ]
