"""Layouts to start from. They come from fixed seeds, so every run tries the same ones."""

import numpy as np
import scipy.linalg

from alfire.core.rows import ConstraintGradients
from alfire.mesh.simplices import search_tree
from alfire.studies.placement.layout import DeviceKind, Layout
from alfire.studies.placement.site import DeviceBall, Site
from alfire.studies.placement.surrogate import Surrogate
from alfire.support.parallel import Array

LLOYD_STEPS = 30
WALL_STARTS = 4  # a rectangle's corners rank alike, but their cells may differ, so each gets a start
NO_EFFECT = 1e-12  # of the greatest effect of a load; less is the rounding of a basis function that is 0
# A ball is tried at so many spots, which lie at least the first share of the mesh's extent apart. The second is the
# step of a difference.
SPOTS_TRIED, DISTINCT, SHIFT = 2, 0.08, 1e-3


def clustered(
    surrogate: Surrogate, site: Site, kind: DeviceKind, spots: Array, count: int, seed: int
) -> tuple[Array, Array]:
    """Weighted k-means on the convex optimum's load, with the two signs kept apart. `spots` are centres that fit."""
    rng, on = np.random.default_rng(seed), np.flatnonzero(surrogate.convex_load.any(axis=0))
    loads = surrogate.convex_load[:, on] if len(on) else np.ones((surrogate.shape[0], len(spots)))
    places, weights = site.points[on] if len(on) else spots, np.abs(loads).sum(axis=0)
    features = np.column_stack([places, 2 * site.extent * np.sign(loads.sum(axis=0))])
    centres, squares = np.zeros((0, features.shape[1])), np.ones(len(on) or len(spots))
    for _ in range(count):
        chances = weights * squares + 1e-300
        centres = np.vstack([centres, features[rng.choice(len(chances), p=chances / chances.sum())]])
        squares = np.minimum(squares if len(centres) > 1 else np.inf, ((features - centres[-1]) ** 2).sum(axis=1))
    for _ in range(LLOYD_STEPS):
        members = search_tree(centres).query(features)[1]
        sums = np.bincount(members, weights, count)
        moments = np.column_stack([np.bincount(members, weights * x, count) for x in features.T])
        centres = np.where(sums[:, None] > 0, moments / (sums[:, None] + 1e-300), centres)
    amounts = [np.sign(np.bincount(members, own, count)) * np.bincount(members, np.abs(own), count) for own in loads]
    strengths, placed = (
        amounts / kind.control_intervals.weights[:, None] * bool(len(on)),
        np.zeros((0, places.shape[1])),
    )
    order = np.argsort(-sums, kind="stable")
    for wanted in centres[order, :-1]:
        candidates = np.vstack(
            [spots, site.settled(wanted[None])] if site.room(wanted[None])[0] >= kind.ball.radius else [spots]
        )
        placed = np.vstack([placed, _best_free(candidates, np.linalg.norm(candidates - wanted, axis=1), placed, kind)])
    return placed, np.clip(strengths[:, order], *kind.bounds)


def beside_cold_walls(
    surrogate: Surrogate, site: Site, kind: DeviceKind, spots: Array, count: int
) -> list[tuple[Array, Array]]:
    """Return layouts (centres and strengths) that share the net equally among spots where it moves the state least.

    Those lie beside Dirichlet walls, which take up most of the load. Each layout avoids the spots of the earlier ones.
    """
    adjoint = np.abs(surrogate.in_intervals(surrogate.on_load(ConstraintGradients(np.ones(len(surrogate.idle)))))).sum(
        axis=0
    )
    effects = site.loads(spots, DeviceBall.of(site.dimension, 0.0)).T @ adjoint
    # In a cell with only Dirichlet vertices, a ball acts by the part of it that reaches out. With none it is no device.
    least = NO_EFFECT * effects.max()
    if (idle := effects <= least).any():
        effects[idle] = site.loads(spots[idle], kind.ball).T @ adjoint
    costs, layouts = np.where(effects > least, effects, np.inf), []
    strengths = np.clip(np.outer(kind.control_intervals.nets / (count * kind.effort), np.ones(count)), *kind.bounds)
    for _ in range(WALL_STARTS):
        centres = spots[:0]
        for _ in range(count):
            centres = np.vstack([centres, _best_free(spots, costs, centres, kind)])
        layouts.append((centres, strengths))
        costs[search_tree(centres).query(spots)[0] < DISTINCT * site.extent] = np.inf
    return layouts


