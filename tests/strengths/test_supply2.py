"""SUPPLY2, a sample problem of the USGS's GWM: the greatest yield of wells beside three streams, over three years.

The data are those in `pestpp/pestpp-opt_benchmarks`, in feet and days. The state is the drawdown. Independent finite
differences with a fixed stream stage give 52,971 on the sample's grid, whose cell centres are the vertices here.
"""

import pytest
from helpers import solve_text

CELL, CONDUCTANCE = 200, 20_000
BED = 0.5  # half the side of the square on which a reach's conductance acts, so that it falls on one vertex
EDGES = [91.25 * n for n in range(13)]  # the sample's periods have 91 or 92 days
FIRST = [(13, 1), (13, 2), (14, 3), (15, 4), *((16, c) for c in range(5, 13)), (15, 13), (14, 14), (13, 15)]
FIRST += [*((12, c) for c in range(16, 20)), (13, 20), (14, 21), (14, 22)]
SECOND = [(9, 30), (9, 29), (9, 28), (9, 27), (10, 26), (11, 25), (12, 24), (13, 23), (14, 22)]
THIRD = [(14, 22), *((15, c) for c in range(23, 27)), (16, 27), (17, 28), (18, 29), (18, 30)]
DEPLETIONS = [
    (FIRST[:14], 15_000, [9, 10, 11, 12]),
    (SECOND[:8], 15_000, [9, 10, 11, 12]),
    (FIRST[:21], 20_000, [11, 12]),
    (FIRST + SECOND + THIRD[:5], 30_000, [11, 12]),
]


def place(row, column):
    return [CELL * (column - 1), CELL * (row - 1)]


def well(cell, periods, upper=50_000, value=0.001, gain=1):
    pattern = " + ".join(f"({EDGES[n - 1]} <= t < {EDGES[n]})" for n in periods)
    text = f"[[device]]\nat = {place(*cell)}\nlower = 0\nupper = {upper}\nvalue = {value}\ngain = {gain}\n"
    return text + f'pattern = "{pattern}"\n'


def problem():
    reaches = [place(*cell) for cell in FIRST + SECOND + THIRD]
    streams = " + ".join(
        f"{1 + (x in (0, 5800))} * (abs(x - {x}) < {BED} and abs(y - {y}) < {BED})" for x, y in reaches
    )
    text = f"""
    mesh = {{ shape = "rectangle", extent = [[0, 5800], [0, 4800]], resolution = [29, 24] }}
    equation = {{ diffusion = 5000, capacity = 0.05, reaction = "{CONDUCTANCE / (2 * BED) ** 2} * ({streams})" }}
    boundary = [{{ on = ["bottom", "top"], dirichlet = 0 }}]
    time = {{ end = {EDGES[-1]}, steps = 24, intervals = 12, initial = 0 }}
    """
    text += well((12, 11), range(1, 13))
    text += "".join(well((16, 17), range(season, 13, 4)) for season in (1, 2, 3, 4))
    text += "".join(well((14, 25), range(season, 13, 4)) for season in (2, 4))
    text += "".join(well((2, 2), [period], 1e6, -0.0012, gain=0) for period in (9, 10, 11, 12))  # the imports
    for bound, first, last in [("upper = 80000", 0, 12), ("lower = 30000", 0, 4), ("lower = 45000", 8, 12)]:
        text += f'[[limit]]\nof = "strength"\n{bound}\nwhen = [{EDGES[first]}, {EDGES[last]}]\n'
    for cells, most, periods in DEPLETIONS:
        for period in periods:
            text += f'[[limit]]\ntake = "mean"\nat = {[place(*cell) for cell in cells]}\n'
            text += f"upper = {most / CONDUCTANCE / len(cells)}\nwhen = {[EDGES[period]] * 2}\n"
    return text


@pytest.mark.filterwarnings("ignore:.*thinner than the cells")
def test_supply2_has_its_yield(folder):
    solution = solve_text(folder, problem())
    assert solution.cause == "optimal" and solution.total_yield == pytest.approx(52_971, rel=0.01)
