"""The weighted misfit of a simulation to the readings as a function of the unknowns, with its Jacobian."""

import numpy as np

from alfire.discretisation.model import Model
from alfire.statement import refusals
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies.execution import assemble
from alfire.studies.fitting.readings import Readings
from alfire.studies.fitting.tangent import Tangent, beyond_the_tangent
from alfire.studies.fitting.unknowns import Unknowns
from alfire.studies.listener import Listener
from alfire.support.errors import Breakdown, InputError
from alfire.support.parallel import Array

# The step of a difference of two simulations, as a share of the parameter. It is longer than that of the data's
# differences, since a nonlinear solve has more error than rounding.
SIMULATION_STEP = 1e-4


class Inadmissible(Exception):
    """The problem has no meaningful state for some values of the unknowns. The text says why."""


class Misfit:
    """Simulates a problem for values of its unknowns. All methods are collective, and give all ranks one result.

    Args:
        problem: the simulation, with the time steps that are to be used.
        listener: is told of each parameter whose derivative is not exact.
    """

    def __init__(
        self, problem: Problem, unknowns: Unknowns, readings: Readings, settings: Settings, listener: Listener
    ) -> None:
        self.problem, self.unknowns, self.readings = problem, unknowns, readings
        self.settings, self.listener = settings, listener
        self._last: tuple[Array, Model, Array] | None = None

    def use(self, problem: Problem) -> None:
        """Replace the problem by the same one with other time steps."""
        self.problem, self._last = problem, None

    def modelled(self, values: Array) -> Array:
        """Return the model's value for each reading.

        Raises:
            InputError: if the problem is not valid with these values.
            Inadmissible: if it has no state, or a coefficient has lost its sign.
        """
        return self._simulated(values)[2]

    def residuals(self, values: Array) -> Array:
        """Return the weighted differences between the model and the readings. It raises as `modelled` does."""
        return self.readings.factors * (self.modelled(values) - self.readings.measured)

    def _simulated(self, values: Array) -> tuple[Array, Model, Array]:
        if self._last is None or not np.array_equal(self._last[0], values):
            self._last = None  # this frees the old factors first
            if fault := self.unknowns.lost_sign(values):
                raise Inadmissible(fault)
            model = assemble(self.unknowns.problem_at(self.problem, values), self.settings)
            if model.insulated is not None:
                refusals.refuse(refusals.FIT, refusals.INSULATED)
            equation, state, observe = model.equation, model.uncontrolled_state, self.readings.observer(model)
            if fault := model.failure or ("" if equation.linear else equation.law_violation(state)):
                raise Inadmissible(fault)
            modelled = observe(model.stages.split(equation.user_state(state)), model.stages.initial)
            self._last = values.copy(), model, modelled
        return self._last

    def jacobian(self, values: Array) -> Array:
        """Return the derivatives of the `residuals`, with a column for each unknown.

        Raises:
            Inadmissible: if they do not exist at these values.
        """
        try:
            columns, inexact = self._exact_columns(values)
            for index, name in enumerate(self.unknowns.names):
                if name in inexact:
                    self.listener.warn_once(
                        f"'{name}' enters {inexact[name]}, so its derivatives are differences of two simulations"
                    )
                    columns[index] = self.unknowns.slope(self.modelled, values, index, SIMULATION_STEP)
        except (Breakdown, InputError) as error:
            raise Inadmissible(str(error)) from None
        if not np.isfinite(columns).all():
            raise Inadmissible("a derivative is not finite")
        return self.readings.factors[:, None] * columns.T

    def _exact_columns(self, values: Array) -> tuple[Array, dict[str, str]]:
        """Return the readings' derivatives as a row for each unknown, and the unknowns whose rows are left at 0."""
        model = self._simulated(values)[1]
        self.unknowns.assign(values)
        inexact, columns = beyond_the_tangent(model), np.zeros((len(values), len(self.readings.measured)))
        if exact := [index for index, name in enumerate(self.unknowns.names) if name not in inexact]:
            tangent, observe = Tangent(model, self.problem, self.unknowns, values), self.readings.observer(model)
            columns[exact] = [observe(*tangent.solve(index)) for index in exact]
        return columns, inexact
