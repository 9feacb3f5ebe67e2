"""Solve seeded random problems, try to refute each verdict, and rebuild the table of docs/validation.md.

Under mpiexec each rank takes its own share of the seeds. A verdict is refuted only by a control whose state was
solved for independently, so a failure of the reference solvers cannot accuse alfire. It shows as "unconfirmed".
"""

import argparse
import re
import sys
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from report import ROOT, publish, table

TOL = 1e-6
# alfire's tolerance, and as much again for the rounding of two different assemblies.
ALLOWED = 2 * TOL
CONFIRMED = 1e-4  # Clarabel's objective is as near as this, where it copes with the problem
MOST_SYSTEMS = 60


@dataclass(frozen=True)
class Trial:
    seed: int
    traits: frozenset[str]
    status: str
    message: str
    systems: int
    fault: str  # why the verdict is wrong, if it is
    confirmed: bool


def trial(seed: int, comm: MPI.Comm = MPI.COMM_SELF) -> Trial:
    from stress_problems import Case

    import alfire

    case = Case(seed)
    try:
        solution = alfire.solve(case.problem(comm))
    except alfire.NotConverged as error:
        solution = error.solution
    u, multiplier = np.zeros((2, len(case.unit_points)))
    u[case.order], multiplier[case.order] = solution.control.dat.data_ro, solution.multiplier.dat.data_ro
    u, multiplier = comm.allreduce(u), comm.allreduce(multiplier)
    program = case.linearised(u)
    y, faults = program.state(u), {}
    if program.insulated:  # its constant is a part of the answer
        y += comm.allreduce((solution.state.dat.data_ro - case.offset - y[case.order]).sum()) / len(y)
    size = max(np.ptp(np.concatenate([y, program.target])), 1e-4 * (case.offset + np.abs(program.state(0 * u)).max()))
    least = program.excess(program.state(case.witness)).max() if program.balances(case.witness) else np.inf
    confirmed = least > 0
    if solution.status == "infeasible" and "to balance" in solution.message:
        low, high = np.multiply(program.control_bounds, program.coupling.sum())
        faults = {"a control balances the sources": low <= -program.load.sum() <= high}
    elif solution.status == "infeasible":
        claimed = float(re.findall(r"at least ([^ ]+)\. ", solution.message)[0])
        faults = {f"a control breaks the bounds by only {least:.3g}": claimed > 1.001 * least + 0.01 * TOL * size}
    elif solution.status == "converged":
        objective, rival = program.objective(y, u), program.optimum()
        state = program.state(rival)
        # What the rival gains by breaking the bounds is at most this.
        credit = np.abs(multiplier * case.elements.mass().sum(axis=1)) @ program.excess(state)
        best, mine = program.objective(state, rival) + credit if program.balances(rival) else np.inf, solution.objective
        certified = solution.message == "converged"
        faults = {
            "the state breaks its bounds": program.excess(y).max() > ALLOWED * size,
            "the control does not balance the sources": not program.balances(u, ALLOWED),
            "the control breaks its bounds": (u != np.clip(u, *program.control_bounds)).any(),
            f"the objective is {objective:.9g}, not {mine:.9g}": abs(objective - mine)
            > ALLOWED * objective + np.abs(program.observed @ (y - program.target)).sum() * 1e-10 * size,
            f"Clarabel reaches {best:.9g}, not {mine:.9g}": best < (1 - ALLOWED) * mine
            and (certified or program.coupling @ np.abs(rival) <= 2 * program.coupling @ np.abs(u)),
            "the gap is above the tolerance": certified and not abs(solution.gap or 0) <= TOL * mine,
        }
        confirmed = abs(best - mine) <= CONFIRMED * mine
    fault = "; ".join(text for text, holds in faults.items() if holds)
    return Trial(
        seed, frozenset(case.traits), solution.status, solution.message, solution.linear_systems, fault, confirmed
    )


def row(name: str, trials: list[Trial]) -> list[object]:
    statuses, systems = [t.status for t in trials], [t.systems for t in trials]
    return [
        *(name, len(trials), *map(statuses.count, ("converged", "infeasible", "not_converged"))),
        sum(bool(t.fault) for t in trials),
        sum(t.status != "not_converged" and not t.confirmed for t in trials),
        f"{np.median(systems):g} / {max(systems)}",
        sum(count > MOST_SYSTEMS for count in systems),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    arguments, world = parser.parse_args(), MPI.COMM_WORLD
    del sys.argv[1:]  # or PETSc would take them for its own
    trials = []
    for seed in range(arguments.first + world.rank, arguments.first + arguments.count, world.size):
        trials.append(t := trial(seed))
        if t.fault or t.status == "not_converged" or t.systems > MOST_SYSTEMS:
            wrong = f"WRONG: {t.fault}. " * bool(t.fault)
            print(f"{seed} ({', '.join(sorted(t.traits))}), {t.systems} systems: {wrong}{t.message}", flush=True)
    trials = world.allreduce(trials)
    if world.rank == 0:
        traits = sorted({trait for t in trials for trait in t.traits})
        rows = [row("all", trials), *(row(trait, [t for t in trials if trait in t.traits]) for trait in traits)]
        header = ["Problems", "Count", "Converged", "Infeasible", "No verdict", "Wrong", "Unconfirmed"]
        header += ["Systems, median / most", f"Over {MOST_SYSTEMS}"]
        standard = (arguments.first, arguments.count) == (0, 1000)
        publish("stress", table(header, rows), ROOT / "results", ROOT / "docs" / "validation.md" if standard else None)
    undecided, slow = sum(t.status == "not_converged" for t in trials), sum(t.systems > MOST_SYSTEMS for t in trials)
    return any(t.fault for t in trials) or undecided > 0.003 * len(trials) or slow > 0.01 * len(trials)


if __name__ == "__main__":
    sys.exit(main())
