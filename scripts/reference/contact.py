"""A contact on a plane of constant `x`, as docs/method.md defines it, without Firedrake or alfire."""

import numpy as np

from scripts.reference.elements import LONG, Array, Cell, Elements

GAUSS_POINTS = 4  # along each axis of a facet; enough for the product of two functions of degree 2


def is_right(points: Array, cells: Array, plane: float) -> Array:
    """The mask of the nodes of the cells to the right of the plane."""
    return np.isin(np.arange(len(points)), cells[points[cells, 0].mean(axis=1) > plane])


def split(points: Array, cells: Array, plane: float) -> tuple[Array, Array]:
    """The mesh in which the cells to the right of the plane have vertices of their own on it."""
    on_plane, copies = np.flatnonzero(points[:, 0] == plane), np.arange(len(points))
    copies[on_plane] = len(points) + np.arange(len(on_plane))
    return np.vstack([points, points[on_plane]]), np.where(points[cells, :1].mean(axis=1) > plane, copies[cells], cells)


def _rule(elements: Elements, plane: float) -> tuple[Array, Array]:
    """Points and weights on the plane. In 3D the two sides' meshes must match."""
    linear: Elements = getattr(elements, "linear", elements)
    points, on_plane = linear.points, linear.points[:, 0] == plane
    if linear.dimension == 1:
        return np.array([[plane]]), np.ones(1)
    if linear.dimension == 2:
        breaks = np.unique(points[on_plane], axis=0)
        corners = np.stack([breaks[:-1], breaks[1:]], axis=1)
    else:
        facets = np.concatenate([linear.cells[:, side] for side in linear.sides])
        corners = points[facets[(on_plane & is_right(points, linear.cells, plane))[facets].all(axis=1)]]
    facet = Cell(linear.dimension - 1, corners.shape[1], GAUSS_POINTS)
    sizes = np.abs(np.linalg.det(linear._jacobians(facet, corners[:, :, 1:])))
    weights = np.outer(sizes, facet.weights).ravel() * (2 * np.pi * plane if linear.revolved else 1)
    return (facet.basis(facet.points) @ corners).reshape(-1, linear.dimension), weights


def _trace(elements: Elements, points: Array, cells: Array) -> tuple[Array, Array, Array]:
    """The basis and its slope along `x` at each point, a row each, and the one of the `cells` that holds it."""
    offsets = points[:, None] - elements.points[getattr(elements, "linear", elements).cells[cells, 0]]
    places, cell = np.einsum("crx,pcx->pcr", elements.inverses[cells], offsets), elements.cell
    depths = np.minimum(places.min(axis=2), 1 - (places.sum(axis=2) if cell.is_simplex else places.max(axis=2)))
    rows, best = np.arange(len(points)), depths.argmax(axis=1)
    places, cells = places[rows, best], cells[best]
    values, slopes = np.zeros((2, len(points), len(elements.points)), LONG)
    values[rows[:, None], elements.cells[cells]] = cell.basis(places)
    slopes[rows[:, None], elements.cells[cells]] = np.einsum(
        "pnr,pr->pn", cell.slopes(places), elements.inverses[cells, :, 0]
    )
    return values, slopes, cells


def matrix(elements: Elements, plane: float, conductance: float, diffusion: Array, flow: Array) -> Array:
    """The contact's term, for a `diffusion` in each cell and a uniform `flow`."""
    (points, weights), x = _rule(elements, plane), elements.points[elements.cells, 0]
    touch, right = (x == plane).any(axis=1), x.mean(axis=1) > plane
    values, slopes, cells = zip(*(_trace(elements, points, np.flatnonzero(touch & side)) for side in (~right, right)))
    constant = elements.degree * (elements.degree + elements.dimension - 1)
    resistances = [np.ptp(x[own], axis=1) / (constant * diffusion[own]) for own in cells]
    mean_flux = -sum(
        (r * diffusion[own] / sum(resistances))[:, None] * s for r, own, s in zip(resistances, cells, slopes)
    )
    jump, penalty = values[0] - values[1], np.minimum(conductance, 4 / sum(resistances))
    share = 1 - penalty / conductance

    def product(tests: Array, factor: Array | float, trials: Array) -> Array:
        return (tests.T * (weights * factor)) @ trials

    result = product(jump, penalty, jump) - product(mean_flux, share / conductance, mean_flux)
    result += product(jump, share, mean_flux) + product(mean_flux, share, jump)
    return result + product(values[int(flow[0] > 0)], -flow[0], jump)
