"""Generates starting layouts for the local optimisation. The seeds are fixed, so every run tries the same ones.

A start is a pair of centres and strengths, shaped as in `Layout`. `spots` are the candidate centres at which a ball
fits into the control region.
"""

import numpy as np
import scipy.linalg

from alfire.core.rows import ConstraintGradients
from alfire.mesh.simplices import search_tree
from alfire.studies.placement.layout import DeviceKind, Layout
from alfire.studies.placement.site import DeviceBall, Site
from alfire.studies.placement.surrogate import Surrogate
from alfire.support.parallel import Array

LLOYD_STEPS = 30
WALL_STARTS = 4  # a rectangle's corners score alike, but their cells may differ, so each gets a start
NO_EFFECT = 1e-12  # relative to the largest effect; less is the rounding error of a basis function that is 0
SPOTS_TRIED = 2  # the number of positions that `refitted` proposes for a ball
MIN_SEPARATION = 0.08  # positions count as distinct from this fraction of the mesh's extent on
DIFFERENCE_STEP = 1e-3  # the finite-difference step of a centre, relative to the mesh's extent


def clustered(
    surrogate: Surrogate, site: Site, kind: DeviceKind, spots: Array, count: int, seed: int
) -> tuple[Array, Array]:
    """Return a start from weighted k-means on the relaxation's optimal load, with the two signs clustered apart.

    The clusters are seeded by k-means++. Each ball goes to the free position nearest to its cluster's centroid.
    """
    rng, support = np.random.default_rng(seed), np.flatnonzero(surrogate.convex_load.any(axis=0))
    loads = surrogate.convex_load[:, support] if len(support) else np.ones((surrogate.shape[0], len(spots)))
    places, weights = site.points[support] if len(support) else spots, np.abs(loads).sum(axis=0)
    features = np.column_stack([places, 2 * site.extent * np.sign(loads.sum(axis=0))])
    centres, squared_distances = np.zeros((0, features.shape[1])), np.ones(len(support) or len(spots))
    for _ in range(count):
        probabilities = weights * squared_distances + 1e-300
        centres = np.vstack([centres, features[rng.choice(len(probabilities), p=probabilities / probabilities.sum())]])
        squared_distances = np.minimum(
            squared_distances if len(centres) > 1 else np.inf, ((features - centres[-1]) ** 2).sum(axis=1)
        )
    for _ in range(LLOYD_STEPS):
        members = search_tree(centres).query(features)[1]
        cluster_weights = np.bincount(members, weights, count)
        moments = np.column_stack([np.bincount(members, weights * x, count) for x in features.T])
        centres = np.where(cluster_weights[:, None] > 0, moments / (cluster_weights[:, None] + 1e-300), centres)
    amounts = [
        np.sign(np.bincount(members, interval_load, count)) * np.bincount(members, np.abs(interval_load), count)
        for interval_load in loads
    ]
    strengths = amounts / kind.control_intervals.weights[:, None] * bool(len(support))
    placed = np.zeros((0, places.shape[1]))
    order = np.argsort(-cluster_weights, kind="stable")
    for centroid in centres[order, :-1]:
        candidates = np.vstack(
            [spots, site.project_to_wall(centroid[None])]
            if site.boundary_distance(centroid[None])[0] >= kind.ball.radius
            else [spots]
        )
        placed = np.vstack(
            [placed, _best_free(candidates, np.linalg.norm(candidates - centroid, axis=1), placed, kind)]
        )
    return placed, np.clip(strengths[:, order], *kind.bounds)


