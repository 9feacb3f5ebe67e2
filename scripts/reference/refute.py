"""Tries to refute a verdict of alfire's with an independent `Program`.

Only a control whose state was solved for independently can do that, so a failure of Clarabel or HiGHS accuses nobody.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

import alfire
from scripts.reference.elements import Array
from scripts.reference.program import Program

TOL = 1e-6
# alfire's tolerance, and as much again for the rounding of two different assemblies.
ALLOWED = 2 * TOL
CONFIRMED = 1e-4  # Clarabel's objective is as near as this, where it copes with the problem
# Where the streamline method undershoots, a bound may give way by at most this share of the state's range.
UNDERSHOOT = 0.25


@dataclass(frozen=True)
class Answer:
    """A Solution in the Program's numbering. The state is counted from `offset`. `masses` are the multiplier's."""

    solution: alfire.Solution
    u: Array
    y: Array
    masses: Array
    offset: float


@dataclass(frozen=True)
class Finding:
    """`fault` says why the verdict is wrong, if it is. A `confirmed` one was reached by the reference too."""

    fault: str
    confirmed: bool

    @classmethod
    def of(cls, faults: dict[str, bool], confirmed: bool) -> "Finding":
        return cls("; ".join(text for text, holds in faults.items() if holds), bool(confirmed))


def state_size(program: Program, y: Array, offset: float) -> float:
    resting = program.state(0 * program.weights)
    return max(np.ptp(np.concatenate([y, program.target])), 1e-4 * (offset + np.abs(resting).max()))


def least_objective(program: Program, masses: Array) -> tuple[float, Array]:
    """Of Clarabel's controls. What one gains by breaking the bounds is at most their `masses` times its excess."""
    found = []
    for choice in program.choices():
        rival = choice.optimum()
        state = program.state(rival)
        # Those multipliers say nothing of another choice of devices.
        kept = program.count is None or program.excess(state).max() <= 1e-3 * TOL * program.size
        value = program.objective(state, rival) + np.abs(masses) @ program.excess(state)
        found.append((value if kept and program.admits(rival) else np.inf, rival))
    return min(found, key=lambda pair: pair[0])


def of_optimum(program: Program, answer: Answer, *, slack: float = 0.0) -> Finding:
    """With `slack`, the design may be dearer than the optimum by that share."""
    solution, u, y = answer.solution, answer.u, program.state(answer.u)
    if program.insulated:  # its constant is a part of the answer
        y += (answer.y - y).mean()
    size, mine, objective = state_size(program, y, answer.offset), solution.objective, program.objective(y, u)
    # The run says by how much it has let a bound give way.
    given = min(solution.state_violation, UNDERSHOOT * size) * ("undershoot" in solution.message)
    best, rival = least_objective(program, answer.masses)
    certified = solution.gap is not None and solution.cause != "no_useful_gap"
    rounding = np.abs(
        program.observed @ (y - program.target)
    ).sum() * 1e-10 * size + 1e-6 * ALLOWED * program.objective(0 * y, 0 * u)
    faults = {
        "the state is not that of its control": np.abs(y - answer.y).max() > 100 * ALLOWED * size,
        "the state breaks its bounds": program.excess(y).max() > ALLOWED * size + given,
        "the control misses a total, the count or the balance": not program.admits(u, ALLOWED),
        "the control breaks its bounds": (u != np.clip(u, *program.control_bounds)).any(),
        f"the objective is {objective:.9g}, not {mine:.9g}": abs(objective - mine) > ALLOWED * objective + rounding,
        f"Clarabel reaches {best:.9g}, not {mine:.9g}": best < (1 - ALLOWED - slack) * mine - rounding
        and (certified or program.weights @ np.abs(rival) <= 2 * program.weights @ np.abs(u)),
        "the lower bound is above Clarabel's objective": (1 - slack) * (solution.lower_bound or 0)
        > (1 + ALLOWED) * best + rounding,
        "the gap is above the tolerance": certified
        and solution.cause != "placed"
        and abs(solution.gap or 0) > TOL * mine + rounding,
    }
    return Finding.of(faults, abs(best - mine) <= (CONFIRMED + slack) * mine + rounding)


def of_infeasibility(program: Program, answer: Answer, witness: Array) -> Finding:
    """`witness` is the control that keeps the bounds best, as far as is known."""
    least = program.excess(program.state(witness)).max() if program.admits(witness) else np.inf
    claims = re.findall(r"at least ([^ ]+)[.,] ", answer.solution.message) if program.count is None else []
    allowed = 1.001 * least + 0.01 * TOL * state_size(program, program.state(answer.u), answer.offset)
    wrong = float(claims[0]) > allowed if claims else least == 0
    return Finding.of({f"a control breaks the bounds by only {least:.3g}": wrong}, least > 0)


def of_bound(program: Program, answer: Answer, layouts: list[Array]) -> Finding:
    """`place`'s lower bound, against other `layouts`. Each is given by its loads."""
    objectives = [answer.solution.objective]
    for loads in layouts:
        rival = replace(program, B=loads, weights=np.ones(loads.shape[1]))
        y = rival.state(u := rival.optimum())
        if rival.admits(u) and rival.excess(y).max() <= 1e-3 * TOL * rival.size:
            objectives.append(rival.objective(y, u))
    least = min(objectives)
    return Finding.of(
        {f"a layout reaches {least:.9g}": (answer.solution.lower_bound or 0) > (1 + ALLOWED) * least}, True
    )
