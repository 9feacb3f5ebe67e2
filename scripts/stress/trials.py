"""Solve seeded random problems, try to refute each verdict, and rebuild the table of docs/validation.md.

Under mpiexec each rank takes its own share of the seeds. A verdict that the reference solvers cannot reach themselves,
and cannot refute either, shows as "unconfirmed".
"""

import argparse
import random
import sys
import traceback
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from scripts.report import ROOT, publish, table

MOST_SYSTEMS = 60
# The share of the problems that may end without a verdict, and that of the plain ones that may take more systems.
UNDECIDED, SLOW = 0.002, 0.01
# From the first on, the seeds have goals and limits on other quantities, and from the second on cases or time.
PLAIN, STEADY = 1000, 1300
# The seeds with elements of degree 2, and the first of them that has cases or time.
DEGREE_2, STAGED_DEGREE_2 = range(2000, 2200), 2140
CONTACTS = range(2200, 2300)  # the seeds of steady bodies with a contact
NONLINEAR = range(2300, 2600)  # the seeds with devices under a nonlinear equation, which have a table of their own
UNDECIDED_NONLINEAR = 0.01
# The seeds with values, gains, patterns, failures, sums of strengths and differences, and the first nonlinear one.
STRENGTHS, NONLINEAR_STRENGTHS = range(2600, 2800), 2770
ALL = STRENGTHS.stop
HEADER = ["Problems", "Count", "Converged", "Infeasible", "Below 0 K", "No verdict", "Wrong", "Unconfirmed"]
HEADER += ["Systems, median / most", f"Over {MOST_SYSTEMS}"]


@dataclass(frozen=True)
class Trial:
    seed: int
    traits: frozenset[str]
    status: str
    message: str
    systems: int
    fault: str  # why the verdict is wrong, if it is
    confirmed: bool


def trial(seed: int, comm: MPI.Comm = MPI.COMM_SELF, wanted: Collection[str] = ()) -> Trial:
    import alfire
    from scripts.reference import refute
    from scripts.stress.contacts import ContactCase
    from scripts.stress.degree_2 import QuadraticCase
    from scripts.stress.problems import Case
    from scripts.stress.quantities import WishCase, of_wishes

    if seed in STRENGTHS or "strengths" in wanted:
        return strength_trial(seed, comm, wanted)
    if seed in NONLINEAR or "nonlinear" in wanted:
        return nonlinear_trial(seed, comm, wanted)
    if seed not in CONTACTS and seed >= (STAGED_DEGREE_2 if seed in DEGREE_2 else STEADY):
        return staged_trial(seed, comm, wanted)
    kind = QuadraticCase if seed in DEGREE_2 else WishCase if seed >= PLAIN or "quantities" in wanted else Case
    case = (ContactCase if seed in CONTACTS else kind)(seed, wanted)
    try:
        with warnings.catch_warnings(action="ignore"):  # a random temperature may look like Celsius
            solution = case.solve(comm)
    except alfire.NotConverged as error:
        solution = error.solution
    except alfire.InputError as error:
        if not isinstance(case, WishCase):
            raise
        return Trial(seed, frozenset(case.traits), "not_converged", str(error), 0, "", False)
    answer, status = case.answer(solution), solution.status
    program, findings = case.linearised(answer.u, solution), []
    if solution.cause == "impossible_state" and case.kind == "radiating":
        status, coldest = "impossible", program.state(answer.u)[case.elements.wall_mass(case.walls).any(axis=1)].min()
        findings.append(refute.Finding.of({"no wall is below absolute zero": coldest > -case.offset}, True))
    elif isinstance(case, WishCase) and status != "not_converged":
        findings.append(
            of_wishes(program, case.requirements, answer) if status == "converged" else case.of_a_conflict()
        )
    elif status == "infeasible":
        findings.append(refute.of_infeasibility(case.linearised(case.witness), answer, case.witness))
    elif status == "converged":
        findings.append(refute.of_optimum(program, answer))
        if "place" in case.traits:
            findings.append(refute.of_bound(program, answer, case.layouts()))
    if solution.cause == "internal_error":
        findings.append(refute.Finding(solution.message, False))
    fault, confirmed = "; ".join(f.fault for f in findings if f.fault), all(f.confirmed for f in findings)
    return Trial(seed, frozenset(case.traits), status, solution.message, solution.linear_systems, fault, confirmed)


def staged_trial(
    seed: int, comm: MPI.Comm, wanted: Collection[str] = (), unwanted: Collection[str] = (), *, restated: bool = True
) -> Trial:
    """If it is `restated`, the problem is solved in a second way too, which the seed picks."""
    from scripts.reference import refute
    from scripts.stress.degree_2 import QuadraticStageCase
    from scripts.stress.metamorphic import VARIANTS, disagreement, outcome
    from scripts.stress.stages import StageCase

    case = (QuadraticStageCase if seed in DEGREE_2 else StageCase)(seed, wanted, unwanted)
    variant = random.Random(seed).choice(list(VARIANTS))
    with warnings.catch_warnings(action="ignore"):  # the steps are too long for most of these data
        solution = outcome(case.problem(comm))
        undecided = refute.Finding(solution.message * (solution.cause == "internal_error"), False)
        found = undecided if solution.status == "not_converged" else case.finding(solution)
        differs = disagreement(case, solution, variant, comm) if restated else None
    words = solution.status, solution.message, solution.linear_systems
    traits = case.traits if differs is None else case.traits | {variant}
    return Trial(seed, frozenset(traits), *words, found.fault or differs or "", found.confirmed)


