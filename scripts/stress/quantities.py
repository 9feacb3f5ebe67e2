"""Seeded random goals and limits on the bodies of `problems.py`, stated for alfire and for Clarabel."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI

import alfire
from scripts.reference.elements import Array, Elements
from scripts.reference.program import Program
from scripts.reference.quadratic import QuadraticElements, Region
from scripts.reference.refute import ALLOWED, CONFIRMED, TOL, Answer, Finding
from scripts.stress.problems import Case

KINDS = ("state", "gradient", "gradient along", "flux", "flux along", "outflow")
PLACES = ("everywhere", "region", "boundary", "points")
# By its name: a use's keys, whether it is convex for a length, and whether it means anything for one number.
USES: dict[str, tuple[dict[str, Any], bool, bool]] = {
    "limit": ({}, True, True),
    "limit on the mean": ({"take": "mean"}, True, False),
    "limit on the spread": ({"take": "spread"}, False, False),
    "squares": ({"target": True}, True, True),
    "square of the mean": ({"target": True, "take": "mean"}, False, False),
    "least mean": ({"minimise": "mean"}, True, True),
    "least max": ({"minimise": "max"}, True, False),
    "least spread": ({"minimise": "spread"}, False, False),
    "least mean distance": ({"minimise": "mean", "target": True}, True, False),
    "least max distance": ({"minimise": "max", "target": True}, True, True),
    "greatest mean": ({"maximise": "mean"}, False, True),
    "greatest min": ({"maximise": "min"}, False, False),
}
PAIRS = [
    (kind, use)
    for kind, (use, (_, lengths, numbers)) in product(KINDS, USES.items())
    if (lengths or kind not in ("gradient", "flux")) and (numbers or kind != "outflow")
]
POINTS = 4
# The exchange ends when no peak between the places exceeds this share of its quantity's unit, which is well below
# alfire's tolerance. Each round divides the excess by about 4, so the most rounds suffice from an excess of 1.
PEAK_TOLERANCE, MOST_EXCHANGES = 5e-9, 25


@dataclass
class Wish:
    """A quantity is `matrix @ y + on_control @ u + offset`, by component and place. `keys` are alfire's.

    With a `region`, its extremes count over whole cells, and `matrix` has only some of the places.
    """

    keys: dict[str, Any]
    matrix: Array
    sizes: Array
    is_length: bool
    offset: float = 0.0
    on_control: Array | float = 0.0
    unit: float = 1.0
    region: Region | None = None

    @property
    def is_limit(self) -> bool:
        return not {"target", "minimise", "maximise"} & set(self.keys)

    def with_peaks(self, y: Array) -> "Wish":
        """With further places, wherever the quantity of the state `y` passes its extremes at the present ones."""
        if self.region is None:
            return self
        centre = np.reshape(self.keys.get("target", 0.0), (-1, 1)) * self.is_length
        rows = self.region.at_extremes(y, centre)
        old, new = (np.linalg.norm(m @ y - centre, axis=0) if self.is_length else m[0] @ y for m in (self.matrix, rows))
        least = PEAK_TOLERANCE / 10 * self.unit
        beyond = (new > old.max() + least) | ((new < old.min() - least) & (not self.is_length))
        matrix = np.concatenate([self.matrix, rows[:, beyond]], axis=1)
        return replace(self, matrix=matrix, sizes=np.ones(matrix.shape[1]))

    def is_settled(self, y: Array, u: Array) -> bool:
        """Whether the peaks between its places leave a limit kept, or a goal's cost as it is."""
        if self.region is None:
            return True
        at_places = replace(self, region=None)
        if self.is_limit:
            return self.excess(y, u) <= max(at_places.excess(y, u), 0) + PEAK_TOLERANCE * self.unit
        return bool(self.at(y, u) <= at_places.at(y, u) + PEAK_TOLERANCE * self.unit)

    def values(self, y: Array, u: Array) -> Array:
        return self.matrix @ y + np.sum(self.on_control * u, axis=-1) + self.offset

    def taken(self, cp: Any, parts: list[Any]) -> Any:
        """From its components, in CVXPY: what a limit bounds, or a goal's cost over its weight. All over `unit`."""
        keys, shares = self.keys, self.sizes / self.sizes.sum()
        if keys.get("take") == "mean" and not self.is_length:
            parts, shares = [cp.reshape(shares @ parts[0], 1, order="C")], np.ones(1)
        parts = [
            part - own / self.unit for part, own in zip(parts, np.broadcast_to(keys.get("target", 0.0), len(parts)))
        ]
        how = keys.get("minimise") or keys.get("maximise") or keys.get("take", "each")
        if "target" in keys and "minimise" not in keys:
            sizes = shares if "take" in keys else self.sizes
            return sum(sizes @ cp.square(part) for part in parts) * self.unit / 2
        own = cp.norm(cp.vstack(parts), axis=0) if self.is_length or "target" in keys else parts[0]
        found = {
            "each": own,
            "mean": shares @ own,
            "max": cp.max(own),
            "min": cp.min(own),
            "spread": cp.max(own) - cp.min(own),
        }
        return -found[how] if "maximise" in keys else found[how]

    def at(self, y: Array, u: Array) -> Array:
        """That, in the user's units."""
        import cvxpy as cp

        whole = self.with_peaks(y)
        return self.unit * whole.taken(cp, [cp.Constant(own / self.unit) for own in whole.values(y, u)]).value

    def size(self, y: Array, u: Array) -> float:
        """What a goal's error is a share of. One that is no square may have any origin."""
        own, squares = abs(float(self.at(y, u))), not {"minimise", "maximise"} & set(self.keys)
        return self.keys["weight"] * (own if squares else max(self.unit, np.ptp(self.values(y, u))))

    def excess(self, y: Array, u: Array) -> float:
        own = self.at(y, u)
        return float(np.max(np.maximum(own - self.keys.get("upper", np.inf), self.keys.get("lower", -np.inf) - own)))


