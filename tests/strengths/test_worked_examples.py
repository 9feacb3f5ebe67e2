"""The worked examples of a failed heater and of a greatest yield, against independent solutions."""

import numpy as np
import pytest
from helpers import ROOT
from scipy.optimize import linprog
from scipy.special import erfc, j1

import alfire


def test_six_heaters_survive_a_failure():
    """The values are those of scikit-fem's quadratic elements and a linear program."""
    solution = alfire.solve(alfire.read_problem(ROOT / "examples" / "satellite.toml"))
    assert solution.objective == pytest.approx(18.8468, rel=1e-4) and solution.limits[0].case.endswith("fails")
    strengths = [device.strength for device in solution.devices]
    assert strengths == pytest.approx([2.8823, 2.8823, 3.6588, 3.6588, 2.8823, 2.8823], rel=1e-3)


def depleted(distance, days, radius=100, width=3000, diffusivity=900 / 0.1):
    """The share of a round well's rate that comes from the stream so many days after its start, by a Fourier series."""
    waves = (np.arange(400)[:, None] + 0.5) * np.pi / width
    amplitudes = 2 / (waves * width) * np.sin(waves * distance) * 2 * j1(waves * radius) / (waves * radius)
    return np.array(
        [(day > 0) * (1 - amplitudes.T @ np.exp(-diffusivity * waves**2 * abs(day))).item() for day in days]
    )


def test_three_wells_yield_what_the_stream_allows():
    """The unknowns are the near and the middle well's rate in each month, and the orchard well's peak."""
    ends, orchard = np.linspace(7.5, 180, 24), np.array([0.4, 0.4, 1, 1, 1, 0.4])
    assert depleted(300, [10]) == pytest.approx(erfc(300 / np.sqrt(4 * 9000 * 10)), rel=0.01)  # Glover's formula
    near, middle, far = (
        np.transpose(
            [depleted(distance, ends - start) - depleted(distance, ends - start - 30) for start in range(0, 180, 30)]
        )
        for distance in (300, 900, 1600)
    )
    stream, canal = np.column_stack([near, middle, far @ orchard]), np.hstack([np.eye(6), np.eye(6), np.zeros((6, 1))])
    volumes = 30 * np.append(np.ones(12), orchard.sum())
    expected = linprog(-volumes, np.vstack([stream, canal]), [1500] * 24 + [3500] * 6, bounds=(0, 3000))
    solution = alfire.solve(alfire.read_problem(ROOT / "examples" / "irrigation.toml"))
    assert solution.total_yield == pytest.approx(-expected.fun, rel=2e-3)
