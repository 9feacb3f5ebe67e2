"""The optimality system of one augmented Lagrange subproblem, as a box-constrained complementarity problem.

The unbounded unknowns are the state and the adjoint, `x = (y, p)`. The others, `z`, are the parts `v` and `w` of the
control `u = v - w`, the terms' epigraph variables, and the multipliers of the terms' inequalities (their sides). With
the lumped mass `m`, the residuals for a control field under an upper state bound `psi` are

    y:     m (y - y_d + nu) - K^T p
    p:     m (v - w + f) - A(y)
    v:     m ((alpha + alpha_k) v + p + beta), and the same with w and -p
    nu:    m ((nu - mu) / rho - (y - psi))

Here `y_d` is the target, `f` the source, `K` the Jacobian of the state operator `A`, and `nu` the bound's multiplier.
`alpha` and `beta` are the coefficients of the control's L2 and L1 costs. The outer loop sets the Tikhonov parameter
`alpha_k`, the penalty parameter `rho` and the multiplier estimate `mu`.

`Subproblem.residual` gives the first two rows, and `Subproblem.bound_residual` the others without the factor `m`. Most
entries of `z` couple only to `x`, and are eliminated one by one. The rest, called the border, enter through the
Schur complement in `border.py`.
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
# The largest rounding error that one row may add to the condensed matrix, in which the goals contribute about 1.
# Iterative refinement removes such an error at two digits a round. With less, multipliers would move too slowly.
SPURIOUS_STIFFNESS = 1e-2


@dataclass(frozen=True)
class Part:
    """The positive or the negative part of the control, within `z`.

    Attributes:
        name: "v" or "w".
        sign: its sign in `u = v - w`.
        at: the indices of the controls that have this part.
        part: its entries of `z`.
    """

    name: str
    sign: int
    at: Index
    part: slice


@dataclass(frozen=True)
class Block:
    """The multipliers of one family of inequalities, within `z`.

    Attributes:
        number: the index of the term that the inequalities belong to.
        side: the inequalities.
        part: the multipliers' entries of `z`.
    """

    number: int
    side: Side
    part: slice


class Subproblem:
    """Evaluates the optimality system and its derivatives, and solves its Newton systems. Collective.

    Attributes:
        n, size: the local lengths of `y` and of `z`.
        controls, epigraphs, multipliers: the slices of `z` with each kind of unknown.
        weight, lower, upper: the lumped mass and the bounds of each entry of `z`.
        tikhonov: the outer loop's `alpha_k`, which adds to the problem's `alpha`.
        centre: the control towards which the Tikhonov term pulls, split as in `z`.
        rho, mu: the penalty parameter and the multiplier estimate.
        easing: the amount by which every limit is relaxed.
        curved: the blocks whose inequalities bound the lengths of vectors.
        linear: whether all residuals are affine in the unknowns.
    """

    def __init__(self, discrete: DiscreteProblem, tol: float) -> None:
        self.discrete, self.comm, self.control = discrete, discrete.comm, discrete.control
        self.n = len(discrete.observed)
        self.size = 0
        self.segments: list[list[Array]] = []  # the weights, lower bounds and upper bounds of each segment of `z`
        self._split_controls(discrete.tightened_beta(tol))
        sides = [term.smooth_sides() for term in discrete.terms]
        self._add_epigraphs(
            [number for number in discrete.epigraphs if any(side.has_epigraph for side in sides[number])]
        )
        self.blocks = [
            Block(number, side, self._append_unknowns(side.mass, *side.box))
            for number, term_sides in enumerate(sides)
            for side in term_sides
        ]
        parts = {id(block.side): block.part for block in self.blocks}
        self.cones = {
            block.number: Cones(block.side, block.part, parts.get(id(block.side.price)))
            for block in self.blocks
            if isinstance(block.side, ConeVector)
        }
        self.multipliers = slice(self.epigraphs.stop, self.size)
        self.weight, *bounds = (np.concatenate(column) for column in zip(*self.segments))
        del self.segments
        # The bounds of all of (y, p, z), laid out as the SNES reads them.
        self.box = [
            np.pad(b, (2 * self.n, 0), constant_values=infinity) for b, infinity in zip(bounds, (-np.inf, np.inf))
        ]
        self.lower, self.upper = (bound[2 * self.n :] for bound in self.box)
        self.softness = compact(self._per_multiplier([block.side.softness for block in self.blocks]))
        self.is_dense = any(term.rows.is_dense for term in discrete.other_terms)
        self.curved = [block for block in self.blocks if not block.side.is_linear]
        self.linear = discrete.equation.linear and not self.curved and all(t.rows.linear for t in discrete.other_terms)
        self.border = Border(self)
        self.equation_hessian: Map | None = None  # multiplies by the state equation's part of the Hessian `H`
        self.tikhonov, self.rho, self.mu, self.easing = 1.0, 1.0, np.zeros(len(self.softness)), 0.0
        self.centre: Array | float = 0.0

    def _append_unknowns(self, weights: Array, lower: Array | float, upper: Array | float) -> slice:
        """Append unknowns with these weights and bounds to `z`, and return their slice."""
        self.segments.append(np.broadcast_arrays(weights, lower, upper))  # type: ignore[arg-type]
        self.size += len(weights)
        return slice(self.size - len(weights), self.size)

    def _add_epigraphs(self, numbers: list[int]) -> None:
        """Append to `z` the epigraph variables of the terms with these numbers. Rank 0 owns them."""
        costs = [self.discrete.terms[number].epigraph_costs for number in numbers]
        ends = pairwise(accumulate(map(len, costs), initial=0))
        self.with_epigraph = {number: slice(*span) for number, span in zip(numbers, ends)}
        self.epigraph_count = sum(map(len, costs))
        self.epigraph_costs = owned_by_root(self.comm, np.concatenate([[], *costs]))
        self.epigraphs = self._append_unknowns(np.ones(len(self.epigraph_costs)), -np.inf, np.inf)

    def _split_controls(self, beta: Array | float) -> None:
        """Append the controls to `z`, split as `u = v - w` if a cost or a limit involves `|u|`."""
        control, (lower, upper) = self.control, self.control.bounds
        signed = {1: (lower, upper)}
        if anywhere(self.comm, beta) or any(term.rows.on_effort for term in self.discrete.other_terms):
            signed = {
                1: (np.maximum(lower, 0), np.maximum(upper, 0)),
                -1: (np.maximum(-upper, 0), np.maximum(-lower, 0)),
            }
        self.parts, pinned = [], np.zeros(len(lower))  # the part of `u` that its bounds fix
        for sign, (low, high) in signed.items():
            pinned += np.where(low < high, 0.0, sign * low)
            at = selection(low < high)
            self.parts.append(
                Part("v" if sign > 0 else "w", sign, at, self._append_unknowns(control.weights[at], low[at], high[at]))
            )
        self.pinned, self.controls = compact(pinned), slice(0, self.size)
        self.alpha, self.beta = (
            np.concatenate([cost[part.at] for part in self.parts]) if isinstance(cost, np.ndarray) else cost
            for cost in (control.alpha, beta)
        )

    def _per_multiplier(self, values: list[Array | float]) -> Array:
        """Concatenate one scalar or array for each block into an array over all multipliers."""
        return np.concatenate([[], *(np.broadcast_to(v, len(b.side.mass)) for v, b in zip(values, self.blocks))])

    def ease(self, easing: float) -> None:
        """Relax every limit by this much."""
        self.easing = easing

    def set(self, tikhonov: float, rho: float, mu: Array, centre: Array | None = None) -> None:
        """Set `alpha_k`, the penalty parameter, the multiplier estimate and the Tikhonov centre (0 by default)."""
        self.tikhonov, self.rho = tikhonov, rho
        z = self._pack(self.pinned if centre is None else centre, mu)
        self.mu = np.where(self.softness > 0, 0.0, z[self.multipliers])
        self.centre = 0.0 if centre is None else z[self.controls].copy()

    def unknowns(self, iterate: Iterate) -> tuple[Array, Array]:
        """Return the unknowns `(x, z)` of an iterate."""
        z, epigraphs = self._pack(iterate.u, iterate.nu), iterate.epigraphs
        if len(epigraphs) != self.epigraph_count:
            terms, values = self.discrete.terms, self.discrete.values(iterate.y, iterate.u)
            epigraphs = np.concatenate(
                [[], *(terms[number].epigraphs(values[number]) for number in self.with_epigraph)]
            )
        z[self.epigraphs] = owned_by_root(self.comm, epigraphs)
        return np.stack([iterate.y, iterate.p]), z

    def _pack(self, u: Array, nu: Array) -> Array:
        """Return the `z` of a control and multipliers, clipped to its bounds. The epigraph variables are 0."""
        z = np.zeros(self.size)
        for part in self.parts:
            z[part.part] = part.sign * u[part.at]
        for block in self.blocks:
            z[block.part] = block.side.multipliers_from(nu[self.discrete.parts[block.number]])
        return np.clip(z, self.lower, self.upper, out=z)

    def iterate(self, x: Array, z: Array) -> Iterate:
        """Return the iterate that the unknowns `(x, z)` stand for."""
        self._linearise(x, z)
        nu, parts = np.zeros(len(self.discrete.mass)), self.discrete.parts
        for block in self.blocks:
            block.side.add_multipliers(nu[parts[block.number]], z[block.part])
        for term, part in zip(self.discrete.terms, parts):
            if term.fixed_duals is not None:
                nu[part] = term.fixed_duals / term.mass
        return Iterate(
            x[Y].copy(), x[P].copy(), self._sum_into_controls(z) + self.pinned, nu, self._epigraphs(z).copy()
        )

    def _sum_into_controls(self, values: Array, *, signed: bool = True) -> Array:
        """Return `v - w` from an array laid out as `z`, or `v + w` if not `signed`."""
        result = np.zeros(len(self.pinned))
        for part in self.parts:
            if signed and part.sign < 0:
                result[part.at] -= values[part.part]
            else:
                result[part.at] += values[part.part]
        return result

    def _epigraphs(self, z: Array) -> Array:
        """Return the epigraph variables in `z`, on every rank."""
        return gathered(self.comm, z[self.epigraphs]) if self.with_epigraph else z[:0]

    def _epigraphs_by_term(self, z: Array) -> dict[int, Array]:
        epigraphs = self._epigraphs(z)
        return {number: epigraphs[span] for number, span in self.with_epigraph.items()}

    def _constraint_gradients(self, duals: Array, state: Array, *, fixed: bool = False) -> ConstraintGradients:
        """Return the constraints' gradients times `duals`, which is laid out as `z` and includes the weights.

        The gradient in the state is added to `state` in place. With `fixed`, the terms with constant duals count too.
        """
        gradients = ConstraintGradients(state)
        for block in self.blocks:
            block.side.add_gradients(gradients, duals[block.part])
        for term in self.discrete.other_terms if fixed else ():
            if term.fixed_duals is not None:
                term.rows.add_gradients(gradients, term.fixed_duals)
        return gradients

    def _linearise(self, x: Array, z: Array) -> None:
        """Linearise the curved inequalities at `(x, z)`, which evaluating them does as a side effect."""
        if self.curved:
            self.excesses(x, z)

    def excesses(self, x: Array, z: Array) -> Array:
        """Return the signed violation of each inequality, such as `y - psi`, in the order of the multipliers."""
        amounts = efforts = z
        if self.is_dense:
            amounts = self.control.weights * (self._sum_into_controls(z) + self.pinned)
            efforts = self.control.weights * (self._sum_into_controls(z, signed=False) + np.abs(self.pinned))
        values = [term.rows.values(x[Y], amounts, efforts) for term in self.discrete.terms]
        epigraphs = self._epigraphs_by_term(z)
        return np.concatenate(
            [[], *(b.side.excess(values[b.number], epigraphs.get(b.number, 0.0)) for b in self.blocks)]
        )

    def _dual_slopes(self, switching: Array, z: Array | None, *, fixed: bool = False) -> Array:
        """Return the part of `bound_residual` that the adjoint and the multipliers give the controls and epigraph
        variables.

        `switching` is `B^T p`, and a `z` of None stands for 0. The result's entries for the multipliers are left
        uninitialised.
        """
        result, surcharge = np.empty(self.size), np.zeros(0)
        if self.is_dense and z is not None:
            gradients = self._constraint_gradients(self.weight * z, np.zeros(self.n), fixed=fixed)
            switching, surcharge = switching + gradients.control, np.broadcast_to(gradients.effort, len(switching))
        for part in self.parts:
            np.multiply(switching[part.at], part.sign, out=result[part.part])
            if len(surcharge):
                result[part.part] += surcharge[part.at]
        result[self.epigraphs] = 0.0
        if self.with_epigraph and z is not None:
            dual_sums = np.zeros(self.epigraph_count)
            for block in (block for block in self.blocks if block.number in self.with_epigraph):
                term_sums = dual_sums[self.with_epigraph[block.number]]
                term_sums += block.side.epigraph_gradient(block.side.mass * z[block.part], len(term_sums))
            result[self.epigraphs] = owned_by_root(self.comm, -self.comm.allreduce(dual_sums))
        return result

    def coupling(self, dx: Array, dz: Array | None, switching: Array | None = None) -> Array:
        """Return the derivative of `bound_residual` along a step, without the diagonal part `curvature() dz`.

        A `dz` of None stands for 0. `switching` is `B^T dp`, if the caller already has it.
        """
        result = self._dual_slopes(self.control.switching(dx[P]) if switching is None else switching, dz)
        amounts: Array | float = 0.0
        efforts: Array | float = 0.0
        if self.is_dense and dz is not None:
            amounts, efforts = (
                self.control.weights * self._sum_into_controls(dz, signed=signed) for signed in (True, False)
            )
        changes = [term.rows.change(dx[Y], amounts, efforts) for term in self.discrete.terms]
        epigraphs = {} if dz is None else self._epigraphs_by_term(dz)
        for block in self.blocks:
            np.negative(
                block.side.change(changes[block.number], epigraphs.get(block.number, 0.0)), out=result[block.part]
            )
        return result

    def curvature(self) -> Array:
        """Return the diagonal of the derivative of `bound_residual` in `z`.

        The entries of the epigraph variables are artificial, and only keep the system nonsingular.
        """
        result = np.full(self.size, 1 / self.rho)
        result[self.controls], result[self.epigraphs] = self.alpha + self.tikhonov, self.tikhonov
        if self.discrete.other_terms:
            np.copyto(result[self.multipliers], self.softness, where=self.softness > 0)
        return result

    def interior_curvature(self, z: Array) -> Array:
        """Return `curvature`, modified for an interior step from `z`. This changes the step, but not the solution.

        A row `C_i` with the stiffness `k` adds `k C_i^T C_i` to the Hessian, with a rounding error of `eps k |C_i|^2`.
        That error acts as a spurious reaction term, and the gradient in a tiny cell has a huge `|C_i|`. So the
        curvature of such a row's multiplier is raised, which amounts to a proximal term. An epigraph variable's
        curvature is taken relative to its size, or a large one would move too slowly.
        """
        result = self.curvature()
        result[self.epigraphs] /= np.maximum(z[self.epigraphs] ** 2, 1.0)
        for block in self.blocks:
            if (norms := block.side.rows.squared_norms()) is not None:
                floor = np.finfo(float).eps / SPURIOUS_STIFFNESS * block.side.mass * block.side.summed(norms)
                np.maximum(result[block.part], floor, out=result[block.part])
        return result

    def bound_residual(self, x: Array, z: Array) -> Array:
        """Return the residual of `z` per unit weight.

        At a solution it is 0 between the bounds, at least 0 on a lower bound, and at most 0 on an upper bound.
        """
        excesses = self.excesses(x, z)
        result = self._dual_slopes(self.control.switching(x[P]), z, fixed=True)
        result[self.controls] += (self.alpha + self.tikhonov) * z[self.controls]
        result[self.controls] += self.beta - self.tikhonov * self.centre
        result[self.epigraphs] += self.epigraph_costs
        result[self.multipliers] = (
            (z[self.multipliers] - self.mu) * self._multiplier_curvature() + self.easing - excesses
        )
        for cones in self.cones.values():  # easing applies to the cones' scalar multipliers, not to their vectors
            result[cones.vectors] -= self.easing
        return result

    def _multiplier_curvature(self) -> Array | float:
        """Return the multipliers' part of `curvature`: `1 / rho`, or the softness of a soft inequality."""
        return self.curvature()[self.multipliers] if self.discrete.other_terms else 1 / self.rho

    def updated_multipliers(self, x: Array, z: Array) -> Array:
        """Return the augmented Lagrange update of the multipliers at this state: `max(0, mu + rho (y - psi))`."""
        unclipped = self.mu + (self.excesses(x, z) - self.easing) / self._multiplier_curvature()
        return np.clip(unclipped, self.lower[self.multipliers], self.upper[self.multipliers])

    def residual(self, x: Array, z: Array) -> Array:
        """Return the residuals of the adjoint equation and the state equation, as two rows."""
        discrete, equation, duals = self.discrete, self.discrete.equation, self.weight * z
        discrete.linearise(x[Y])
        self._linearise(x, z)
        transposed = equation.stencil.times["KT"](x[P])
        if equation.null_space and equation.linear:
            # `K^T p` sums to 0 on an insulated body. Its rounding error, for a `p` with a large constant, would not,
            # and would shift the whole state.
            transposed -= equation.null_space.incompatible_part(transposed, np.abs(equation.stencil.diagonal))
        adjoint = discrete.tracking_gradient(x[Y]) - transposed
        load = self.control.load(self._sum_into_controls(duals) + self.control.weights * self.pinned)
        return np.stack([self._constraint_gradients(duals, adjoint, fixed=True).state, load - equation(x[Y])])

    def residual_derivative(self, dx: Array, dz: Array) -> Array:
        """Return the derivative of `residual` along the step `(dx, dz)`."""
        stencil, duals = self.discrete.equation.stencil, self.weight * dz
        gradients = self._constraint_gradients(duals, self.discrete.observed * dx[Y] - stencil.times["KT"](dx[P]))
        for block in self.curved:
            block.side.add_hessian_action(gradients, dx[Y])
        if self.equation_hessian is not None:
            gradients.state += self.equation_hessian(dx[Y])
        return np.stack(
            [gradients.state, self.control.load(self._sum_into_controls(duals)) - stencil.times["K"](dx[Y])]
        )

    def condense(self, x: Array, z: Array, compliance: Array) -> None:
        """Eliminate `z` from the Newton system at `(x, z)`, and prepare the solver for the system that remains:

            [ W + H   -K^T ] [dy]
            [  -K     -D   ] [dp]

        `linalg/condensed.py` defines these blocks.

        `compliance` is 1 over the curvature of each entry of `z`, or 0 for an entry that is held fixed. It is modified
        and kept. The multipliers in cones have a matrix instead, which `Cones.factorise` must have prepared.
        """
        discrete, stencil = self.discrete, self.discrete.equation.stencil
        discrete.linearise(x[Y])
        self._linearise(x, z)
        for cones in self.cones.values():
            cones.stiffen_price(compliance)
        border_compliance, self.compliance = self.border.take(compliance), compliance
        hessian, stiffness = discrete.equation.hessian_values(x[Y], x[P]), self.weight * compliance
        self.equation_hessian = stencil.product_with(hessian) if isinstance(hessian, np.ndarray) else None
        curvature = Curvature(discrete.observed.copy(), hessian)
        for block in self.blocks:
            duals = block.side.mass * z[block.part] if self.curved else z
            in_cones = isinstance(block.side, ConeVector)
            weights = self.cones[block.number].stiffness() if in_cones else stiffness[block.part]
            block.side.add_curvature(curvature, weights, duals)
        stencil.set_hessian(curvature.H)
        discrete.system.update(curvature.W, self._sum_into_controls(stiffness, signed=False))
        self.border.prepare(border_compliance)

    def step(self, residual: Array | float, z_residual: Array | float, rtol: float) -> tuple[Array, Array]:
        """Return the Newton step `(dx, dz)` that cancels `residual` and `z_residual`, in the system from `condense`."""
        return self.border.complete_step(*self.inner_step(residual, z_residual, rtol), residual, z_residual)

    def inner_step(self, residual: Array | float, z_residual: Array | float, rtol: float) -> tuple[Array, Array]:
        """Return the Newton step as `step` does, but with the border's unknowns held fixed."""
        eliminated, rhs = self.weight * self._apply_compliance(z_residual), np.empty((2, self.n))
        self._constraint_gradients(eliminated, np.negative(residual, out=rhs)[Y])
        dx, switching = self.discrete.system.step(rhs, self._sum_into_controls(eliminated), rtol)
        dz = self.coupling(dx, None, switching)
        dz += z_residual
        dz = self._apply_compliance(dz)
        return dx, np.negative(dz, out=dz)

    def _apply_compliance(self, z_residual: Array | float) -> Array:
        """Return the inverse curvature of `z` times `z_residual`, with the border held."""
        result = self.compliance * z_residual
        for cones in self.cones.values():
            cones.solve(np.broadcast_to(z_residual, self.size), result)
        return result

    def by_block(self, values: Array) -> dict[str, Array]:
        """Split an array laid out as `z` into named arrays, most of them over all controls or over all terms' rows."""
        arrays = {part.name: np.zeros(len(self.pinned)) for part in self.parts}
        for part in self.parts:
            arrays[part.name][part.at] = values[part.part]
        for block in self.blocks:
            if block.side.is_linear:
                all_rows = arrays.setdefault(block.side.name, np.zeros(len(self.discrete.mass)))
                all_rows[self.discrete.parts[block.number]][block.side.at] = values[block.part]
        arrays |= {f"{block.number}_{block.side.name}": values[block.part] for block in self.curved}
        return arrays | ({"levels": values[self.epigraphs]} if self.with_epigraph else {})

    def from_blocks(self, arrays: dict[str, Array]) -> Array:
        """Return the array laid out as `z` that `by_block` split into `arrays`."""
        sides = [
            arrays[b.side.name][self.discrete.parts[b.number]][b.side.at]
            if b.side.is_linear
            else arrays[f"{b.number}_{b.side.name}"]
            for b in self.blocks
        ]
        return np.concatenate([*(arrays[part.name][part.at] for part in self.parts), arrays.get("levels", []), *sides])
