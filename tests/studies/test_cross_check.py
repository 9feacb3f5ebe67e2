"""Each answer is held to the problem as it was stated, and a simulation names the limits that it breaks."""

from dataclasses import replace

import pytest
from helpers import in_process, solve_text, summary, write

import alfire
from alfire.discretisation import formulation

everywhere = pytest.mark.everywhere
ROD = 'mesh = { shape = "interval", resolution = 8 }\n'
HEATED = ROD + "objective.beta = 0.1\ndevice = [{ at = [0.5], lower = 0, upper = 10 }]\n"
STAGES = {"steady": "", "cases": "case = [{}, {}]", "time": "equation.capacity = 1\ntime = { end = 1, steps = 2 }"}


@everywhere
@pytest.mark.parametrize("stages", STAGES)
@pytest.mark.parametrize(
    ("aim", "words"),
    [
        ('limit = [{ name = "warm", at = [0.5], lower = 1 }]', "it breaks 'warm' by 0.5"),
        ("goal = [{ at = [0.5], target = 1 }]", "its objective is"),
    ],
)
def test_a_fault_in_the_solvers_rows_is_no_convergence(folder, monkeypatch, stages, aim, words):
    """The solver is given half the bound, or half the target."""
    usual = formulation.terms_of

    def halved(term):
        return replace(term, **{name: getattr(term, name) / 2 for name in ("lower", "target") if hasattr(term, name)})

    monkeypatch.setattr(formulation, "terms_of", lambda *arguments: list(map(halved, usual(*arguments))))
    aim = aim.replace(" }]", ', when = "end" }]') if stages == "time" else aim
    write(folder / "a.toml", f"{HEATED}{aim}\n{STAGES[stages]}")
    result = in_process("solve", "a.toml", "--no-plots", "--no-fields", "--output", "out", cwd=folder)
    found = summary(folder / "out")
    assert (result.returncode, found["cause"], found["gap"]) == (4, "internal_error", None)
    assert found["message"].startswith("not converged: internal error") and words in found["message"]


@everywhere
@pytest.mark.parametrize("stages", ["steady", "cases"])
def test_a_simulation_warns_of_each_broken_limit(folder, stages):
    """A source of 1 in the middle gives the state 1/4 there, the mean 1/8, and the outflow 1/2 at each end."""
    text = """device = [{ at = [0.5], strength = 1 }]
    state.upper = 0.2
    limit = [
        { name = "river", of = "outflow", boundary = "right", lower = 2 },
        { name = "kept", take = "mean", lower = 0.125, upper = 0.125 },
        { name = "mean", take = "mean", upper = 0.1 },
        { name = "well", at = [[0.25], [0.5], [0.9]], upper = 0.1 },
    ]
    """
    write(folder / "a.toml", ROD + text + STAGES[stages])
    result = in_process("simulate", "a.toml", "--no-plots", "--no-fields", "--output", "out", cwd=folder)
    case = " in the case 'case 1'" * (stages == "cases")
    broken = ["'state' by 0.05", "'river' by 1.5", "'mean' by 0.025", "'well 2' by 0.15"]
    expected = [f"WARNING: this design breaks {text}{case}" for text in broken]
    expected[-1] += ", and at 1 more of its points"
    assert result.returncode == 0 and [line for line in result.stdout.splitlines() if line][-4:] == expected
    assert summary(folder / "out")["warnings"] == expected == alfire.load(folder / "out").warnings


@pytest.mark.parametrize("stages", ["steady", "cases"])
def test_a_simulation_warns_of_a_limit_that_only_the_estimate_sees_broken(folder, stages):
    """The state `x (1 - x) / 2` is 1/9 at the inner vertices of three cells, and 1/8 between them."""
    text = (
        'mesh = { shape = "interval", resolution = 3 }\nequation.source = 1\nlimit = [{ name = "lid", upper = 0.12 }]\n'
    )
    solution = alfire.simulate(alfire.read_problem(write(folder / "a.toml", text + STAGES[stages])), estimate=True)
    assert solution.limits[0].margin > 0 and solution.warnings == []
    assert "WARNING: by the estimate, the real part breaks 'lid'" in solution.estimate_message


@everywhere
def test_a_bound_may_hold_at_single_vertices(folder):
    """A source s in the middle of the rod lifts the state at 1/4 by s / 8."""
    solution = solve_text(folder, HEATED + 'state = { lower = 1, region = "abs(x - 0.25) <= 0" }')
    assert solution.devices[0].strength == pytest.approx(8) and solution.state_limit.min == pytest.approx(1)


@everywhere
def test_the_mean_over_a_region_that_cuts_cells_is_a_mean(folder):
    text = ROD + 'boundary = [{ on = "all", dirichlet = 300 }]\nprobe = [{ take = "mean", region = "x < 0.3" }]'
    assert alfire.simulate(alfire.read_problem(write(folder / "a.toml", text))).probes[0].mean == pytest.approx(300)