def nonlinear_trial(seed: int, comm: MPI.Comm, wanted: Collection[str] = ()) -> Trial:
    from scripts.stress.metamorphic import outcome
    from scripts.stress.nonlinear import NonlinearCase

    case = NonlinearCase(seed, wanted)
    with warnings.catch_warnings(action="ignore"):  # a state may leave a table's range, and the steps are long
        solution = outcome(case.problem(comm))
    found, words = case.finding(solution), (solution.status, solution.message, solution.linear_systems)
    return Trial(seed, frozenset(case.traits), *words, found.fault, found.confirmed)


def strength_trial(seed: int, comm: MPI.Comm, wanted: Collection[str] = ()) -> Trial:
    from scripts.reference import refute
    from scripts.stress.metamorphic import outcome
    from scripts.stress.strengths import NonlinearStrengthCase, StrengthCase

    is_nonlinear = NONLINEAR_STRENGTHS <= seed < STRENGTHS.stop or "nonlinear" in wanted
    case = NonlinearStrengthCase(seed, wanted) if is_nonlinear else StrengthCase(seed, wanted)
    with warnings.catch_warnings(action="ignore"):  # a state may leave a table's range, and the steps are long
        solution = outcome(case.problem(comm))
        undecided = refute.Finding(solution.message * (solution.cause == "internal_error"), False)
        found = undecided if solution.status == "not_converged" else case.finding(solution)
    words = solution.status, solution.message, solution.linear_systems
    return Trial(seed, frozenset(case.traits | {"strengths"}), *words, found.fault, found.confirmed)


def row(name: str, trials: list[Trial]) -> list[object]:
    statuses, systems = [t.status for t in trials], [t.systems for t in trials]
    return [
        *(name, len(trials), *map(statuses.count, ("converged", "infeasible", "impossible", "not_converged"))),
        sum(bool(t.fault) for t in trials),
        sum(t.status != "not_converged" and not t.confirmed for t in trials),
        f"{np.median(systems):g} / {max(systems)}",
        sum(count > MOST_SYSTEMS for count in systems),
    ]


def by_trait(trials: list[Trial]) -> list[list[object]]:
    """Return the row of all trials, and one for each trait that only some of them have."""
    traits = sorted({trait for t in trials for trait in t.traits})
    groups = {trait: [t for t in trials if trait in t.traits] for trait in traits}
    return [row("all", trials), *(row(trait, own) for trait, own in groups.items() if len(own) < len(trials))]


def summary(trials: list[Trial]) -> str:
    return table(HEADER, by_trait(trials))


def nonlinear_summary(trials: list[Trial]) -> str:
    """These problems are all feasible. An optimum is unconfirmed if another start leads to a better one."""
    shown = [column for column, name in enumerate(HEADER) if name not in ("Infeasible", "Below 0 K")]
    header = ["Better elsewhere" if HEADER[column] == "Unconfirmed" else HEADER[column] for column in shown]
    return table(header, [[own[column] for column in shown] for own in by_trait(trials)])


def strength_summary(trials: list[Trial]) -> str:
    """Only the traits that bear on the strengths have a row."""
    from scripts.stress.strengths import SHOWN

    return summary([replace(t, traits=t.traits & SHOWN) for t in trials])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=ALL)
    parser.add_argument("--every", type=int, default=1, help="take one seed in so many")
    parser.add_argument("--seeds", type=lambda text: list(map(int, text.split(","))), help="only these")
    parser.add_argument("--traits", type=lambda text: text.split(","), default=(), help="such as devices,count")
    arguments, world = parser.parse_args(), MPI.COMM_WORLD
    del sys.argv[1:]  # or PETSc would take them for its own
    trials = []
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count, arguments.every)
    for seed in seeds[world.rank :: world.size]:
        try:
            trials.append(t := trial(seed, wanted=arguments.traits))
        except Exception:  # any traceback is a fault, and the other seeds still count
            trials.append(t := Trial(seed, frozenset(), "traceback", "", 0, traceback.format_exc(), False))
        if t.fault or t.status == "not_converged" or t.systems > MOST_SYSTEMS:
            wrong = f"WRONG: {t.fault}. " * bool(t.fault)
            print(f"{seed} ({', '.join(sorted(t.traits))}), {t.systems} systems: {wrong}{t.message}", flush=True)
    trials = world.allreduce(trials)
    strengths = [t for t in trials if "strengths" in t.traits]
    nonlinear = [t for t in trials if t.traits & {"nonlinear", "strengths"} == {"nonlinear"}]
    others = [t for t in trials if not t.traits & {"nonlinear", "strengths"}]
    if world.rank == 0:
        page = ROOT / "docs" / "validation.md" if not arguments.traits else None
        if others:
            publish("stress", summary(others), ROOT / "results", page if seeds == range(ALL) else None)
        if nonlinear:
            is_standard = seeds in (range(ALL), NONLINEAR)
            publish("nonlinear", nonlinear_summary(nonlinear), ROOT / "results", page if is_standard else None)
        if strengths:
            is_standard = seeds in (range(ALL), STRENGTHS)
            publish("strengths", strength_summary(strengths), ROOT / "results", page if is_standard else None)
    plain = [t for t in others if t.seed < PLAIN]
    too_slow = sum(t.systems > MOST_SYSTEMS for t in plain) > max(SLOW * len(plain), 1)
    too_many = any(
        sum(t.status == "not_converged" for t in group) > max(share * len(group), 1)
        for group, share in ((others, UNDECIDED), (nonlinear, UNDECIDED_NONLINEAR), (strengths, UNDECIDED))
    )
    return any(t.fault for t in trials) or too_many or too_slow


if __name__ == "__main__":
    sys.exit(main())
