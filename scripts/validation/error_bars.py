"""Check the estimate's error bar on seeded problems with exact answers, and rebuild its table in docs/accuracy.md.

The exit status is 1 if a solve fails, or unless the bars cover the true optimum in 95 % of the problems that have one,
no estimate is off by three bars without a WARNING, and the median bar is under 20 times the estimate's true error.
"""

import argparse
import math
import multiprocessing
import statistics
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

from firedrake.petsc import PETSc

import alfire
from scripts.report import ROOT, publish, table
from scripts.validation.exact_problems import seeds

SEEDS = 300
MIN_COVERED, MAX_BARS, MAX_MEDIAN_RATIO = 0.95, 3, 20
PRECISION = 1e-9  # the relative error of the exact optima. A smaller error cannot be measured.
MAX_VERTICES = 10_000  # ends a refinement within seconds
HEADER = [
    "Family",
    "Degree",
    "Problems",
    "With a WARNING",
    "Without a bar",
    "Covered",
    "Off by 3 bars, no WARNING",
    "Median bar / error of the estimate",
    "Median bar / error of the objective",
]


@dataclass(frozen=True)
class Outcome:
    """The result of one seed. `estimate` and `bar` are NaN if there is no error bar, and `failure` is a traceback."""

    seed: int
    description: str = ""
    optimum: float = math.nan
    objective: float = math.nan
    estimate: float = math.nan
    bar: float = math.nan
    warning: str = ""
    failure: str = ""
    seconds: float = 0.0

    @property
    def has_bar(self) -> bool:
        return not math.isnan(self.bar)

    def is_within(self, bars: float) -> bool:
        """Return True if the true optimum is within so many error bars of the estimate."""
        return abs(self.estimate - self.optimum) <= bars * self.bar + PRECISION * abs(self.optimum)

    @property
    def misleads(self) -> bool:
        """True if there is no WARNING, although the estimate is missing or off by more than `MAX_BARS`."""
        return not (self.warning or self.failure or self.is_within(MAX_BARS))

    def ratio(self, value: float) -> float:
        """Return the error bar over the true error of `value`."""
        return self.bar / max(abs(value - self.optimum), PRECISION * abs(self.optimum))

    def __str__(self) -> str:
        accuracy = seeds.accuracy_of(self.seed)
        title = f"seed {self.seed}: {seeds.family_of(self.seed)}, degree {seeds.degree_of(self.seed)}, "
        title += f"{f'accuracy {accuracy:g}, ' if accuracy else ''}{self.description} ({self.seconds:.1f} s)"
        if self.failure:
            return f"{title}\n{self.failure}"
        size = abs(self.optimum)
        text = f"{title}\n    optimum {self.optimum:.10g}; "
        text += f"relative error of the objective {(self.objective - self.optimum) / size:+.1e}"
        if self.has_bar:
            text += f", of the estimate {(self.estimate - self.optimum) / size:+.1e} +- {self.bar / size:.1e}"
            text += "" if self.is_within(1) else ", MISSED"
        return text + (f"\n    {self.warning}" if self.warning else "")


def run(seed: int) -> Outcome:
    """Solve the problem of one seed. A refinement that ends early and says so counts as a WARNING."""
    start, description, accuracy = time.perf_counter(), "", seeds.accuracy_of(seed)
    try:
        exact = seeds.draw(seed)
        description, warnings = exact.description, []
        try:
            if accuracy is None:
                solution = alfire.solve(exact.problem, estimate=True)
            else:
                solution = alfire.solve(exact.problem, accuracy=accuracy, max_vertices=MAX_VERTICES)
        except alfire.NotConverged as error:
            if accuracy is None or isinstance(error, alfire.Infeasible):
                raise
            solution, warnings = error.solution, [f"ended early: {error}"]
    except Exception:  # one failure must not hide the other seeds
        return Outcome(seed, description, failure=traceback.format_exc(), seconds=time.perf_counter() - start)
    warnings += [*solution.warnings, "".join(solution.estimate_message.partition("WARNING")[1:])]
    estimate = solution.estimate
    return Outcome(
        seed,
        description,
        exact.optimum,
        solution.objective,
        math.nan if estimate is None else estimate.objective,
        math.nan if estimate is None else estimate.uncertainty,
        warning=next(filter(None, warnings), ""),
        seconds=time.perf_counter() - start,
    )


