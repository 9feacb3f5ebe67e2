"""Minimises a `Misfit` with SciPy's trust-region method, and judges the result from the last iterate alone.

SciPy's variables are 0 at the start: the logarithm of a positive unknown's ratio to its first value, or else the
change over its size. Every rank runs SciPy on the same numbers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from alfire.studies import signals
from alfire.studies.fitting.misfit import Inadmissible, Misfit
from alfire.studies.fitting.sensitivity import SINGULAR, Sensitivity
from alfire.studies.listener import SearchProgress
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Halt, InputError
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array

# Residuals below this share of the readings, times the tolerance, are the solver's own error.
NOISE_SHARE = 1e-4
# If a step fails, the tolerance is relaxed by this factor. By default, the values are then still within about a
# thousandth of their errors, times the root of the readings' number.
RELAXATION = 1e3
SCIPY_TOL = 1e-12  # SciPy's own tests only end a descent that has stalled
MAX_LOGARITHM = 200  # a ratio of exp(200) still has a square


@dataclass(frozen=True)
class Iterate:
    """Values of the unknowns that a descent has accepted, with what is known there."""

    values: Array
    modelled: Array
    residuals: Array
    sensitivity: Sensitivity


class _Finished(Exception):
    """The descent has converged."""


class Descent:
    """One least-squares solve. It is collective.

    Attributes:
        best: the last iterate, or None if the start has no state.
        simulations: the number of trial values so far.
    """

    def __init__(self, misfit: Misfit, start: Array) -> None:
        self.misfit, self.start, self.settings = misfit, start, misfit.settings
        self._is_positive, self._sizes = misfit.unknowns.is_positive, misfit.unknowns.sizes(start)
        self._scale = float(np.linalg.norm(misfit.readings.factors * misfit.readings.measured))
        self.best: Iterate | None = None
        self.simulations, self._obstacle = 0, ""

    def run(self) -> Termination | None:
        """Descend, and return why that failed, or None if it converged.

        Raises:
            InputError: if the problem is not valid at the start.
        """
        try:
            with signals.stopping(self.misfit.problem.mesh.comm):
                least_squares(
                    self._residuals,
                    np.zeros(len(self.start)),
                    self._jacobian,
                    ftol=SCIPY_TOL,
                    xtol=SCIPY_TOL,
                    gtol=None,
                    x_scale=1.0,
                    max_nfev=self.settings.max_steps,
                )
        except _Finished:
            return None
        except Halt as error:
            return Termination(error.cause, str(error))
        except Inadmissible as error:
            return Termination(Cause.NO_STATE, f"with these values, {error}", advice="Start from other values")
        if self._has_converged(RELAXATION):
            return None
        if self.simulations >= self.settings.max_steps:
            return Termination(Cause.STEP_LIMIT, f"the fit reached its limit of {self.simulations} simulations")
        return Termination(Cause.STALLED, self._reason_of_stall(), advice="Check the model, or start from other values")

    def _reason_of_stall(self) -> str:
        assert self.best is not None
        vanished = self._is_positive & (self.best.values < SINGULAR * self.start)
        for index in np.flatnonzero(vanished):
            return f"the readings drive '{self.misfit.unknowns.names[index]}' to 0, but it must stay positive"
        if self._obstacle:
            return f"the readings ask for values with which {self._obstacle}"
        return "the misfit does not fall any further, though its derivatives say that it should"

    def _values(self, variables: Array) -> Array:
        ratios = np.exp(np.clip(variables, -MAX_LOGARITHM, MAX_LOGARITHM))
        return np.where(self._is_positive, self.start * ratios, self.start + self._sizes * variables)

    def _has_converged(self, relaxation: float = 1.0) -> bool:
        """Return whether a Gauss-Newton step would remove no more than the share `tol` of the residuals."""
        if (best := self.best) is None:
            return False
        allowed = relaxation * self.settings.tol * (np.linalg.norm(best.residuals) + NOISE_SHARE * self._scale)
        return bool(best.sensitivity.removable(best.residuals) <= allowed)

    def _residuals(self, variables: Array) -> Array:
        """Return the residuals, and zeros for the rows of the damping. Infinity makes SciPy shorten its step."""
        self.simulations += 1
        try:
            residuals = self.misfit.residuals(self._values(variables))
        except (Inadmissible, InputError) as error:
            if self.best is None:
                raise
            residuals, self._obstacle = np.full(len(self.best.residuals), np.inf), str(error)
        if self.best is not None:
            call_monitor()
            least = self.best.residuals @ self.best.residuals
            self.misfit.listener.searching(SearchProgress(least / 2, -np.inf, self.simulations, "simulations"))
            if residuals @ residuals >= least and self._has_converged(RELAXATION):
                raise _Finished
        return np.append(residuals, np.zeros(len(variables)))

    def _jacobian(self, variables: Array) -> Array:
        """Accept an iterate, and return its Jacobian above a slight damping, which holds what no reading decides."""
        misfit, values = self.misfit, self._values(variables)
        modelled, residuals = misfit.modelled(values), misfit.residuals(values)
        sizes = np.maximum(np.abs(values), np.abs(misfit.unknowns.start))
        scale = max(self._scale, float(np.linalg.norm(residuals)))
        self.best = Iterate(values, modelled, residuals, Sensitivity(misfit.jacobian(values), sizes, scale))
        if self._has_converged():
            raise _Finished
        call_monitor()
        jacobian = self.best.sensitivity.jacobian * np.where(self._is_positive, values, self._sizes)
        lengths = np.linalg.norm(jacobian, axis=0)
        return np.vstack([jacobian, np.diag(SINGULAR * np.where(lengths > 0, lengths, lengths.max()))])
