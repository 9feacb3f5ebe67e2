"""The exact state of a layered body whose data depend on one coordinate `s` in [0, 1]."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from scripts.validation.exact_problems.optimum import Array

Span: TypeAlias = tuple[float, float]


class LayeredState:
    """The solutions of `-(w k y')' = w f`, with `w = s` if `radial` and else 1, for several sources `f`.

    The diffusion `k` is 1 times the contrast of each layer that holds `s`. Each source is a density on a span. At
    `s = 0` the state is 0, or regular if `radial`. At `s = 1`, `y + resistance k y' = 0`.

    Attributes:
        breaks: the ends of the pieces on which the data are constant.
        coefficients: of shape (3, pieces, sources). They multiply 1, `log s` if `radial` and else `s`, and `s^2`.
    """

    def __init__(
        self,
        layers: Sequence[tuple[Span, float]],
        sources: Sequence[tuple[Span, float]],
        *,
        radial: bool = False,
        resistance: float = 0.0,
    ) -> None:
        self.radial = radial
        self.breaks = np.unique([0, 1, *(end for span, _ in [*layers, *sources] for end in span)])
        starts, ends = self.breaks[:-1, None], self.breaks[1:, None]
        diffusion = np.prod([np.where((a <= starts) & (ends <= b), k, 1) for (a, b), k in layers], axis=0)
        # The last column has no source, and a unit flux through s = 0.
        density = np.hstack([*(f * ((a <= starts) & (ends <= b)) for (a, b), f in sources), 0 * starts])
        power = 1 + radial
        gained = density * (ends**power - starts**power) / power
        entering = np.eye(len(sources) + 1)[-1]
        end_flux = entering - np.cumsum(gained, axis=0)  # w k y'
        linear = (end_flux + density * ends**power / power) / diffusion
        quadratic = -density / (2 * power * diffusion)
        at_start, at_end = (linear * self._harmonic(s) + quadratic * s**2 for s in (starts, ends))
        end_state = np.cumsum(at_end - at_start, axis=0)
        coefficients = np.array([end_state - at_end, linear, quadratic])
        residual = end_state[-1] + resistance * end_flux[-1]
        self.coefficients = coefficients[..., :-1]
        if radial:
            self.coefficients[0] -= residual[:-1]
        else:
            self.coefficients -= coefficients[..., -1:] * residual[:-1] / residual[-1]

    def _harmonic(self, s: Array) -> Array:
        """Return the solution without a source. On the axis its factor is 0, so any finite value serves."""
        return np.log(np.where(s > 0, s, 1)) if self.radial else s

    def __call__(self, s: Array) -> Array:
        """Return the states, of shape (points, sources), at `s` of shape (points, 1)."""
        constant, linear, quadratic = self.coefficients[:, np.searchsorted(self.breaks[1:-1], s[:, 0])]
        return constant + linear * self._harmonic(s) + quadratic * s**2