def field_rows(elements: Elements, kind: str, place: Any, diffusion: Array) -> tuple[Array, Array]:
    """The matrix and the sizes of the state, the gradient or the flux: at points, on a wall, or in some cells."""
    cells, d = elements.cells, elements.dimension
    if isinstance(place, np.ndarray) and place.ndim == 2:
        hats = elements.hats(place)
        drifts = np.eye(d)[:, None] * (-diffusion[:, None] if kind == "flux" else 1)
        rows = [hats] if kind == "state" else [elements.hats(place, drift) - hats for drift in drifts]
        return np.transpose(rows, (0, 2, 1)).astype(float), np.ones(len(place))
    if kind == "state":
        sizes = (elements.wall_mass([place]) if isinstance(place, int) else elements.mass(place)).sum(axis=1)
        return np.eye(len(sizes))[None, sizes > 0], sizes[sizes > 0].astype(float)
    cell = elements.cell
    corners = cell.middle if cell.is_simplex else np.array(list(product([0.0, 1.0], repeat=d)))
    slopes = np.einsum("qnr,crx->xcqn", cell.slopes(corners), elements.inverses)
    matrix = np.zeros((*slopes.shape[:3], len(elements.points)))
    np.put_along_axis(matrix, np.broadcast_to(cells[:, None], slopes.shape), slopes, axis=3)
    matrix *= -diffusion[:, None, None] if kind == "flux" else 1
    sizes = elements.sizes.sum(axis=1, keepdims=True) if cell.is_simplex else elements.sizes @ elements.values
    inside = np.broadcast_to(place, len(cells)) > 0
    return matrix[:, inside].reshape(d, -1, len(elements.points)), sizes[inside].ravel().astype(float)


