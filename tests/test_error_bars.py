"""The seeded problems with exact answers: their closed forms, their programs, and the verdict on the error bars."""

import numpy as np
import pytest

from scripts.validation import error_bars
from scripts.validation.error_bars import Outcome
from scripts.validation.exact_problems import rectangles, transient
from scripts.validation.exact_problems.optimum import ExactRegion, Extrema, Program, grid


@pytest.mark.parametrize("seed", [2, 4, 6, 26])  # rods of degree 1, which share their kernels
def test_the_error_bar_of_a_layered_rod_covers_the_exact_optimum(seed):
    outcome = error_bars.run(seed)
    assert not outcome.failure, outcome.failure
    assert outcome.is_within(1) and outcome.bar < 0.2 * outcome.optimum, outcome


def test_the_exact_program_finds_a_peak_between_the_points_of_its_grid():
    # The line through the origin with the least slope that stays above log(x) touches it at e.
    extrema = Extrema(ExactRegion(lambda x: np.hstack([-np.log(x), x]), [grid([1, 5], 4)], rule=None))
    assert Program(cost=np.array([1.0, 0, 0]), lower=0.0).minimum(extrema) == pytest.approx(1 / np.e, rel=1e-10)
    extrema = Extrema(ExactRegion(lambda x: np.hstack([np.log(x), -x]), [grid([1, 5], 4)], rule=None))
    program = Program(cost=np.zeros(3), squares=np.array([[0.0, 1.0]]), upper=0.0)
    assert program.minimum(extrema) == pytest.approx(0.5 / np.e**2, rel=1e-10)


def test_the_response_of_a_rectangle_is_its_fourier_series():
    height, points = 1.1, np.array([0.3 + 0.25j, 0.15 + 0.5j, 0.55 + 0.12j])
    device = rectangles.Shape(np.array([0.25, 0.22]), np.array([0.15, 0.12]), is_round=False)
    region = rectangles.Shape(np.array([0.35, 0.35]), np.array([0.25, 0.25]), is_round=False)
    waves = np.pi * np.arange(1, 2001) / np.array([[1], [height]])
    across, along = (
        np.sin(np.outer(at, k)) * (np.cos(k * a) - np.cos(k * b)) / (k * (b - a))
        for at, k, (a, b) in zip([points.real, points.imag], waves, device.spans, strict=True)
    )
    series = 4 / height * np.sum(across @ (1 / np.add.outer(*waves**2)) * along, axis=1)
    assert rectangles.response_over(region, device, height)(points) == pytest.approx(series, rel=1e-8)


def test_the_images_and_the_series_of_a_step_response_meet():
    x, t = np.linspace(0, 1, 21), np.full(21, transient.SERIES_FROM)
    early, late = (transient.step_response((0.05, 0.9), x, time) for time in (np.nextafter(t, 0), t))
    assert early == pytest.approx(late, abs=1e-14)


def test_each_criterion_can_fail():
    def outcomes(count, error, bar=0.1, warning=""):
        return [Outcome(0, optimum=1.0, objective=2.0, estimate=1 + error, bar=bar, warning=warning)] * count

    good = outcomes(39, 0.05)
    assert not error_bars.unmet_criteria(good + outcomes(1, 0.5, warning="WARNING"))
    for bad, words in [
        (outcomes(3, 0.2), "cover"),
        (outcomes(1, 0.5), "without a WARNING"),
        (outcomes(40, 0.001), "median"),
        ([Outcome(0, failure="Traceback")], "not solved"),
    ]:
        (text,) = error_bars.unmet_criteria(good + bad)
        assert words in text