def run_all(chosen: Sequence[int], processes: int) -> Iterator[Outcome]:
    if processes == 1:
        yield from map(run, chosen)
        return
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:  # MPI does not survive a fork
        yield from pool.map(run, chosen)


def statistics_of(outcomes: Sequence[Outcome]) -> tuple[float, float, float]:
    """Return the share of the bars that cover the optimum, and the two median ratios. All are NaN without a bar."""
    barred = [outcome for outcome in outcomes if outcome.has_bar]
    if not barred:
        return math.nan, math.nan, math.nan
    return (
        statistics.fmean(outcome.is_within(1) for outcome in barred),
        statistics.median(outcome.ratio(outcome.estimate) for outcome in barred),
        statistics.median(outcome.ratio(outcome.objective) for outcome in barred),
    )


def table_row(family: str, degree: object, outcomes: Sequence[Outcome]) -> list[object]:
    covered, *ratios = statistics_of(outcomes)
    return [
        family,
        degree,
        len(outcomes),
        sum(bool(outcome.warning) for outcome in outcomes),
        sum(not outcome.has_bar for outcome in outcomes),
        "" if math.isnan(covered) else f"{100 * covered:.1f} %",
        sum(outcome.misleads for outcome in outcomes),
        *("" if math.isnan(ratio) else f"{ratio:.1f}" for ratio in ratios),
    ]


def summary(outcomes: Sequence[Outcome]) -> str:
    """Return the table by family and degree."""
    groups: dict[tuple[str, int], list[Outcome]] = {(name, degree): [] for name in seeds.FAMILIES for degree in (1, 2)}
    for outcome in outcomes:
        groups[seeds.family_of(outcome.seed), seeds.degree_of(outcome.seed)].append(outcome)
    rows = [table_row(*key, group) for key, group in groups.items() if group]
    return table(HEADER, [*rows, table_row("all", "", outcomes)])


def unmet_criteria(outcomes: Sequence[Outcome]) -> list[str]:
    covered, ratio, _ = statistics_of(outcomes)
    failed = [outcome.seed for outcome in outcomes if outcome.failure]
    misleading = [outcome.seed for outcome in outcomes if outcome.misleads]
    criteria = [
        (not failed, f"the seeds {failed} were not solved"),
        (covered >= MIN_COVERED, f"the bars cover {covered:.1%} of the optima, not {MIN_COVERED:.0%}"),
        (not misleading, f"the seeds {misleading} are off by over {MAX_BARS} bars without a WARNING"),
        (ratio < MAX_MEDIAN_RATIO, f"the median bar is {ratio:.1f} times the error, not under {MAX_MEDIAN_RATIO}"),
    ]
    return [text for holds, text in criteria if not holds]


def seed_range(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seed_range, nargs="+", default=[range(SEEDS)], help="such as 7 20-29")
    parser.add_argument("--families", nargs="+", choices=list(seeds.FAMILIES), default=list(seeds.FAMILIES))
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth of those seeds")
    parser.add_argument("--processes", type=int, default=1, metavar="N", help="divide the seeds among N processes")
    parser.add_argument("--publish", action="store_true", help="write the table into docs/accuracy.md")
    options = parser.parse_args()
    del sys.argv[1:]  # or the PETSc of each new process would take them for its own
    PETSc.Options().setValue("options_left", 0)  # this process's PETSc has read them already
    chosen = [seed for span in options.seeds for seed in span if seeds.family_of(seed) in options.families]
    outcomes = []
    for outcome in run_all(chosen[:: options.every], options.processes):
        print(outcome, flush=True)
        outcomes.append(outcome)
    if misses := [o for o in outcomes if o.failure or o.misleads or (o.has_bar and not o.is_within(1))]:
        print("\nMisses and failures:", *misses, sep="\n")
    page = ROOT / "docs" / "accuracy.md" if options.publish else None
    publish("error bars", summary(outcomes), ROOT / "results", page)
    unmet = unmet_criteria(outcomes)
    for text in unmet:
        print(f"FAILED: {text}")
    return 1 if unmet else 0


if __name__ == "__main__":
    sys.exit(main())
