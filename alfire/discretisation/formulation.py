"""Nondimensionalises a `Model` for the solver, and converts between the solver's iterates and the user's fields."""

from dataclasses import replace
from typing import cast

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate, joined
from alfire.core.rows import IdentityRows
from alfire.core.scaling import Scaling
from alfire.core.terms import Interval, Term
from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.discretisation.terms import terms_of
from alfire.discretisation.totals import Total
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, total
from alfire.support.vectors import extremes

FIELDS = ("control", "state", "adjoint", "multiplier")
Owner = ModelQuantity | Total


class Formulation:
    """The nondimensional discrete problem of a model.

    The constructor rescales the model's equation in place, so an earlier formulation of the same model can no longer be
    solved.

    Args:
        model: the assembled problem.
        scaling: the scales of the variables, by default `model.default_scaling`.
        origin: the user's state at the free nodes that corresponds to `y = 0`, by default the uncontrolled state.
        box: bounds that replace those of the devices.

    Attributes:
        discrete: the problem that the solver works on.
        owners: a pair (quantity or total, term) for each term in `discrete.other_terms`. See `Total` for totals.
    """

    def __init__(
        self, model: Model, scaling: Scaling | None = None, origin: Array | None = None, box: Array | None = None
    ) -> None:
        self.model, self.comm, self.box = model, model.comm, box
        self.scaling = scaling = scaling or model.default_scaling
        self.origin = origin = model.uncontrolled_state if origin is None else origin
        model.rescale(scaling, origin)
        data, free, controls = model.data, model.data.free, model.controls
        control, bounds = controls.scaled(scaling, model.beta, box), self._state_bounds()
        self.owners: list[tuple[Owner, Term]] = [(q, term) for q in model.with_terms for term in self._terms(q)]
        self.owners += [(entry, term) for entry in model.totals for term in entry.terms(scaling, 0 * origin)]
        observed = data.observed[free] * (scaling.state**2 / scaling.objective)
        at_fixed_nodes = total(self.comm, (0.5 * data.observed * (data.fixed_state - data.target) ** 2)[data.fixed])
        with_target = [q for q in model.with_terms if getattr(q.stated, "target", None) is not None]
        targets = [data.target[free][observed > 0], *(q.target for q in with_target if q.stated.is_state)]
        self.discrete = DiscreteProblem(
            equation=model.equation,
            system=model.linear_system(control, observed, bounds.mass),
            scaling=scaling,
            dimension=model.equation.stencil.dimension,
            control=control,
            observed=observed,
            target=(data.target[free] - origin) / scaling.state,
            bounds=bounds,
            other_terms=tuple(term for _, term in self.owners),
            constant=(data.remainder + at_fixed_nodes + controls.fixed_cost(model.beta, box)) / scaling.objective,
            uncontrolled_state=vectors.compact((model.uncontrolled_state - origin) / scaling.state),
            demanded_change=model.sizes.demanded_change / scaling.state,
            stiffness=model.stiffness * scaling.state / scaling.effort,
            target_range=extremes(vectors.concatenate(targets)) / scaling.state,
            fixed=extremes(data.fixed_values) / scaling.state,
            stages=model.grid.count,
        )

    def _state_bounds(self) -> Interval:
        """Return the term of the state bounds at the free nodes, including their margins and undershoot allowances."""
        model, free, scaling = self.model, self.model.data.free, self.scaling
        unbounded = (model.insulated.needs_no_bounds if model.insulated else False) | model.problem.is_simulation
        lower, upper = (bound[free] for bound in model.kept_bounds)
        if model.undershoots is not None:
            below, above = model.undershoots.at_vertices()
            lower, upper = lower - below, upper + above
        scaled_lower, scaled_upper = (
            vectors.compact((vectors.where(unbounded, infinite, bound) - self.origin) / scaling.state)
            for bound, infinite in [(lower, -np.inf), (upper, np.inf)]
        )
        scaled_lower = np.minimum(scaled_lower, scaled_upper) if (scaled_lower > scaled_upper).any() else scaled_lower
        mass = model.data.mass[free] * model.diagonal_scaling / scaling.volume
        return Interval(IdentityRows(model.equation.stencil), mass, scaled_lower, scaled_upper)

    def _terms(self, quantity: ModelQuantity) -> list[Term]:
        """Return the terms of a goal or a limit, with the allowances for undershoots at its points."""
        terms = terms_of(quantity, self.model.controls, self.scaling, 0 * self.origin)
        allowances = self.model.undershoots.at_points() if self.model.undershoots else {}
        if quantity not in allowances:
            return terms
        interval, (below, above) = cast(Interval, terms[0]), allowances[quantity] / (quantity.gain * self.scaling.state)
        return [replace(interval, lower=interval.lower - below, upper=interval.upper + above)]

    def by_owner(self, values: Array) -> dict[Owner, Array]:
        """Split an array over the rows of all terms into the parts of each quantity and each total."""
        parts_by_owner: dict[Owner, list[Array]] = {}
        for (owner, _), part in zip(self.owners, self.discrete.parts[1:]):
            parts_by_owner.setdefault(owner, []).append(values[part])
        return {owner: np.concatenate(parts) for owner, parts in parts_by_owner.items()}

    def cost_of(self, quantity: ModelQuantity, values: Array) -> float:
        """Return a goal's part of the objective if its rows have these values, in the user's units."""
        scaled = values / (quantity.gain * self.scaling.state)
        return self.scaling.objective * sum(term.cost(scaled) for owner, term in self.owners if owner is quantity)

    def fields(self, iterate: Iterate) -> dict[str, Array]:
        """Convert an iterate to fields in the user's units. Collective.

        The result has the `FIELDS` at the local nodes of all stages, and the devices' "strengths". Under the key of
        each quantity and total it has the dual variables: the derivatives of the objective with respect to its rows.
        For devices with several stages, the "control" is left out.
        """
        model, discrete, scaling, free = self.model, self.discrete, self.scaling, self.model.data.free
        at_free = self.origin + iterate.y * scaling.state
        fixed_state, zeros = vectors.copy_of(model.data.fixed_state), vectors.zeros_like(model.data.fixed_state)
        state = vectors.put(
            fixed_state, free, at_free if model.insulated is None else model.insulated.with_constants_chosen(at_free)
        )
        adjoint = vectors.put(vectors.copy_of(zeros), free, iterate.p * scaling.adjoint)
        multiplier = vectors.put(
            zeros, free, iterate.nu[discrete.parts[0]] * (scaling.multiplier * model.diagonal_scaling)
        )
        duals = self.by_owner(discrete.mass * iterate.nu * (scaling.objective / scaling.state))
        fields = {owner.key: values / owner.gain for owner, values in duals.items()}
        fields |= {"state": state, "adjoint": adjoint, "multiplier": multiplier}
        return fields | model.controls.to_user(discrete.control, iterate.u, scaling, self.box)

    def iterate(self, fields: dict[str, Array]) -> Iterate:
        """Convert `fields` to an iterate. Collective.

        Dual variables that are missing, or that belong to another mesh, are set to 0. All are then projected onto the
        dual feasible set.
        """
        model, discrete, scaling, free = self.model, self.discrete, self.scaling, self.model.data.free
        y = (vectors.take(fields["state"], free) - self.origin) / scaling.state
        u = vectors.clip(model.controls.from_user(fields) / scaling.control, *discrete.control.bounds)
        duals = [
            discrete.bounds.mass
            * vectors.take(fields["multiplier"], free)
            / (scaling.multiplier * model.diagonal_scaling)
        ]
        for owner, weights in self.by_owner(discrete.mass).items():
            given = fields.get(owner.key, np.zeros(0))
            fits = not anywhere(self.comm, len(given) != len(weights))
            duals.append(given * (owner.gain * scaling.state / scaling.objective) if fits else np.zeros(len(weights)))
        nu = discrete.project_duals(discrete.values(y, u), joined(duals)) / discrete.mass
        return Iterate(y, vectors.take(fields["adjoint"], free) / scaling.adjoint, u, nu)

    def fields_of_control(self, given: dict[str, Array], guess: Iterate) -> dict[str, Array]:
        """Solve the state equation for the "control" or the "strengths" in `given`, and return all fields.

        The solve starts from the state of `guess`. The adjoint and the dual variables are set to 0.
        """
        discrete = self.discrete
        u = vectors.clip(self.model.controls.from_user(given) / self.scaling.control, *discrete.control.bounds)
        y = discrete.equation.solve_state(discrete.load(u), guess.y)
        return self.fields(Iterate(y, 0 * y, u, 0 * guess.nu))
