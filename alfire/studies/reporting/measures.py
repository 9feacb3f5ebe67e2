"""Evaluates an iterate in the user's units: its objective, constraint violation, and error from an exact solution."""

import firedrake as fd
import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.mesh.integrals import Assembler
from alfire.statement.equation import coefficient
from alfire.support import vectors
from alfire.support.parallel import Array, largest, total


def objective_of(discrete: DiscreteProblem, iterate: Iterate) -> float:
    """Return the objective in the user's units. A sum of squares is clipped at 0, against rounding in its constant."""
    floor = discrete.objective_floor
    return max(discrete.objective(iterate.y, iterate.u), floor) * discrete.scaling.objective


def tracking_error(formulation: Formulation, iterate: Iterate, state: Array) -> float:
    """Return `sqrt(2 J)`, where J is the cost of all least-squares goals. `state` is the iterate's, in user units."""
    data, discrete = formulation.model.data, formulation.discrete
    squares = total(data.comm, data.observed @ (state - data.target) ** 2) / 2 + data.remainder
    terms = zip(discrete.terms, discrete.values(iterate.y, iterate.u))
    squares += discrete.scaling.objective * sum(term.cost(values) for term, values in terms if not term.slope)
    return max(2 * squares, 0.0) ** 0.5


def state_excess(formulation: Formulation, iterate: Iterate) -> Array:
    """Return the violation of the state bounds at each local node, including the Dirichlet nodes."""
    model, discrete = formulation.model, formulation.discrete
    if model.undershoots is not None or model.problem.is_simulation:  # the solver's bounds were relaxed
        state = formulation.fields(iterate)["state"]
        return np.abs(state - vectors.clip(state, *model.kept_bounds))
    excess, free = vectors.copy_of(model.fixed_excess), model.data.free
    return vectors.put(
        excess, free, np.maximum(excess[free], np.abs(discrete.bounds.excess(iterate.y)) * discrete.scaling.state)
    )


def state_violation(formulation: Formulation, iterate: Iterate) -> float:
    """Return the largest violation of any limit on the state's values, over all ranks."""
    model, discrete = formulation.model, formulation.discrete
    excesses = formulation.by_owner(discrete.excess(iterate.y, iterate.u))
    others = [excesses[q] * discrete.scaling.state for q in model.with_terms if q.stated.is_state]
    if model.undershoots is not None and model.undershoots.points:
        others.append(np.array(model.undershoots.used_point_allowances(formulation.fields(iterate))))
    return largest(model.comm, np.abs(vectors.concatenate([state_excess(formulation, iterate), *others])))


class ExactErrors:
    """Computes the L2 errors against a problem's `exact_control` and `exact_state`."""

    def __init__(self, model: Model) -> None:
        problem, forms = model.first.problem, model.first.forms
        self._squares: dict[str, tuple[fd.Function, Assembler]] = {}
        for name, exact in [("control", problem.exact_control), ("state", problem.exact_state)]:
            if exact is not None:
                function = fd.Function(model.space.function_space)
                square = (function - coefficient(problem.mesh, exact)) ** 2
                form = forms.over_control(square) if name == "control" else square * forms.dx
                self._squares[name] = function, Assembler(form)

    def of(self, name: str, formulation: Formulation, iterate: Iterate) -> float | None:
        """Return the L2 error of an iterate's "control" or "state", or None if the problem has no exact one."""
        if name not in self._squares:
            return None
        function, squared_error = self._squares[name]
        function.dat.data_wo[:] = formulation.fields(iterate)[name]
        return float(squared_error()) ** 0.5
