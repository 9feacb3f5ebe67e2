"""The schedule of Karl and Pörner's Algorithm 2, with its intermediate steps.

`alpha_k` is the Tikhonov parameter, `rho` the penalty parameter, `mu` the multiplier estimate, and `nu` the iterate's
multiplier. `PaperParameters` in `statement/settings.py` defines `tau`, `eps_i`, `omega` and `theta`.
"""

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.optimality import Residuals
from alfire.solver.schedules.schedule import Schedule
from alfire.solver.verdict import Verdict
from alfire.statement.settings import Settings


class Paper(Schedule):
    """The parameter updates of Algorithm 2. Its initial `alpha_k` and `rho` are given in the user's units."""

    def __init__(self, discrete: DiscreteProblem, settings: Settings, *, may_rescale: bool) -> None:
        super().__init__(discrete, settings, may_rescale=may_rescale)
        self.alpha, self.rho = (
            settings.paper.alpha0 / discrete.scaling.alpha,
            settings.paper.rho0 / discrete.scaling.rho,
        )

    def update(self, iterate: Iterate, residuals: Residuals, verdict: Verdict | None) -> tuple[str, bool]:
        """Classify the step by its infeasibility `r`, and update the parameters.

        The step is successful if `r / alpha_k` is at most `tau` times that of the last successful step, and else
        intermediate if `r < eps_i`. Both set `mu = nu` and multiply `alpha_k` by `omega`. Any other step is rejected,
        and multiplies `rho` by `theta`.
        """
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
        return kind, True
