"""What a run prints: a line for each outer step, and a live line on a terminal."""

import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Self

import numpy as np
from mpi4py import MPI
from rich.console import Console

from alfire.cli.tables import described, table
from alfire.compat.patches import before_compiling
from alfire.result.solution import Level, Solution, Step
from alfire.studies import signals
from alfire.studies.estimates import UNKNOWN, WARNING
from alfire.studies.listener import Listener, SearchProgress, StudyStart

HEADER = (
    f"{'step':>4}  {'kind':<12} {'alpha':>9} {'rho':>9} {'newton':>6} {'objective':>15} {'kkt':>9} {'violation':>9}"
)
MESH_HEADER = f"{'vertices':>9} {'systems':>7} {'objective':>15} {'estimate':>15} {'uncertainty':>11} {'violation':>9}"
COMPILING = "compiling kernels for this kind of problem, which can take a minute; later runs reuse them"
QUIET_SECONDS = 5  # off a terminal, the live line is printed this often


def _is_terminal() -> bool:
    """Open MPI gives each rank a terminal of its own, so there it is the launcher's output that counts."""
    if "OMPI_COMM_WORLD_RANK" in os.environ:
        return str(Path(f"/proc/{os.getppid()}/fd/1").resolve()).startswith(("/dev/pts", "/dev/tty"))
    return sys.stdout.isatty()


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Nobody reads any more, but the results are still wanted."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Progress(Listener):
    """Follows the solves of one command, within a `with` block. Only rank 0 prints, but every rank calls.

    From the first solve's beginning to the block's end signals are deferred, so that results are always written.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__(self._step)
        self.ranks, self.stack, self.adaptive = comm.size, ExitStack(), False
        self.solving_since = self.last_line = perf_counter()
        self.console = _Console(
            quiet=comm.rank > 0,
            force_terminal=_is_terminal(),
            highlight=False,
            markup=False,
            emoji=False,
            soft_wrap=True,
        )
        self.status = self.console.status("starting")
        self.doubts: list[str] = []

    def __enter__(self) -> Self:
        self.stack.enter_context(before_compiling(cache(lambda: self.say(COMPILING))))
        return self

    def __exit__(self, *exception: object) -> None:
        self.status.stop()
        self.stack.close()

    def say(self, text: str = "") -> None:
        self.console.print(text)

    def notice(self, text: str) -> None:
        self.say(f"notice: {text}")

    def warn(self, text: str) -> None:
        self.notice(text)

    def warn_of_estimate(self, text: str) -> None:
        """Leave it to the last lines."""

    def warnings(self, *, unestimated: bool) -> None:
        """The last lines of a command, so that no table pushes them out of sight."""
        if unestimated:
            self.doubts.append(
                f"{WARNING}on so large a mesh its error was not estimated, {UNKNOWN}. Run with --estimate"
            )
        for text in dict.fromkeys(self.doubts):
            self.say(f"\n{text}")

    def began(self, beginning: StudyStart) -> None:
        self.stack.enter_context(signals.deferred())
        self.solving_since = self.last_line = perf_counter()
        if self.console.is_terminal:
            self.status.start()
        if self.adaptive:  # a later mesh of the same run
            return
        self.adaptive = beginning.adaptive
        self.say(
            f"{beginning.vertices} vertices, {self.ranks} rank(s), "
            f"beta {beginning.beta:g}, {beginning.schedule} schedule"
        )
        self.say(MESH_HEADER if self.adaptive else HEADER)

    def refined(self, level: Level, solution: Solution) -> None:
        found = solution.estimate
        text = (
            f"{found.objective:15.9g} {found.uncertainty:11.2e} {found.state_violation:9.2e}"
            if found
            else f"{'none':>15}"
        )
        status = "" if solution.status == "converged" else "  " + solution.status.replace("_", " ")
        self.say(f"{level.vertices:>9} {level.linear_systems:>7} {level.objective:15.9g} {text}{status}")

    def report_progress(self, counts: dict[str, int]) -> None:
        self._live(f"{counts['interior_steps']} interior and {counts['newton_steps']} Newton steps")

    def searching(self, standing: SearchProgress) -> None:
        figures = {"best": standing.best, "bound": standing.bound, "gap": standing.best - standing.bound}
        known = (f"{name} {value:.6g}" for name, value in figures.items() if np.isfinite(value))
        self._live(", ".join(["searching", *known, f"{standing.count} {standing.steps}"]))

    def _live(self, text: str) -> None:
        text += f", {perf_counter() - self.solving_since:.0f} s"
        if self.console.is_terminal:
            self.status.update(text)
        elif perf_counter() > self.last_line + QUIET_SECONDS:
            self.last_line = perf_counter()
            self.say(f"      ... {text}")

    def _step(self, s: Step) -> None:
        if self.adaptive:
            return
        self.say(
            f"{s.step:>4}  {s.kind:<12} {s.alpha:9.2e} {s.rho:9.2e} {s.newton_steps:>6} {s.objective:15.9g} "
            f"{s.kkt_residual:9.2e} {s.state_violation:9.2e}"
        )

    def result(self, solution: Solution) -> None:
        self.status.stop()
        self.adaptive = False
        self.say("\n".join(described(solution)))
        self.doubts += filter(None, [solution.internal.estimate_warning, *solution.warnings])

    def table(self, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        self.say("\n".join(table(header, rows)))