def field_wish(elements: Elements, keys: dict[str, Any], kind: str, place: Any, diffusion: Array) -> Wish:
    """The wish of these `keys` for the quantity that `field_rows` describes, or for its component `along` a vector."""
    is_length, axes = kind != "state" and "along" not in keys, np.eye(elements.dimension)
    if "along" in keys:
        axes = np.array([keys["along"]]) / np.linalg.norm(keys["along"])
    if not isinstance(elements, QuadraticElements) or np.ndim(place) == 2:
        matrix, sizes = field_rows(elements, kind, place, diffusion)
        return Wish(keys, np.tensordot(axes[0], matrix, 1)[None] if "along" in keys else matrix, sizes, is_length)
    factors = -diffusion if kind == "flux" else np.ones(len(elements.cells))
    region = Region(elements, place, None if kind == "state" else factors[:, None, None] * axes)
    if keys.get("take") == "mean" or is_averaged(keys):
        return Wish(keys, *region.quadrature(), is_length)
    matrix = region.at_nodes()
    return Wish(keys, matrix, np.ones(matrix.shape[1]), is_length, region=region)


def is_averaged(keys: dict[str, Any]) -> bool:
    """Return whether a goal is summed over its places and over time, and averaged over the cases."""
    return (keys.get("minimise") or keys.get("maximise") or ("mean" if "target" in keys else "")) == "mean"


def objective(program: Program, requirements: list[Wish], y: Array, u: Array) -> float:
    return program.objective(y, u) + sum(w.keys["weight"] * float(w.at(y, u)) for w in requirements if not w.is_limit)


def optimum(program: Program, requirements: list[Wish], cutoff: float = np.inf) -> tuple[Array, Array] | None:
    """Clarabel's state and control. Wishes over whole cells get places at its peaks, until none of those matters.

    That exchange gives up once its objective, which can only rise, is above `cutoff`.
    """
    for _ in range(MOST_EXCHANGES):
        found = _optimum_at_places(program, requirements)
        if found is None or all(wish.is_settled(*found) for wish in requirements):
            break
        if objective(program, [replace(wish, region=None) for wish in requirements], *found) > cutoff:
            return None
        requirements = [wish.with_peaks(found[0]) for wish in requirements]
    return found


def _optimum_at_places(program: Program, requirements: list[Wish]) -> tuple[Array, Array] | None:
    """The state is solved for anew."""
    import cvxpy as cp

    A, B, b, unit = program.scaled()
    y, z, free, size = cp.Variable(A.shape[1]), cp.Variable(B.shape[1]), program.free, program.size
    (hessian, slope), weights = program.tracking(), program.weights[program.acting] * unit
    costs = [size**2 / 2 * cp.quad_form(y, cp.psd_wrap(hessian[free][:, free])) + size * slope[free] @ y]
    costs.append(program.beta * weights @ cp.abs(z) + program.alpha / 2 * (weights * unit) @ cp.square(z))
    scale = hessian.sum() * size**2 + program.beta * program.effort
    rules = [A @ y - B @ z == b]
    if program.budget is not None:
        rules.append(weights / program.effort @ cp.abs(z) <= program.budget / program.effort)
    ends = [(z, np.outer(program.control_bounds, 1 / unit)), (y, program.state_bounds[:, free] / size)]
    for wish in requirements:
        direct = np.broadcast_to(wish.on_control, (*wish.matrix.shape[:2], len(program.weights)))[..., program.acting]
        pairs = zip(wish.matrix[..., free] * (size / wish.unit), direct * (unit / wish.unit))
        own = wish.taken(cp, [of_y @ y + of_z @ z + wish.offset / wish.unit for of_y, of_z in pairs])
        if wish.is_limit:
            rules += [own <= wish.keys["upper"] / wish.unit] if "upper" in wish.keys else []
            rules += [own >= wish.keys["lower"] / wish.unit] if "lower" in wish.keys else []
        else:
            costs.append(wish.keys["weight"] * wish.unit * own)
    for x, pair in ends:
        rules += [sign * x[at] <= sign * end[at] for sign, end in zip((-1, 1), pair) if (at := np.isfinite(end)).any()]
    if not solved(cp.Problem(cp.Minimize(sum(costs) / scale), rules)):
        return None
    u = program.control(unit * z.value)
    return state_like(program, u, size * y.value), u


