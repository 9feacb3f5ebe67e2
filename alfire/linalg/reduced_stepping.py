"""Time stepping in a small basis, for an equation whose matrices are the same in all stages.

Under the load `a_s f`, the state of stage `s` is `y_s = a_s A^-1 f - A^-1 M e_s`, where `e_s` is a combination of
earlier states. All of these are kept as coefficients in a growing basis. `A^-1 M` is remembered for each direction that
`e_s` has had, so a solve is needed only for a new one. For a diffusive problem that happens 60 to 90 times, however
many steps there are. The coefficients come from reductions, so all ranks agree on when to solve.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from alfire.linalg.trajectories import OrthonormalBasis, Trajectory, low_rank, pivoted_gram_schmidt
from alfire.support.errors import Breakdown
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array

# A new direction in the earlier states gets no solve if its size is below this fraction of the largest state.
SOLVE_THRESHOLD = 1e-13
# So many loads share each pass over the factors. Each has its own basis meanwhile, which is what limits their number.
LOADS_PER_PASS = 7
STAGES_PER_FIELD = 100  # with fewer stages for each field of the loads, plain stepping takes as few solves
MAX_FIELDS = LOADS_PER_PASS  # of separable loads; more would need a second round of passes
GROWTH_COLUMNS = 32  # the number of coefficients by which the small arrays grow


class Forcing(NamedTuple):
    """The right-hand side `amounts[s] * load` in each stage `s`."""

    load: Array
    amounts: Array


@dataclass(frozen=True)
class ReducedStepper:
    """Steps the equation `A y_s + M (lags y)_s = f_s` from a zero state. Its methods are collective.

    Attributes:
        comm: the communicator.
        solve_each: returns the solutions with `A` for several right-hand sides, one in each row.
        mass: the product with `M`.
        needs: for each stage, its row of `lags`, as pairs of an earlier stage and a coefficient.
    """

    comm: MPI.Comm
    solve_each: Callable[[Array], Array]
    mass: Callable[[Array], Array]
    needs: list[list[tuple[int, float]]]

    def trajectories(self, forcings: Iterator[Forcing]) -> Iterator[Trajectory]:
        """Yield the trajectory under each forcing."""
        while batch := list(islice(forcings, LOADS_PER_PASS)):
            yield from self._side_by_side(batch)

    def solve_separable(self, loads: Iterable[Array]) -> Trajectory | None:
        """Return the trajectory under each stage's load, or None unless the loads span a few fields at most."""
        most_fields = min(len(self.needs) // STAGES_PER_FIELD, MAX_FIELDS)
        if (fields := low_rank(self.comm, loads, 0.0, most_fields)) is None:
            return None
        parts = self._side_by_side(list(map(Forcing, fields.basis, fields.coefficients.T)))
        return Trajectory(
            np.vstack([fields.basis[:0], *(part.basis for part in parts)]),
            np.hstack([fields.coefficients[:, :0], *(part.coefficients for part in parts)]),
        )

    def _side_by_side(self, forcings: Sequence[Forcing]) -> list[Trajectory]:
        """Step under each forcing until it needs a solve, and do all those solves at once."""
        steppings, finished = [self._stepping(forcing) for forcing in forcings], dict[int, Trajectory]()
        waiting = {number: next(stepping) for number, stepping in enumerate(steppings)}
        while waiting:
            call_monitor()
            for number, solution in zip(list(waiting), self.solve_each(np.array(list(waiting.values())))):
                try:
                    waiting[number] = steppings[number].send(solution)
                except StopIteration as end:
                    finished[number] = end.value
                    del waiting[number]
        return [finished[number] for number in range(len(forcings))]

    def _stepping(self, forcing: Forcing) -> Generator[Array, Array, Trajectory]:
        """Step through all stages. The generator yields each right-hand side, and must be sent its solution."""
        states = OrthonormalBasis(self.comm, len(forcing.load))
        # In the basis `states`: the response to the load, the orthonormal directions that have been solved for, their
        # solutions, and the states so far.
        response, directions, solutions, history = (
            np.zeros((rows, GROWTH_COLUMNS)) for rows in (1, 0, 0, len(self.needs))
        )
        weights = states.weights((yield forcing.load))
        response[0, : len(weights)] = weights
        largest_square = 0.0
        for stage, (amount, needs) in enumerate(zip(forcing.amounts, self.needs)):
            earlier = sum((lag * history[other] for other, lag in needs), np.zeros(history.shape[1]))
            remainder = earlier - (weights := directions @ earlier) @ directions
            if remainder @ remainder > largest_square * (SOLVE_THRESHOLD * sum(abs(lag) for _, lag in needs)) ** 2:
                remainder -= (directions @ remainder) @ directions  # Gram-Schmidt needs a second pass
                direction = remainder / np.linalg.norm(remainder)
                solution = states.weights((yield self.mass(direction[: states.count] @ states.rows)))
                weights, directions = np.append(weights, direction @ earlier), np.vstack([directions, direction])
                if states.count > history.shape[1]:
                    response, directions, solutions, history = (
                        np.pad(part, ((0, 0), (0, GROWTH_COLUMNS)))
                        for part in (response, directions, solutions, history)
                    )
                solutions = np.vstack([solutions, np.pad(solution, (0, history.shape[1] - len(solution)))])
            history[stage] = state = amount * response[0] - weights @ solutions
            largest_square = max(largest_square, state @ state)
        if not np.isfinite(largest_square + history[-1].sum()):
            raise Breakdown("the state grows without bound")
        combinations, coefficients = pivoted_gram_schmidt(MPI.COMM_SELF, history[:, : states.count].copy())
        return Trajectory(combinations @ states.rows, coefficients)
