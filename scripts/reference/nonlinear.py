"""A nonlinear body of degree 1 without Firedrake or alfire: its laws, its states, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator, PPoly

from scripts.reference.elements import Array, Cell, Elements

Law = Callable[[Array], tuple[Array, Array]]  # gives the values and the slopes at some states
GAMMA = 1 - 0.5**0.5
NEWTON_STEPS, HALVINGS = 200, 40
LAST_STEP = 1e-9  # of the state's size; the next would be rounding


class Unsolved(Exception):
    """Newton's method has found no state."""


def proportional(slope: float) -> Law:
    return lambda y: (slope * y, slope + 0 * y)


def constant(value: float) -> Law:
    return lambda y: (value + 0 * y, 0 * y)


def radiation(factor: float, zero: float) -> Law:
    """To surroundings at 0, where absolute zero is `zero`. It is continued so that it rises everywhere."""
    return lambda y: (factor * ((y - zero) * abs(y - zero) ** 3 - zero**4), 4 * factor * abs(y - zero) ** 3)


def tafel(exchange: float, anodic: float, cathodic: float) -> Law:
    """The sum of two Tafel branches, whose currents grow by `e` over these changes of the state."""

    def law(y: Array) -> tuple[Array, Array]:
        forward, back = exchange * np.exp(y / anodic), exchange * np.exp(-y / cathodic)
        return forward - back, forward / anodic + back / cathodic

    return law


def table(states: Array, values: Array, *, extrapolate: bool) -> PPoly:
    """SciPy's monotone curve with the secants as its end slopes. Beyond the ends it is straight, or else level."""
    slopes, secants = PchipInterpolator(states, values)(states, 1), np.diff(values) / np.diff(states)
    slopes[[0, -1]] = secants[[0, -1]]
    first, last = secants[[0, -1]] * extrapolate
    inner = CubicHermiteSpline(states, values, slopes).c
    pieces = np.column_stack([[0, 0, first, values[0] - first], inner, [0, 0, last, values[-1]]])
    return PPoly(pieces, [states[0] - 1, *states, states[-1] + 1])


def along(curve: PPoly) -> Law:
    return lambda y: (curve(y), curve(y, 1))


def with_latent_heat(sensible: Law, heat: float, start: float, end: float) -> Law:
    """An enthalpy whose slope has a parabola of the area `heat` added, between two states."""

    def law(y: Array) -> tuple[Array, Array]:
        share, (enthalpy, capacity) = np.clip((y - start) / (end - start), 0, 1), sensible(y)
        return enthalpy + heat * share**2 * (3 - 2 * share), capacity + 6 * heat * share * (1 - share) / (end - start)

    return law


class Rule(NamedTuple):
    """The weights of all quadrature points, and the matrices that give a field's values and gradients there."""

    weights: Array
    values: Array
    gradients: Array

    @classmethod
    def of_cells(cls, elements: Elements, count: int) -> "Rule":
        """Gauss's rule with `count` points along each axis, on intervals or bricks."""
        cell, nodes = Cell(elements.dimension, elements.cells.shape[1], count), np.eye(len(elements.points))
        weights = np.outer(elements.sizes.sum(axis=1), cell.weights).ravel()
        values = np.einsum("qn,cnm->cqm", cell.basis(cell.points), nodes[elements.cells]).reshape(len(weights), -1)
        gradients = np.einsum("qnr,crx,cnm->xcqm", cell.slopes(cell.points), elements.inverses, nodes[elements.cells])
        return cls(weights.astype(float), values.astype(float), gradients.reshape(-1, *values.shape).astype(float))

    @classmethod
    def of_far_wall(cls, elements: Elements, count: int) -> "Rule":
        """The same on the side where `x` is greatest, in 1D or 2D. It has no gradients."""
        points, nodes = elements.points, np.eye(len(elements.points))
        on_wall = np.flatnonzero(points[:, 0] == points[:, 0].max())
        if elements.dimension == 1:
            return cls(np.ones(1), nodes[on_wall], np.zeros(0))
        chain = np.arange(len(on_wall))
        on_wall = on_wall[points[on_wall, 1].argsort()]
        line = cls.of_cells(Elements(points[on_wall, 1:], np.column_stack([chain[:-1], chain[1:]])), count)
        return cls(line.weights, line.values @ nodes[on_wall], np.zeros(0))

    def tested(self, law: Law, y: Array) -> tuple[Array, Array]:
        """The integral of a law times each basis function, and its Jacobian."""
        values, slopes = law(self.values @ y)
        return (self.weights * values) @ self.values, (self.values.T * (self.weights * slopes)) @ self.values


