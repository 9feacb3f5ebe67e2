"""Prints a run's progress: a status line that updates in place on a terminal, and on request each outer step."""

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

from alfire.cli.tables import summary_lines, table
from alfire.compat.patches import before_compiling
from alfire.result.solution import Level, Solution, Step
from alfire.studies import signals
from alfire.studies.listener import Listener, SearchProgress, StudyStart

HEADER = (
    f"{'step':>4}  {'kind':<12} {'alpha':>9} {'rho':>9} {'newton':>6} {'objective':>15} {'kkt':>9} {'violation':>9}"
)
MESH_HEADER = f"{'vertices':>9} {'systems':>7} {'objective':>15} {'estimate':>15} {'uncertainty':>11} {'violation':>9}"
COMPILING = "compiling kernels for this kind of problem, which can take a minute; later runs reuse them"
STATUS_INTERVAL_SECONDS = 5  # if the output is not a terminal, the status line is printed at this interval


def _is_terminal() -> bool:
    """Return True if the output goes to a terminal.

    Open MPI gives each rank a pseudo-terminal, so under Open MPI the launcher's output is tested instead.
    """
    if "OMPI_COMM_WORLD_RANK" in os.environ:
        return str(Path(f"/proc/{os.getppid()}/fd/1").resolve()).startswith(("/dev/pts", "/dev/tty"))
    return sys.stdout.isatty()


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Discard further output and keep running, since the result files are still wanted."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Progress(Listener):
    """A listener that prints the progress of one command's solves. Use as a context manager.

    Every rank calls the methods, but only rank 0 prints. Signals are deferred from the start of the first solve to the
    end of the `with` block, so that the results are always written.

    Attributes:
        verbose: whether to print the solver's steps and the meshes, besides the answer.
        task: what the present solves are for, or "".
    """

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__(self._print_step)
        self.verbose, self.task = False, ""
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
        self.pending_warnings: list[str] = []

    def __enter__(self) -> Self:
        self.stack.enter_context(before_compiling(cache(lambda: self.say(COMPILING))))
        return self

    def __exit__(self, *exception: object) -> None:
        self.status.stop()
        self.stack.close()

    def say(self, text: str = "") -> None:
        """Print a line on rank 0."""
        self.console.print(text)

    def notice(self, text: str) -> None:
        super().notice(text)
        self.say(f"notice: {text}")

    def warn(self, text: str) -> None:
        self.notice(text)

    def warn_of_estimate(self, text: str) -> None:
        """Print nothing yet: the Solution carries this warning, and `warnings` prints it at the end."""

    def warnings(self) -> None:
        """Print the collected warnings. They come last, so that no table scrolls them out of sight."""
        for text in dict.fromkeys(self.pending_warnings):
            self.say(f"\n{text}")

    def began(self, beginning: StudyStart) -> None:
        """Start deferring signals, and print the problem's size and the table header, once per adaptive run."""
        self.stack.enter_context(signals.deferred())
        self.solving_since = self.last_line = perf_counter()
        if self.console.is_terminal:
            self.status.start()
        if self.adaptive or not self.verbose:  # the first holds on a later mesh of the same run
            return
        self.adaptive = beginning.adaptive
        self.say(
            f"{beginning.vertices} vertices, {self.ranks} rank(s), "
            f"beta {beginning.beta:g}, {beginning.schedule} schedule"
        )
        self.say(MESH_HEADER if self.adaptive else HEADER)

    def refined(self, level: Level, solution: Solution) -> None:
        """Print the table row for one mesh of an adaptive run."""
        if not self.verbose:
            return self._show_status(f"solved on {level.vertices} vertices")
        estimate = solution.estimate
        text = (
            f"{estimate.objective:15.9g} {estimate.uncertainty:11.2e} {estimate.state_violation:9.2e}"
            if estimate
            else f"{'none':>15}"
        )
        status = "" if solution.status == "converged" else "  " + solution.status.replace("_", " ")
        self.say(f"{level.vertices:>9} {level.linear_systems:>7} {level.objective:15.9g} {text}{status}")

    def report_progress(self, counts: dict[str, int]) -> None:
        """Renew the status line, which on request has the numbers of interior-point and Newton steps."""
        steps = f"{counts['interior_steps']} interior and {counts['newton_steps']} Newton steps"
        self._show_status(", ".join([self.task or "solving", *[steps] * self.verbose]))

    def trying(self, text: str) -> None:
        self.task = text

    def searching(self, standing: SearchProgress) -> None:
        """Show a search's best objective, lower bound and gap in the status line."""
        figures = {"best": standing.best, "bound": standing.bound, "gap": standing.best - standing.bound}
        finite_figures = (f"{name} {value:.6g}" for name, value in figures.items() if np.isfinite(value))
        self._show_status(", ".join(["searching", *finite_figures, f"{standing.count} {standing.steps}"]))

    def _show_status(self, text: str) -> None:
        """Update the status line, or print it at intervals if the output is not a terminal."""
        text += f", {perf_counter() - self.solving_since:.0f} s"
        if self.console.is_terminal:
            self.status.update(text)
        elif perf_counter() > self.last_line + STATUS_INTERVAL_SECONDS:
            self.last_line = perf_counter()
            self.say(f"      ... {text}")

    def _print_step(self, step: Step) -> None:
        """Print the table row for one outer step, unless the run is adaptive."""
        if self.adaptive or not self.verbose:
            return
        self.say(
            f"{step.step:>4}  {step.kind:<12} {step.alpha:9.2e} {step.rho:9.2e} {step.newton_steps:>6} "
            f"{step.objective:15.9g} {step.kkt_residual:9.2e} {step.state_violation:9.2e}"
        )

    def result(self, solution: Solution) -> None:
        """Print a solution's summary, and keep its warnings for the end. Collective."""
        self.status.stop()
        self.adaptive = False
        self.say("\n" * self.verbose + "\n".join(summary_lines(solution, verbose=self.verbose)))
        self.pending_warnings += filter(None, [solution.internal.estimate_warning, *solution.warnings])

    def table(self, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        self.say("\n".join(table(header, rows)))
