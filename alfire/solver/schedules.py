"""The two ways of moving `alpha_k`, `rho` and `mu`. All three are held at unit size."""

from abc import ABC, abstractmethod

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate, Units
from alfire.model.settings import Settings
from alfire.solver import certificate
from alfire.solver.inner import Inner
from alfire.solver.interior import Interior
from alfire.solver.optimality import Residuals, completed
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest, total


class Schedule(ABC):
    """`units` are those of its stopping test. A restart needs `mu` and the numbers named in `REMEMBERED`."""

    REMEMBERED: tuple[str, ...] = ("alpha", "rho", "reference")
    units: Units
    alpha: float
    rho: float

    def __init__(self, discrete: Discrete, settings: Settings) -> None:
        self.discrete, self.settings, self.tol = discrete, settings, settings.tol
        self.mu = np.zeros_like(discrete.mass)
        self.reference = 1e300

    def solve(self, inner: Inner, start: Iterate) -> Iterate:
        inner.subproblem.set(self.alpha, self.rho, self.mu)
        return inner.solve(start)

    def warm_start(self, alpha: float, rho: float, mu: Array) -> bool:
        """Begin with the last parameters of a nearby problem, if this schedule can."""
        return False

    def _drift(self, iterate: Iterate) -> float:
        """How far the state and the adjoint are from solving their equations, by an independent solve."""
        try:
            exact = completed(self.discrete, iterate)
        except Breakdown:  # a nonlinear equation may be singular at its solution
            return 0.0 if not self.discrete.equation.linear else np.inf
        pairs = [(exact.y, iterate.y), (exact.p, iterate.p)]
        return max(
            largest(self.discrete.comm, np.abs(a - b)) / largest(self.discrete.comm, np.abs(a), 1.0) for a, b in pairs
        )

    @abstractmethod
    def update(self, iterate: Iterate, residuals: Residuals) -> tuple[str, bool]:
        """Move the parameters after a subproblem. Returns the step's kind, and whether it ends the run."""


class Paper(Schedule):
    """Algorithm 2 with its intermediate steps, in the user's units."""

    def __init__(self, discrete: Discrete, settings: Settings) -> None:
        super().__init__(discrete, settings)
        self.units = discrete.units
        self.alpha, self.rho = settings.paper.alpha0 / self.units.alpha, settings.paper.rho0 / self.units.rho

    def update(self, iterate: Iterate, residuals: Residuals) -> tuple[str, bool]:
        paper = self.settings.paper
        measure = residuals.infeasibility / self.alpha
        if measure <= paper.tau * self.reference:
            kind, self.reference = "successful", measure
        elif residuals.infeasibility < (paper.eps_i or self.tol / 2):
            kind = "intermediate"
        else:
            self.rho *= paper.theta
            return "rejected", False
        self.alpha *= paper.omega
        self.mu = iterate.nu
        return kind, residuals.total <= self.tol and self._drift(iterate) <= max(self.tol, 1e-8)