def solved(problem: Any) -> bool:
    """By Clarabel, to the closest tolerance that it reaches."""
    import cvxpy as cp

    for tol in (1e-11, 1e-9, 1e-8):
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            problem.solve("CLARABEL", max_threads=1, **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol))
            return problem.status in cp.settings.SOLUTION_PRESENT
    return False


def state_like(program: Program, u: Array, y: Array) -> Array:
    """That of `u`. An insulated body has the constant of `y`, which is given at the free vertices."""
    state = program.state(u)
    return state + (y - state[program.free]).mean() * program.insulated


def of_wishes(program: Program, requirements: list[Wish], answer: Answer, *, slack: float = 0.0) -> Finding:
    """Of a converged answer. What a rival gains by breaking the limits is at most their prices times its excess."""
    solution, u, limits = answer.solution, answer.u, [wish for wish in requirements if wish.is_limit]
    y = state_like(program, u, answer.y[program.free])
    # The points of a limit are reported one by one.
    prices = [sum(own.price for own in solution.limits if own.name.split()[0] == w.keys["name"]) for w in limits]
    mine, best, spread = objective(program, requirements, y, u), np.inf, max(np.ptp(y), program.size)
    size = program.objective(y, u) + sum(wish.size(y, u) for wish in requirements if not wish.is_limit)
    # Any places give a relaxation. Those at the answer's peaks save most rounds of the exchange.
    started, cutoff = [wish.with_peaks(y) for wish in requirements], mine + (CONFIRMED + slack) * size
    for rival in filter(None, (optimum(choice, started, cutoff) for choice in program.choices())):
        excesses = [max(wish.excess(*rival), 0) for wish in limits]
        kept = (
            all(excess <= TOL * wish.unit for excess, wish in zip(excesses, limits))
            and program.excess(rival[0]).max() <= TOL * spread
        )
        penalty = np.dot(prices, excesses) + np.abs(answer.masses) @ program.excess(rival[0])
        best = (
            min(best, objective(program, requirements, *rival) + penalty) if kept and program.admits(rival[1]) else best
        )
    allowed = ALLOWED * (size + 1e-6 * program.objective(0 * y, 0 * u))
    faults = {
        "the state is not that of its control": np.abs(y - answer.y).max() > 100 * ALLOWED * spread,
        "the state breaks its bounds": program.excess(y).max() > ALLOWED * spread,
        "a limit is broken": any(w.excess(y, u) > ALLOWED * w.unit * spread / program.size for w in limits),
        "the control misses a total, the count or the balance": not program.admits(u, ALLOWED),
        f"the objective is {mine:.9g}, not {solution.objective:.9g}": abs(mine - solution.objective) > allowed,
        f"Clarabel reaches {best:.9g}, not {mine:.9g}": best < mine - allowed - slack * size
        and solution.cause != "no_useful_gap",
        "the lower bound is above Clarabel's objective": (solution.lower_bound or -np.inf)
        > best + allowed + slack * size,
    }
    return Finding.of(faults, abs(best - mine) <= (CONFIRMED + slack) * size)


