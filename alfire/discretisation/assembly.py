"""One steady case on its mesh, in the user's units."""

import numpy as np

from alfire.discretisation import scaling
from alfire.discretisation.aims import Aim, TotalAim
from alfire.discretisation.controls import Controls, DeviceControls, FieldControls
from alfire.discretisation.forms import Forms
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.vertices import VertexData
from alfire.linalg.choice import wants_multigrid
from alfire.linalg.responses import require_response_room
from alfire.statement.problem import Problem
from alfire.support.errors import Breakdown, InputError, Mistakes
from alfire.support.parallel import Array, anywhere, largest


class Assembly:
    """`failure` says why the starting control has no state, if it has none.

    `aims` has all goals, limits and probes by their keys. Of those, the `others` and the `totals` give the solver
    terms of their own.
    """

    def __init__(self, problem: Problem, linear_solver: str, prefix: str) -> None:
        self.problem, self.comm, self.failure = problem, problem.mesh.comm, ""
        self.linear_solver, self.prefix = linear_solver, prefix
        self._read()
        self.free, self.rest = self.data.free, self.data.rest

    def _read(self) -> None:
        problem = self.problem
        self.forms = Forms(problem)
        if problem.devices:
            require_response_room(self.comm, self.forms.space.dof_dset.size, len(problem.devices))
        self.data = data = VertexData(self.forms)
        self.iterative = wants_multigrid(self.linear_solver, problem.mesh.topological_dimension, self.forms.space.dim())
        self.equation = StateEquation(data, np.zeros(len(data.free)), self.prefix, iterative=self.iterative)
        if self.forms.linear and anywhere(self.comm, ~np.isfinite(self.equation.stencil.values["K"])):
            raise InputError("operator: a coefficient is NaN or infinite")
        self.controls: Controls = (DeviceControls if problem.devices else FieldControls)(self.equation)
        stated = [*problem.all_goals, *problem.all_limits, *problem.keyed("probe")]
        self.aims = {quantity._key: Aim(self.controls, quantity) for quantity in stated}
        names = [name for name in ("budget", "net") if getattr(problem, name) is not None]
        self.totals: list[Aim] = [TotalAim(self.controls, name) for name in names]
        self._check_aims()

    def _check_aims(self) -> None:
        mistakes, self.others = Mistakes(), list[Aim]()
        for key, aim in self.aims.items():
            if key not in self.data.trackings and key not in self.data.limited:
                with mistakes.at(key):
                    aim.check()
                self.others += [aim] * aim.gives_terms
        mistakes.raise_any()

    def starting_state(self, right: Array, wished: Array) -> Array:
        """The state of the admissible control nearest to 0, whose load is `right`."""
        guesses = [np.zeros_like(wished), wished, np.abs(wished) + largest(self.comm, np.abs(wished), 1.0)]
        # A law for temperatures in kelvin means nothing near 0.
        for guess in guesses[1 + (not anywhere(self.comm, wished)) :] + guesses[:1] if self.forms.has_laws else guesses:
            try:
                return self.equation.state_of(right, guess)
            except Breakdown:
                if self.forms.linear:
                    raise InputError(scaling.SINGULAR) from None
        self.failure = "the state equation has no solution for the starting control, or Newton's method cannot find it"
        return np.zeros_like(wished)

    def wished(self) -> Array:
        """A state near the target, at the free vertices."""
        data = self.data
        return np.clip(np.where(data.observed > 0, data.target, data.typical), *data.state_bounds)[data.free]