def beside_cold_walls(
    surrogate: Surrogate, site: Site, kind: DeviceKind, spots: Array, count: int
) -> list[tuple[Array, Array]]:
    """Return starts that divide the net total equally among the positions where a load moves the state least.

    Those lie beside Dirichlet ("cold") walls, which absorb most of the load. Each start avoids the positions of the
    earlier ones.
    """
    adjoint = np.abs(
        surrogate.in_intervals(surrogate.load_gradient(ConstraintGradients(np.ones(len(surrogate.unloaded_state)))))
    ).sum(axis=0)
    effects = site.loads(spots, DeviceBall.of(site.dimension, 0.0)).T @ adjoint
    # In a cell with only Dirichlet vertices, a ball acts through its part outside the cell. If there is no such part,
    # the position is excluded.
    threshold = NO_EFFECT * effects.max()
    if (ineffective := effects <= threshold).any():
        effects[ineffective] = site.loads(spots[ineffective], kind.ball).T @ adjoint
    costs, layouts = np.where(effects > threshold, effects, np.inf), []
    strengths = np.clip(np.outer(kind.control_intervals.nets / (count * kind.effort), np.ones(count)), *kind.bounds)
    for _ in range(WALL_STARTS):
        centres = spots[:0]
        for _ in range(count):
            centres = np.vstack([centres, _best_free(spots, costs, centres, kind)])
        layouts.append((centres, strengths))
        costs[search_tree(centres).query(spots)[0] < MIN_SEPARATION * site.extent] = np.inf
    return layouts


def exchanged(
    layout: Layout, surrogate: Surrogate, site: Site, kind: DeviceKind, spots: Array, rank: int
) -> tuple[Array, Array]:
    """Return a start with one ball moved to where a new ball would lower the objective fastest.

    `rank` selects the ball, counting from 0 for the weakest.
    """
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
    """Return starts with one ball moved to the positions that best explain the remaining sensor residuals.

    This applies only if all goals are sensors. `rank` selects the ball, counting from 0 for the weakest.

    The slightest error in the position of a strong source masks a weak one. So whatever first-order changes of the
    other balls' positions and strengths can explain is projected out. A position is then scored by the pattern of its
    sensor readings, not by their size.
    """
    (weight,), d = kind.control_intervals.weights, spots.shape[1]
    moved = np.argsort(np.abs(layout.strengths[0]), kind="stable")[rank]
    others, strengths = np.delete(layout.centres, moved, axis=0), np.delete(layout.strengths, moved)
    signatures = site.loads(spots, DeviceBall.of(site.dimension, 0.0)).T @ surrogate.sensor_sensitivities
    residuals = surrogate.sensor_residuals(np.zeros(len(site.points)))
    if len(others):
        other_loads = site.loads(others, kind.ball)
        residuals = surrogate.sensor_residuals(other_loads @ strengths * weight)
        shifted = [
            site.loads(others + offset, kind.ball) - other_loads for offset in DIFFERENCE_STEP * site.extent * np.eye(d)
        ]
        explained = scipy.linalg.orth(
            np.hstack([surrogate.sensor_sensitivities.T @ loads for loads in (other_loads, *shifted)])
        )
        signatures, residuals = (part - part @ explained @ explained.T for part in (signatures, residuals))
    slopes, squares = signatures @ residuals, weight * (signatures**2).sum(axis=1) + 1e-300
    best_strengths = np.clip(-np.sign(slopes) * np.maximum(np.abs(slopes) - kind.beta, 0) / squares, *kind.bounds)
    costs, proposals = best_strengths * (slopes + best_strengths * squares / 2) + kind.beta * np.abs(best_strengths), []
    for _ in range(SPOTS_TRIED):
        place = _best_free(spots, costs, others, kind)
        distances = np.linalg.norm(spots - place, axis=1)
        proposals.append((np.vstack([others, place]), np.append(strengths, best_strengths[distances.argmin()])[None]))
        costs = np.where(distances < MIN_SEPARATION * site.extent, np.inf, costs)
    return proposals


def _best_free(spots: Array, costs: Array, others: Array, kind: DeviceKind) -> Array:
    """Return the cheapest spot that is far enough from the centres `others`, or else the one farthest from them."""
    distances = search_tree(others).query(spots)[0] if len(others) else np.full(len(spots), np.inf)
    free = np.flatnonzero(distances > kind.min_distance)
    return spots[free[costs[free].argmin()] if len(free) else distances.argmax()]