class Fast(Schedule):
    """An interior start straight at the last `alpha_k`, or bold steps towards it where the mesh is fine enough.

    Newton's method follows bold steps while the band in which the control is free, about `alpha_k` wide, spans a
    cell. The usual tolerance needs `alpha_k` near 1e-4, so the mesh must have FINE vertices across.
    """

    REMEMBERED = (*Schedule.REMEMBERED, "bold", "idle", "solved")
    LEAST_ALPHA, GREATEST_RHO = 1e-18, 1e10
    FINE = 1e4
    units = Units()

    def __init__(self, discrete: Discrete, settings: Settings) -> None:
        super().__init__(discrete, settings)
        across = total(discrete.comm, len(discrete.mass)) ** (1 / discrete.dimension)
        self.bold = across >= self.FINE or settings.start == "gradient"
        self.alpha, self.rho = 0.01, 10.0
        self.idle, self.solved, self.rough = 0, False, False

    def solve(self, inner: Inner, start: Iterate) -> Iterate:
        self.rough = False
        if self.settings.start == "gradient":
            return super().solve(inner, start)
        if self.bold:
            for _ in range(3):
                # Far from the end, a subproblem need not be solved more closely than it approximates the problem.
                self.rough = self.reference > 20
                inner.subproblem.set(self.alpha, self.rho, self.mu)
                enough = min(self.reference * self.tol, 1e-3) if self.rough else 0
                if iterate := inner.newton.solve(start, enough=enough):
                    return iterate
                self.alpha, self.rho = self.alpha * (2 if self.solved else 10), self.rho / 3
        elif self.solved:
            inner.subproblem.set(self.alpha, self.rho, self.mu)
            if iterate := inner.newton.solve(start, wary=True):
                return iterate
        rescue, self.bold, self.rough = self.solved and not self.bold, False, False
        return self._through_interior(inner, rescue)

    def warm_start(self, alpha: float, rho: float, mu: Array) -> bool:
        if not self.bold:
            self.alpha, self.rho, self.mu, self.solved = alpha, rho, mu, True
        return self.solved

    def _through_interior(self, inner: Inner, rescue: bool) -> Iterate:
        """A `rescue` goes on from the last interior iterate, and keeps what the outer steps have gained."""
        ceiling = self.alpha if rescue else np.inf
        depth = inner.interior.barrier / 8 if rescue and inner.interior else np.inf
        sub, steps = inner.subproblem, inner.newton.steps

        def aim(interior: Interior) -> float:
            """With `mu` following the multiplier and `rho` huge, the iteration heads for the problem's own solution."""
            iterate = sub.iterate(interior.x, interior.z)
            wanted = self.tol * self._size(iterate)
            square = total(sub.comm, self.discrete.coupling @ iterate.u**2)
            if inner.newton.steps == steps:  # after Newton's first try, alpha stays, so that later tries close in
                # An objective near 0 is met to the square of alpha, and a smaller alpha would only hinder Newton.
                self.alpha = min(max(0.5 * max(wanted, 0.01 * self.tol) / max(square, 1.0), 1e-13), ceiling)
            sub.set(self.alpha, self.GREATEST_RHO, iterate.nu)
            return max(min(0.3 * wanted, depth), 1e-15)

        def hand_over(interior: Interior) -> None:
            """A softer penalty lets Newton settle sooner, and `mu` keeps the violation small all the same."""
            self.rho = min(max(2 / self.tol, self.rho if rescue else 0.0), self.GREATEST_RHO)
            self.mu = sub.iterate(interior.x, interior.z).nu
            sub.set(self.alpha, self.rho, self.mu)

        return inner.through_interior(aim, hand_over)

    def _size(self, iterate: Iterate) -> float:
        """What the gap is measured against. An optimum of 0 cannot be met to a relative tolerance."""
        return float(np.clip(self.discrete.objective(iterate.y, iterate.u), 1e-5, 1.0))

    def update(self, iterate: Iterate, residuals: Residuals) -> tuple[str, bool]:
        self.solved = True
        # How many times too large the errors from `alpha_k` and from the penalty are.
        tikhonov, penalty = 2 * residuals.stationarity / self.tol, 2 * residuals.infeasibility / self.tol
        if residuals.total <= self.tol:
            gap = self._gap(iterate) / (self.tol * self._size(iterate))
            if abs(gap) <= 1 and not self.rough and self._drift(iterate) <= self.tol:
                return "successful", True
            tikhonov, penalty = max(tikhonov, 2 * gap), max(penalty, -2 * gap)
        error = max(tikhonov, penalty)
        # After an interior start, the multiplier's update may be enough for a small violation.
        nearly = not self.bold and error < min(10, 0.5 * self.reference)
        self.idle = 0 if error < 0.9 * self.reference else self.idle + 1
        self.reference = error if tikhonov > penalty and self.alpha > self.LEAST_ALPHA else min(self.reference, error)
        if self.idle > 8:
            raise Breakdown("the residual has stopped falling; rounding may keep it above the tolerance")
        self.mu = iterate.nu
        if penalty > tikhonov:
            self.rho = self.rho if nearly else min(10 * self.rho, self.GREATEST_RHO)
            return "intermediate", False
        omega = 0.25 if self.bold else 0.5 / min(max(tikhonov, 1.0), 500.0)
        self.alpha = max(omega * self.alpha, self.LEAST_ALPHA)
        return "successful", False

    def _gap(self, iterate: Iterate) -> float:
        """The certificate. Where no `alpha_k` can close it for far bounds, it covers controls near this one in size."""
        discrete = self.discrete
        if not discrete.equation.linear:
            return 0.0
        hopeless = discrete.alpha == 0 and (discrete.beta == 0 or self.alpha <= 1e-11)
        cap = 2 * largest(discrete.comm, np.abs(iterate.u), 1.0) if hopeless else np.inf
        return certificate.gap(discrete, iterate, cap)