def exchanged(
    layout: Layout, surrogate: Surrogate, site: Site, kind: DeviceKind, spots: Array, rank: int
) -> tuple[Array, Array]:
    """With the ball of this `rank`, from the weakest, moved to where a new one would gain most."""
    moved = np.argsort(kind.control_intervals.weights @ np.abs(layout.strengths), kind="stable")[rank]
    slopes = site.loads(spots, DeviceBall.of(site.dimension, 0.0)).T @ surrogate.in_intervals(layout.adjoint).T
    gains = np.maximum(-slopes * (kind.bounds[1] > 0), slopes * (kind.bounds[0] < 0)) @ kind.control_intervals.weights
    centres, strengths = layout.centres.copy(), layout.strengths.copy()
    centres[moved] = _best_free(spots, -gains, layout.centres, kind)
    signs = -np.sign(slopes[np.linalg.norm(spots - centres[moved], axis=1).argmin()])
    strengths[:, moved] = np.clip(signs * np.abs(strengths).mean() / 2, *kind.bounds)
    return centres, strengths


def refitted(
    layout: Layout, surrogate: Surrogate, site: Site, kind: DeviceKind, spots: Array, rank: int
) -> list[tuple[Array, Array]]:
    """For sensors alone: with the ball of this `rank` moved to the spots that explain most of what the others cannot.

    A weak source is lost in the least error of a strong one's place. So the others may move and change too, to first
    order, and a spot counts by the shape of its readings and not by their size.
    """
    (weight,), d = kind.control_intervals.weights, spots.shape[1]
    moved = np.argsort(np.abs(layout.strengths[0]), kind="stable")[rank]
    others, strengths = np.delete(layout.centres, moved, axis=0), np.delete(layout.strengths, moved)
    shapes, misses = (
        site.loads(spots, DeviceBall.of(site.dimension, 0.0)).T @ surrogate.views,
        surrogate.misses(np.zeros(len(site.points))),
    )
    if len(others):
        own = site.loads(others, kind.ball)
        misses = surrogate.misses(own @ strengths * weight)
        shifted = [site.loads(others + way, kind.ball) - own for way in SHIFT * site.extent * np.eye(d)]
        explained = scipy.linalg.orth(np.hstack([surrogate.views.T @ loads for loads in (own, *shifted)]))
        shapes, misses = (part - part @ explained @ explained.T for part in (shapes, misses))
    slopes, squares = shapes @ misses, weight * (shapes**2).sum(axis=1) + 1e-300
    best = np.clip(-np.sign(slopes) * np.maximum(np.abs(slopes) - kind.beta, 0) / squares, *kind.bounds)
    costs, found = best * (slopes + best * squares / 2) + kind.beta * np.abs(best), []
    for _ in range(SPOTS_TRIED):
        place = _best_free(spots, costs, others, kind)
        distances = np.linalg.norm(spots - place, axis=1)
        found.append((np.vstack([others, place]), np.append(strengths, best[distances.argmin()])[None]))
        costs = np.where(distances < DISTINCT * site.extent, np.inf, costs)
    return found


def _best_free(spots: Array, costs: Array, others: Array, kind: DeviceKind) -> Array:
    """The cheapest spot that keeps its distance from the `others`; if there is none, the farthest from them."""
    distances = search_tree(others).query(spots)[0] if len(others) else np.full(len(spots), np.inf)
    free = np.flatnonzero(distances > kind.apart)
    return spots[free[costs[free].argmin()] if len(free) else distances.argmax()]
