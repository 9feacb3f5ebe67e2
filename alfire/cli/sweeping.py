"""The loops of `alfire sweep`, over `beta` or over a parameter of the file. Each value is written when it is solved."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from firedrake import COMM_WORLD

import alfire
from alfire.cli.job import Job
from alfire.cli.progress import Progress
from alfire.outputs.folder import SWEPT, WriteError, locked_output_folder
from alfire.outputs.sweep import write_sweep
from alfire.result.solution import Solution
from alfire.result.sweep_table import Column
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies.sweep import sweep_values, value_folder
from alfire.support.errors import InputError
from alfire.support.wording import VALUE_DIGITS, with_unit

SHOWN_COLUMNS = 6  # so many results fit beside each other in a terminal
Writer = Callable[[Job, Solution, Path, Progress, dict[str, str]], None]


class Sweep(Progress):
    """One `alfire sweep`, which follows its own solves as their listener.

    Args:
        arguments: the command line.
        write: writes and prints one Solution, with some further files.
    """

    def __init__(self, arguments: Namespace, write: Writer) -> None:
        super().__init__(COMM_WORLD)
        self.arguments, self.write = arguments, write
        self.parameter = Column("beta", "parameter", "", [])
        self.numbers: list[float] = []
        self.jobs: list[Job] = []
        self.solutions: list[Solution] = []

    def run(self) -> list[Solution]:
        """Solve and write all values, and then their comparison. An input error in a value keeps those before it."""
        with self, ExitStack() as stack:
            job, solve_all = self._over_betas() if self.arguments.vary is None else self._over_parameter()
            self.verbose = bool(job.options.get("verbose") or self.arguments.example)
            spared = [self.arguments.problem] if self.arguments.problem else []
            stack.enter_context(locked_output_folder(COMM_WORLD, job.folder, spared))
            try:
                solve_all()
            except InputError as error:
                if self.solutions and not isinstance(error, WriteError):
                    self._compare(job)
                raise
            self._compare(job)
            self.warnings()
        return self.solutions

    def _over_betas(self) -> tuple[Job, Callable[[], object]]:
        job, self.numbers = Job.of(self.arguments, self.notice), list(dict.fromkeys(self.arguments.betas))
        self.jobs = [job] * len(self.numbers)
        return job, lambda: alfire.sweep(job.problem, self.numbers, callback=self, **job.keywords)

    def _over_parameter(self) -> tuple[Job, Callable[[], object]]:
        """Return the first value's job, and the sweep. Each value has the job that `solve --set` would have."""
        from alfire.inputs.variation import Value, Variation

        arguments, (name, sources) = self.arguments, self.arguments.vary
        variation = Variation(arguments.problem, COMM_WORLD, name, sources, arguments.parameters)
        notify = cache(lambda text: self.say(f"notice: {text}"))  # each problem carries its own into its result

        def job_of(value: Value) -> Job:
            single = {"parameters": value.parameters, "beta": (arguments.betas or [None])[0]}
            return Job.of(Namespace(**vars(arguments) | single), notify, variation.shared_mesh)

        def read(value: Value) -> tuple[Problem, Settings]:
            self.jobs.append(job_of(value) if self.jobs else first)
            return self.jobs[-1].problem, Settings(**self.jobs[-1].settings)

        first, self.numbers = job_of(variation.values[0]), [value.number for value in variation.values]
        self.parameter = Column(name, "parameter", variation.unit(first.problem.units), [])
        folder, resume = first.keywords["checkpoint"], first.keywords["resume"]
        return first, lambda: sweep_values(variation, read, self, folder, resume)

    def finished(self, solution: Solution) -> None:
        name, job, number = self.parameter.name, self.jobs[len(self.solutions)], self.numbers[len(self.solutions)]
        self.say(f"{name} = {with_unit(number, self.parameter.unit, VALUE_DIGITS)}")
        marks = {} if self.arguments.vary is None else {SWEPT: ""}
        self.write(job, solution, value_folder(job.folder, name, number), self, marks)
        self.say()
        self.solutions.append(solution)
        self.parameter.values.append(number)

    def _compare(self, job: Job) -> None:
        """Write and print the comparison of the values that have been solved."""
        plots, name = job.writes("plots"), self.parameter.name
        comparison = write_sweep(
            self.parameter,
            [each.problem for each in self.jobs],
            self.solutions,
            job.folder,
            [value_folder(job.folder, name, number).name for number in self.numbers],
            job.statement_with(self.arguments.parameters) if plots else None,
            of_beta=self.arguments.vary is None,
        )
        self.say("\n".join(comparison.table(SHOWN_COLUMNS).lines(len(self.solutions))))
        more = ", which has more columns"
        self.say(f"\ntable: {job.folder / 'sweep.csv'}{more * (len(comparison.columns) > SHOWN_COLUMNS)}")
        if plots:
            self.say(f"page: {job.folder / 'sweep.html'}")