@dataclass(frozen=True)
class Body:
    """`d enthalpy / dt - div(diffusion grad y) = load`, which loses `loss` at its far wall.

    `film` is the matrix of the linear walls. The nodes that are `held` stay at 0.
    """

    cells: Rule
    wall: Rule
    film: Array
    held: Array
    diffusion: Law
    loss: Law
    enthalpy: Law

    def outflow(self, y: Array) -> tuple[Array, Array]:
        """What each node loses, and the Jacobian of that."""
        weights, values, gradients = self.cells
        diffusion, slopes = self.diffusion(values @ y)
        flow, jacobian = self.film @ y, self.film
        for axis in gradients:
            flow = flow + (weights * diffusion * (axis @ y)) @ axis
            jacobian = jacobian + (axis.T * weights) @ (
                diffusion[:, None] * axis + (slopes * (axis @ y))[:, None] * values
            )
        loss, derivative = self.wall.tested(self.loss, y)
        return flow + loss, jacobian + derivative

    def solved(self, load: Array, y: Array, storage: Array | float = 0.0) -> tuple[Array, Array]:
        """Solve `storage enthalpy + outflow = load` from `y`. Return the state, and its derivative by the load."""
        free = np.flatnonzero(~self.held)

        def linearised(y: Array) -> tuple[Array, Array]:
            (flow, jacobian), (enthalpy, capacity) = self.outflow(y), self.enthalpy(y)
            return (flow + storage * enthalpy - load)[free], (jacobian + np.diag(storage * capacity))[free][:, free]

        residual, jacobian = linearised(y)
        for _ in range(NEWTON_STEPS):
            inverse = np.zeros((len(y), len(y)))
            inverse[np.ix_(free, free)] = np.linalg.inv(jacobian)
            step, norm = inverse[:, free] @ residual, np.linalg.norm(residual)
            if np.abs(step).max() <= LAST_STEP * (1 + np.abs(y).max()):
                return y - step, inverse
            for _ in range(HALVINGS):
                residual, jacobian = linearised(y - step)
                if np.linalg.norm(residual) < norm:
                    break
                step /= 2
            else:
                break
            y = y - step
        raise Unsolved

    def steady(self, source: Array, loads: Array, u: Array, guesses: Array) -> tuple[Array, Array]:
        """The state under `source + loads @ u` and its derivative by `u`, as the only stage."""
        y, inverse = self.solved(source + loads @ u, guesses[0])
        return y[None], (inverse @ loads)[None]

    def in_time(self, source: Array, loads: Array, u: Array, guesses: Array) -> tuple[Array, Array]:
        """The same for each stage of Alexander's method, from the state 0 over a time of 1.

        There is a stage for each of the `guesses`. `u` has the strengths of one control interval after the other.
        """
        stages, lumped = len(guesses), self.cells.weights @ self.cells.values
        storage, each = lumped / (GAMMA * 2 / stages), loads.shape[1]

        def stored(y: Array, derivative: Array) -> Array:
            """The enthalpy, and in further columns its derivative."""
            enthalpy, capacity = self.enthalpy(y)
            return np.column_stack([enthalpy, capacity[:, None] * derivative])

        start = before = stored(0 * lumped, np.zeros((len(lumped), len(u))))
        states, derivatives = list[Array](), list[Array]()
        for stage, guess in enumerate(guesses):
            acting = loads @ np.eye(each, len(u), stage * (len(u) // each) // stages * each)
            right = storage[:, None] * before + np.column_stack([source + acting @ u, acting])
            try:
                y, inverse = self.solved(right[:, 0], guess, storage)
            except Unsolved:
                y, inverse = self.solved(right[:, 0], states[-1] if states else 0 * guess, storage)
            states.append(y)
            derivatives.append(inverse @ right[:, 1:])
            reached = stored(y, derivatives[-1])
            if stage % 2:
                start = before = reached
            else:  # the first stage's rate acts for the rest of the step
                before = start + (1 - GAMMA) / GAMMA * (reached - start)
        return np.array(states), np.array(derivatives)
