"""The independent model of degree 2, against exact integrals and a dense lattice."""

import numpy as np
import pytest

from scripts.reference.quadratic import QuadraticElements, Region
from scripts.stress.problems import lattice

MESHES = [((2,), False), ((2, 1), False), ((2, 1), True), ((1, 1, 1), False), ((2, 1, 1), True)]


@pytest.mark.parametrize(("counts", "bricks"), MESHES)
def test_its_integrals_of_a_parabola_are_exact(counts, bricks):
    elements = QuadraticElements(*lattice(counts, bricks))
    y, d = elements.points[:, 0] ** 2, len(counts)
    assert y @ elements.mass() @ y == pytest.approx(1 / 5)
    assert y @ elements.transport(np.ones(len(elements.cells)), np.zeros(d)) @ y == pytest.approx(4 / 3)
    assert y @ elements.wall_mass(list(range(1, 2 * d + 1))) @ y == pytest.approx(1 + 2 * (d - 1) / 5)


@pytest.mark.parametrize(("counts", "bricks"), MESHES)
@pytest.mark.parametrize("of", ["state", "gradient"])
def test_no_point_of_a_dense_lattice_is_above_its_peak(counts, bricks, of):
    elements, rng = QuadraticElements(*lattice(counts, bricks)), np.random.default_rng(0)
    count, d, places = len(elements.cells), len(counts), elements.cell.lattice(20)
    directions = np.broadcast_to(np.eye(d), (count, d, d)) if of == "gradient" else None
    dense = elements.rows(np.repeat(np.arange(count), len(places)), np.tile(places, (count, 1)), directions)
    for y in rng.normal(size=(10, len(elements.points))):
        rows = Region(elements, 1.0, directions).at_extremes(y, 0.0)
        found, sampled = (np.linalg.norm(matrix @ y, axis=0).max() for matrix in (rows, dense))
        assert sampled - 1e-12 <= found <= 1.02 * sampled  # the lattice misses a peak by about its spacing squared
