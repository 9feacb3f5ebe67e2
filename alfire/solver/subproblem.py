"""The optimality system of one augmented Lagrange subproblem, as a box-constrained complementarity problem.

The free unknowns are `x = (y, p)`. The others, `z`, are the parts `v` and `w` of `u = v - w`, the terms' levels, and
the multipliers of their sides. Most of them meet only `x`, and are eliminated one by one. The rest are the border.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.rows import ConstraintGradients, Curvature, Index
from alfire.core.sides import ConeVector, Side
from alfire.core.terms import selection
from alfire.linalg.sparse import Map
from alfire.solver.border import Border
from alfire.solver.cones import Cones
from alfire.support.parallel import Array, anywhere, gathered, owned_by_root
from alfire.support.vectors import compact

Y, P = 0, 1
# The stiffness that rounding may add to the condensed system through one row, where the goals' own is about 1.
# Iterative refinement removes such an error at two digits a round. With less, multipliers would move too slowly.
SPURIOUS_STIFFNESS = 1e-2


@dataclass(frozen=True)
class Part:
    """The entries `part` of `z` enter the controls `at` with `sign`."""

    name: str
    sign: int
    at: Index
    part: slice


@dataclass(frozen=True)
class Block:
    """The entries `part` of `z` are the multipliers of a `side` of the term of this `number`."""

    number: int
    side: Side
    part: slice


class Subproblem:
    """`tikhonov`, `rho` and `mu` are the outer loop's parameters; `tikhonov` adds to the problem's own `alpha`.

    The Tikhonov term draws the control towards `centre`. Each limit is eased by `easing`.
    """

    def __init__(self, discrete: DiscreteProblem, tol: float) -> None:
        self.discrete, self.comm, self.n, self.control = (
            discrete,
            discrete.comm,
            len(discrete.observed),
            discrete.control,
        )
        self.size = 0
        self.columns: list[list[Array]] = []  # of each piece of `z`: its weights and its bounds
        self._split_controls(discrete.tightened_beta(tol))
        sides = [term.smooth_sides() for term in discrete.terms]
        self._add_levels([number for number in discrete.epigraphs if any(side.has_epigraph for side in sides[number])])
        self.blocks = [
            Block(number, side, self._add(side.mass, *side.box)) for number, own in enumerate(sides) for side in own
        ]
        parts = {id(block.side): block.part for block in self.blocks}
        self.cones = {
            block.number: Cones(block.side, block.part, parts.get(id(block.side.price)))
            for block in self.blocks
            if isinstance(block.side, ConeVector)
        }
        self.multipliers = slice(self.epigraphs.stop, self.size)
        self.weight, *bounds = (np.concatenate(column) for column in zip(*self.columns))
        del self.columns
        # The bounds of all of (y, p, z), laid out as the SNES reads them.
        self.box = [np.pad(b, (2 * self.n, 0), constant_values=far) for b, far in zip(bounds, (-np.inf, np.inf))]
        self.lower, self.upper = (bound[2 * self.n :] for bound in self.box)
        self.softness = compact(self._by_side([block.side.softness for block in self.blocks]))
        self.is_dense = any(term.rows.is_dense for term in discrete.others)
        self.curved = [block for block in self.blocks if not block.side.flat]
        self.linear = discrete.equation.linear and not self.curved and all(t.rows.linear for t in discrete.others)
        self.border = Border(self)
        self.bend: Map | None = None  # the state equation's own part of `H`
        self.tikhonov, self.rho, self.mu, self.easing = 1.0, 1.0, np.zeros(len(self.softness)), 0.0
        self.centre: Array | float = 0.0

    def _add(self, weights: Array, lower: Array | float, upper: Array | float) -> slice:
        self.columns.append(np.broadcast_arrays(weights, lower, upper))  # type: ignore[arg-type]
        self.size += len(weights)
        return slice(self.size - len(weights), self.size)

    def _add_levels(self, numbers: list[int]) -> None:
        """Add the levels of the terms with these numbers to `z`."""
        costs = [self.discrete.terms[number].epigraph_costs for number in numbers]
        ends = pairwise(accumulate(map(len, costs), initial=0))
        self.with_epigraph = {number: slice(*own) for number, own in zip(numbers, ends)}
        self.epigraph_count = sum(map(len, costs))
        self.epigraph_costs = owned_by_root(self.comm, np.concatenate([[], *costs]))
        self.epigraphs = self._add(np.ones(len(self.epigraph_costs)), -np.inf, np.inf)

    def _split_controls(self, beta: Array | float) -> None:
        control, (lower, upper) = self.control, self.control.bounds
        signed = {1: (lower, upper)}
        if anywhere(self.comm, beta) or any(term.rows.on_effort for term in self.discrete.others):
            signed = {
                1: (np.maximum(lower, 0), np.maximum(upper, 0)),
                -1: (np.maximum(-upper, 0), np.maximum(-lower, 0)),
            }
        self.parts, pinned = [], np.zeros(len(lower))  # the share of u that its bounds leave no choice in
        for sign, (low, high) in signed.items():
            pinned += np.where(low < high, 0.0, sign * low)
            at = selection(low < high)
            self.parts.append(
                Part("v" if sign > 0 else "w", sign, at, self._add(control.weights[at], low[at], high[at]))
            )
        self.pinned, self.controls = compact(pinned), slice(0, self.size)
        self.alpha, self.beta = (
            np.concatenate([cost[part.at] for part in self.parts]) if isinstance(cost, np.ndarray) else cost
            for cost in (control.alpha, beta)
        )

    def _by_side(self, values: list[Array | float]) -> Array:
        return np.concatenate([[], *(np.broadcast_to(v, len(b.side.mass)) for v, b in zip(values, self.blocks))])

    def ease(self, easing: float) -> None:
        """Relax every limit by this much."""
        self.easing = easing

    def set(self, tikhonov: float, rho: float, mu: Array, centre: Array | None = None) -> None:
        self.tikhonov, self.rho = tikhonov, rho
        z = self._split(self.pinned if centre is None else centre, mu)
        self.mu = np.where(self.softness > 0, 0.0, z[self.multipliers])
        self.centre = 0.0 if centre is None else z[self.controls].copy()

    def unknowns(self, iterate: Iterate) -> tuple[Array, Array]:
        z, epigraphs = self._split(iterate.u, iterate.nu), iterate.epigraphs
        if len(epigraphs) != self.epigraph_count:
            terms, values = self.discrete.terms, self.discrete.values(iterate.y, iterate.u)
            epigraphs = np.concatenate(
                [[], *(terms[number].epigraphs(values[number]) for number in self.with_epigraph)]
            )
        z[self.epigraphs] = owned_by_root(self.comm, epigraphs)
        return np.stack([iterate.y, iterate.p]), z

    def _split(self, u: Array, nu: Array) -> Array:
        z = np.zeros(self.size)
        for part in self.parts:
            z[part.part] = part.sign * u[part.at]
        for block in self.blocks:
            z[block.part] = block.side.along(nu[self.discrete.parts[block.number]])
        return np.clip(z, self.lower, self.upper, out=z)

    def iterate(self, x: Array, z: Array) -> Iterate:
        self._linearise(x, z)
        nu, parts = np.zeros(len(self.discrete.mass)), self.discrete.parts
        for block in self.blocks:
            block.side.add_multipliers(nu[parts[block.number]], z[block.part])
        for term, part in zip(self.discrete.terms, parts):
            if term.fixed_duals is not None:
                nu[part] = term.fixed_duals / term.mass
        return Iterate(x[Y].copy(), x[P].copy(), self._summed(z) + self.pinned, nu, self._epigraphs(z).copy())

    def _summed(self, values: Array, *, signed: bool = True) -> Array:
        """Entries of `z`, summed into the controls that they belong to."""
        result = np.zeros(len(self.pinned))
        for part in self.parts:
            if signed and part.sign < 0:
                result[part.at] -= values[part.part]
            else:
                result[part.at] += values[part.part]
        return result

    def _epigraphs(self, z: Array) -> Array:
        return gathered(self.comm, z[self.epigraphs]) if self.with_epigraph else z[:0]

    def _levels_by_term(self, z: Array) -> dict[int, Array]:
        epigraphs = self._epigraphs(z)
        return {number: epigraphs[own] for number, own in self.with_epigraph.items()}

    def _forces(self, duals: Array, state: Array, *, fixed: bool = False) -> ConstraintGradients:
        """Of the multipliers among weighted entries of `z`. They are added to `state`."""
        gradients = ConstraintGradients(state)
        for block in self.blocks:
            block.side.add_gradients(gradients, duals[block.part])
        for term in self.discrete.others if fixed else ():
            if term.fixed_duals is not None:
                term.rows.add_gradients(gradients, term.fixed_duals)
        return gradients

    def _linearise(self, x: Array, z: Array) -> None:
        if self.curved:
            self.excesses(x, z)

    def excesses(self, x: Array, z: Array) -> Array:
        """Of all sides."""
        amounts = efforts = z
        if self.is_dense:
            amounts = self.control.weights * (self._summed(z) + self.pinned)
            efforts = self.control.weights * (self._summed(z, signed=False) + np.abs(self.pinned))
        values = [term.rows.values(x[Y], amounts, efforts) for term in self.discrete.terms]
        epigraphs = self._levels_by_term(z)
        return np.concatenate(
            [[], *(b.side.excess(values[b.number], epigraphs.get(b.number, 0.0)) for b in self.blocks)]
        )

    def _driven(self, switching: Array, z: Array | None, *, fixed: bool = False) -> Array:
        """The slopes that an adjoint's `switching` and the multipliers in `z` give to the controls and the levels."""
        result, surcharge = np.empty(self.size), np.zeros(0)
        if self.is_dense and z is not None:
            gradients = self._forces(self.weight * z, np.zeros(self.n), fixed=fixed)
            switching, surcharge = switching + gradients.control, np.broadcast_to(gradients.effort, len(switching))
        for part in self.parts:
            np.multiply(switching[part.at], part.sign, out=result[part.part])
            if len(surcharge):
                result[part.part] += surcharge[part.at]
        result[self.epigraphs] = 0.0
        if self.with_epigraph and z is not None:
            paid = np.zeros(self.epigraph_count)
            for block in (block for block in self.blocks if block.number in self.with_epigraph):
                own = paid[self.with_epigraph[block.number]]
                own += block.side.paid(block.side.mass * z[block.part], len(own))
            result[self.epigraphs] = owned_by_root(self.comm, -self.comm.allreduce(paid))
        return result

    def coupling(self, dx: Array, dz: Array | None, switching: Array | None = None) -> Array:
        """The derivative of `slope` along a step, but for each entry's own curvature. A `dz` of None is 0."""
        result = self._driven(self.control.switching(dx[P]) if switching is None else switching, dz)
        amounts: Array | float = 0.0
        efforts: Array | float = 0.0
        if self.is_dense and dz is not None:
            amounts, efforts = (self.control.weights * self._summed(dz, signed=signed) for signed in (True, False))
        changes = [term.rows.change(dx[Y], amounts, efforts) for term in self.discrete.terms]
        epigraphs = {} if dz is None else self._levels_by_term(dz)
        for block in self.blocks:
            np.negative(
                block.side.change(changes[block.number], epigraphs.get(block.number, 0.0)), out=result[block.part]
            )
        return result

    def curvature(self) -> Array:
        """The derivative of each entry's `slope` in itself. A level's only keeps the system regular."""
        result = np.full(self.size, 1 / self.rho)
        result[self.controls], result[self.epigraphs] = self.alpha + self.tikhonov, self.tikhonov
        if self.discrete.others:
            np.copyto(result[self.multipliers], self.softness, where=self.softness > 0)
        return result

    def interior_curvature(self, z: Array) -> Array:
        """Return `curvature` for an interior step from `z`. Its changes shape the step, and leave the solution alone.

        A row `C_i` with the stiffness `k` adds `k C_i^T C_i` to `H`, with an error of `eps k |C_i|^2`. That acts as a
        spring to the ground, and the gradient in a tiny cell has a huge `|C_i|`. So that multiplier's curvature is
        raised, which is a proximal term. A level's curvature is taken relative to its size, or a large one would creep.
        """
        result = self.curvature()
        result[self.epigraphs] /= np.maximum(z[self.epigraphs] ** 2, 1.0)
        for block in self.blocks:
            if (norms := block.side.rows.squared_norms()) is not None:
                least = np.finfo(float).eps / SPURIOUS_STIFFNESS * block.side.mass * block.side.summed(norms)
                np.maximum(result[block.part], least, out=result[block.part])
        return result

    def slope(self, x: Array, z: Array) -> Array:
        """The residual of `z` per unit weight: 0 between its bounds, positive on the lower, negative on the upper."""
        excesses = self.excesses(x, z)
        result = self._driven(self.control.switching(x[P]), z, fixed=True)
        result[self.controls] += (self.alpha + self.tikhonov) * z[self.controls]
        result[self.controls] += self.beta - self.tikhonov * self.centre
        result[self.epigraphs] += self.epigraph_costs
        result[self.multipliers] = (z[self.multipliers] - self.mu) * self._give() + self.easing - excesses
        for cones in self.cones.values():  # only their prices belong to a bound that can be eased
            result[cones.vectors] -= self.easing
        return result

    def _give(self) -> Array | float:
        return self.curvature()[self.multipliers] if self.discrete.others else 1 / self.rho

    def updated_multipliers(self, x: Array, z: Array) -> Array:
        """The multipliers that solve their own rows for this state: `max(0, mu + rho (y - psi))`."""
        free = self.mu + (self.excesses(x, z) - self.easing) / self._give()
        return np.clip(free, self.lower[self.multipliers], self.upper[self.multipliers])

    def residual(self, x: Array, z: Array) -> Array:
        """The residuals of the adjoint and the state equation."""
        discrete, equation, duals = self.discrete, self.discrete.equation, self.weight * z
        discrete.linearise(x[Y])
        self._linearise(x, z)
        adjoint = discrete.tracking_gradient(x[Y]) - equation.stencil.times["KT"](x[P])
        load = self.control.load(self._summed(duals) + self.control.weights * self.pinned)
        return np.stack([self._forces(duals, adjoint, fixed=True).state, load - equation(x[Y])])

    def change(self, dx: Array, dz: Array) -> Array:
        """The derivative of `residual` along a step."""
        stencil, duals = self.discrete.equation.stencil, self.weight * dz
        gradients = self._forces(duals, self.discrete.observed * dx[Y] - stencil.times["KT"](dx[P]))
        for block in self.curved:
            block.side.add_bend(gradients, dx[Y])
        if self.bend is not None:
            gradients.state += self.bend(dx[Y])
        return np.stack([gradients.state, self.control.load(self._summed(duals)) - stencil.times["K"](dx[Y])])

    def condense(self, x: Array, z: Array, compliance: Array) -> None:
        """Prepare Newton's system at `x` and `z`. `compliance` is 1 over the curvature of `z`, or 0 if held.

        The multipliers in cones have a matrix instead, which `Cones.factorise` must have prepared.
        """
        discrete, stencil = self.discrete, self.discrete.equation.stencil
        discrete.linearise(x[Y])
        self._linearise(x, z)
        for cones in self.cones.values():
            cones.stiffen_price(compliance)
        bordering, self.compliance = self.border.take(compliance), compliance
        own, stiffness = discrete.equation.curve(x[Y], x[P]), self.weight * compliance
        self.bend = stencil.product_with(own) if isinstance(own, np.ndarray) else None
        curvature = Curvature(discrete.observed.copy(), own)
        for block in self.blocks:
            duals = block.side.mass * z[block.part] if self.curved else z
            in_cones = isinstance(block.side, ConeVector)
            weights = self.cones[block.number].stiffness() if in_cones else stiffness[block.part]
            block.side.add_curvature(curvature, weights, duals)
        stencil.curve(curvature.H)
        discrete.system.update(curvature.W, self._summed(stiffness, signed=False))
        self.border.prepare(bordering)

    def step(self, residual: Array | float, slope: Array | float, rtol: float) -> tuple[Array, Array]:
        """The step `(dx, dz)` that cancels `residual` and `slope` in the prepared system."""
        return self.border.completed(*self.inner_step(residual, slope, rtol), residual, slope)

    def inner_step(self, residual: Array | float, slope: Array | float, rtol: float) -> tuple[Array, Array]:
        """With the border held."""
        pushes, right = self.weight * self._complied(slope), np.empty((2, self.n))
        self._forces(pushes, np.negative(residual, out=right)[Y])
        dx, switching = self.discrete.system.step(right, self._summed(pushes), rtol)
        dz = self.coupling(dx, None, switching)
        dz += slope
        dz = self._complied(dz)
        return dx, np.negative(dz, out=dz)

    def _complied(self, slope: Array | float) -> Array:
        """Return the inverse curvature of `z` times `slope`, with the border held."""
        result = self.compliance * slope
        for cones in self.cones.values():
            cones.solve(np.broadcast_to(slope, self.size), result)
        return result

    def by_block(self, values: Array) -> dict[str, Array]:
        """Entries of `z` as one array for each name: over the controls, or over all terms' rows."""
        arrays = {part.name: np.zeros(len(self.pinned)) for part in self.parts}
        for part in self.parts:
            arrays[part.name][part.at] = values[part.part]
        for block in self.blocks:
            if block.side.flat:
                whole = arrays.setdefault(block.side.name, np.zeros(len(self.discrete.mass)))
                whole[self.discrete.parts[block.number]][block.side.at] = values[block.part]
        arrays |= {f"{block.number}_{block.side.name}": values[block.part] for block in self.curved}
        return arrays | ({"levels": values[self.epigraphs]} if self.with_epigraph else {})

    def from_blocks(self, arrays: dict[str, Array]) -> Array:
        """The inverse of `by_block`."""
        sides = [
            arrays[b.side.name][self.discrete.parts[b.number]][b.side.at]
            if b.side.flat
            else arrays[f"{b.number}_{b.side.name}"]
            for b in self.blocks
        ]
        return np.concatenate([*(arrays[part.name][part.at] for part in self.parts), arrays.get("levels", []), *sides])