class WishCase(Case):
    """A body with one pair of a quantity and a use, by the seed, and sometimes a second. Its limits can be kept."""

    left_out = {"place", "narrow margin", "radiating", "fast flow"}

    def __init__(self, seed: int, wanted: Collection[str] = (), unwanted: Collection[str] = ()) -> None:
        super().__init__(seed, wanted, {*self.left_out, *unwanted})
        program = self.program
        self.traits.add("quantities")
        if not np.isfinite(program.control_bounds).all() and not program.beta:  # or a goal may have no floor
            program.budget = 10 * program.effort + abs(float(program.load.sum())) + abs(program.net or 0)
        self.plain = min((c.optimum() for c in program.choices()), key=lambda u: program.objective(program.state(u), u))
        self.requirements = [self._draw(f"w{number}", *pair) for number, pair in enumerate(self._pairs())]

    def _pairs(self) -> list[tuple[str, str]]:
        return [PAIRS[self.seed % len(PAIRS)], *[PAIRS[self.rng.integers(len(PAIRS))]] * (self.rng.random() < 0.3)]

    def _draw(self, name: str, kind: str, use: str) -> Wish:
        rng, program, d = self.rng, self.program, len(self.counts)
        of, keys = kind.split()[0], {"name": name, "of": kind.split()[0]} | USES[use][0]
        self.traits |= {of, use}
        wish = self._outflow(keys) if of == "outflow" else self._field(keys, kind)
        points = [(self.linearised(u).state(u), u) for u in (self.witness, self.plain)]
        linear = np.abs(wish.matrix @ (self.elements.points.sum(axis=1) / self.elements.points.max())).max() * self.size
        wish.unit = (
            max(*(np.abs(wish.values(*point) - wish.offset).max() for point in points), 1e-3 * linear) or self.size
        )
        if not wish.is_limit:
            if "target" in keys:
                target = wish.offset + wish.unit * rng.uniform(-0.5, 0.5, d if wish.is_length else None)
                keys["target"] = target.tolist() if wish.is_length else float(target)
            squares = "minimise" not in keys and "maximise" not in keys
            usual = wish.unit**2 * (1 if "take" in keys else wish.sizes.sum()) if squares else wish.unit
            keys["weight"] = float(program.observed.sum()) * self.size**2 / usual * self._power(-2, 0)
            return wish
        # Between a control that keeps all bounds and the optimum without this limit.
        (safe, best), share = (wish.at(*point) for point in points), rng.uniform(0.2, 0.8)
        keys["upper"] = float(
            max(np.max(safe) + 1e-3 * wish.unit, np.max(safe) + share * (np.max(best) - np.max(safe)))
        )
        if not wish.is_length and keys.get("take") != "spread":
            keys["lower"] = float(
                min(np.min(safe) - 1e-3 * wish.unit, np.min(safe) + share * (np.min(best) - np.min(safe)))
            )
        return wish

    def _field(self, keys: dict[str, Any], kind: str) -> Wish:
        where = self.rng.choice([place for place in PLACES if place != "boundary" or kind == "state"])
        place = {
            "everywhere": 1.0,
            "region": self._slab(),
            "boundary": self.walls[-1],
            "points": self._inner_points(POINTS),
        }[where]
        keys |= {} if where == "everywhere" else {"at" if where == "points" else where: place}
        if kind.endswith("along"):
            keys["along"] = self.rng.normal(size=len(self.counts)).tolist()
        wish = field_wish(self.elements, keys, keys["of"], place, self.diffusion)
        return replace(wish, offset=self.offset * (kind == "state"))

    def _outflow(self, keys: dict[str, Any]) -> Wish:
        """Through all cold walls, or else through one other."""
        program, keys["boundary"] = self.program, self.cold or self.walls[-1:]
        masses = {tag: self.elements.wall_mass([tag]).sum(axis=1) for tag in keys["boundary"]}
        carried = sum(mass * self.flow[(tag - 1) // 2] * (-1) ** tag for tag, mass in masses.items())
        row = carried + self.film * sum(masses.values()) - program.fixed @ program.K
        on_control = program.fixed @ program.B - (sum(masses.values()) if isinstance(self.acts_on, str) else 0)
        offset = float(program.fixed @ program.load + self.offset * np.sum(carried))
        return Wish(keys, row[None, None].astype(float), np.ones(1), False, offset, on_control.astype(float))

    def of_a_conflict(self) -> Finding:
        """Its limits were set so that the witness keeps them, if it keeps the totals."""
        kept = self.program.admits(self.witness) and not self.program.excess(self.program.state(self.witness)).any()
        return Finding.of({"the witness keeps all limits": kept}, not kept)

    def problem(self, comm: MPI.Comm = MPI.COMM_SELF) -> alfire.Problem:
        problem, stated = super().problem(comm), dict[bool, list[Any]]({True: [], False: []})
        for wish in self.requirements:
            keys = wish.keys | ({"region": self.by_cell(wish.keys["region"]) > 0.5} if "region" in wish.keys else {})
            stated[wish.is_limit].append((alfire.Limit if wish.is_limit else alfire.Goal)(**keys))
        return replace(problem, limits=stated[True], goals=stated[False])
