"""What each command does. Each returns its exit status."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any, cast

from firedrake import COMM_WORLD

import alfire
from alfire.cli.job import Job
from alfire.cli.progress import Progress
from alfire.mesh import tags
from alfire.outputs.folder import claimed, staged
from alfire.outputs.results import write_results
from alfire.outputs.sweep import COLUMNS, COUNT_COLUMNS, write_counts, write_sweep
from alfire.result.solution import Solution
from alfire.statement.equation import Operator
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.execution import assemble
from alfire.studies.sweep import beta_folder
from alfire.support.errors import InputError
from alfire.support.parallel import on_root

EXIT = {"converged": 0, "infeasible": 3, "not_converged": 4}
# The Taylor remainder of a right gradient has the order 2.
LEAST_ORDER = 1.9


def _naming_keys(command: Callable[[Namespace], int]) -> Callable[[Namespace], int]:
    """For a problem file, errors name its keys."""

    @wraps(command)
    def wrapped(arguments: Namespace) -> int:
        if arguments.problem is None:
            return command(arguments)
        from alfire.inputs.problem_file import in_file_terms

        with in_file_terms():
            return command(arguments)

    return wrapped


def _publish(
    job: Job, solution: Solution, folder: Path, progress: Progress, texts: dict[str, str] | None = None
) -> None:
    plots, since = job.writes("plots"), progress.started + sum(solution.seconds.values())
    write_results(
        solution, folder, plots=plots, fields=job.writes("fields"), since=since, texts=texts, statement=job.statement
    )
    progress.result(solution)
    progress.say(f"\nresults in {folder}")
    if plots:
        progress.say(f"{_pictures(solution, folder)}\nreport: {folder / 'report.html'}")


def _pictures(solution: Solution, folder: Path) -> str:
    from alfire.outputs.plots import has_schedule

    names = ["design.png", "solution.png", "convergence.png", *["schedule.png"] * has_schedule(solution)]
    return f"pictures: {' '.join(str(folder / name) for name in names)}"


@contextmanager
def _carrying_out(arguments: Namespace, progress: Progress) -> Iterator[Job]:
    """The command's job, which has its output folder to itself. A problem file that lies there stays."""
    with progress:
        job = Job.of(arguments, progress.notice)
        with claimed(COMM_WORLD, job.folder, [arguments.problem] if arguments.problem else []):
            yield job
        progress.warnings(unestimated=job.too_large_to_estimate)


@_naming_keys
def solve(arguments: Namespace) -> int:
    return _once(arguments, alfire.solve)


@_naming_keys
def simulate(arguments: Namespace) -> int:
    return _once(arguments, alfire.simulate)


def _once(arguments: Namespace, study: Callable[..., Solution]) -> int:
    progress = Progress(COMM_WORLD)
    with _carrying_out(arguments, progress) as job:
        try:
            solution = study(job.problem, callback=progress, **job.keywords)
        except alfire.NotConverged as error:
            solution = error.solution
        _publish(job, solution, job.folder, progress)
    return EXIT[solution.status]


@_naming_keys
def sweep(arguments: Namespace) -> int:
    class Publishing(Progress):
        def finished(self, solution: Solution) -> None:
            _publish(job, solution, beta_folder(job.folder, solution.beta), self)
            self.say()

    progress = Publishing(COMM_WORLD)
    with _carrying_out(arguments, progress) as job:
        solutions = alfire.sweep(job.problem, dict.fromkeys(arguments.betas), callback=progress, **job.keywords)
        progress.table(COLUMNS, write_sweep(solutions, job.folder, plots=job.writes("plots")))
        progress.say(f"\ntable{' and pictures' * job.writes('plots')} in {job.folder}")
    return max(EXIT[solution.status] for solution in solutions)


@_naming_keys
def place(arguments: Namespace) -> int:
    from alfire.inputs.placed import placed_text

    if arguments.problem is None:
        raise InputError("place needs a problem file, since it writes one with the devices")
    counts, solutions, progress = list(dict.fromkeys(arguments.counts)), {}, Progress(COMM_WORLD)
    with _carrying_out(arguments, progress) as job:
        given = {name: job.options[name] for name in ("radius", "lower", "upper", "spacing") if name in job.options}
        changes = {name: value for name, value in job.options.items() if name in ("resolution", "beta", "alpha")}
        for count in counts:
            folder = job.folder / f"count_{count}" if len(counts) > 1 else job.folder
            keywords: dict[str, Any] = job.keywords | {"checkpoint": folder if job.writes("checkpoint") else None}
            try:
                solution = alfire.place(job.problem, count, callback=progress, **given, **keywords)
            except alfire.NotConverged as error:
                solution = error.solution
            devices = [
                {"at": d.centre, "radius": d.radius, "lower": d.lower, "upper": d.upper} for d in solution.devices
            ]
            text = on_root(COMM_WORLD, partial(placed_text, arguments.problem, folder, devices, changes))
            _publish(job, solution, folder, progress, {"placed.toml": text} if devices else None)
            solutions[count] = solution
            progress.restart_clock()
            progress.say(f"\n{solution.message}\n" if solution.status == "converged" else "")
            if signals.received(COMM_WORLD):
                break
        if len(counts) > 1:
            progress.table(COUNT_COLUMNS, write_counts(solutions, job.folder, plots=job.writes("plots")))
    return max(EXIT[solution.status] for solution in solutions.values())


@_naming_keys
def check(arguments: Namespace) -> int:
    from alfire.solver.tape import taylor_orders

    progress = Progress(COMM_WORLD)
    job = Job.of(arguments, progress.notice)
    mesh = job.problem.mesh
    progress.say(f"cell tags: {tags.describe(mesh, 'cell')}\nfacet tags: {tags.describe(mesh, 'facet')}")
    model = assemble(job.problem, Settings(**job.settings))
    for text in model.notices:
        progress.notice(text)
    kind = "linear" if model.equation.linear else "nonlinear"
    progress.say(f"{model.space.size} vertices in {mesh.topological_dimension}D; the equation is {kind}")
    if model.failure:
        progress.say(model.failure)
        return EXIT["not_converged"]
    if (
        job.problem.devices
        or model.with_terms
        or model.totals
        or model.insulated
        or job.problem.has_stages
        or not model.first.data.trackings
    ):
        progress.say("the problem is valid; the Taylor test does not take this kind of problem")
        return 0
    if model.first.equation.added is not None:  # the tape knows only the forms
        plain = replace(job.problem, operator=replace(cast(Operator, job.problem.operator), stabilise=False))
        model = assemble(plain, Settings(**job.settings))
    orders = taylor_orders(model)
    for name, order in orders.items():
        progress.say(f"Taylor test with the {name}: order {order:.2f}")
    passed = orders["gradient"] > LEAST_ORDER
    progress.say("the problem is valid" if passed else "the gradient's order should be 2; is the equation smooth?")
    return 0 if passed else EXIT["not_converged"]


def plot(arguments: Namespace) -> int:
    from alfire.outputs.plots import write_plots

    solution, folder = alfire.load(arguments.folder), arguments.folder
    folder = folder.parent if on_root(COMM_WORLD, folder.is_file) else folder
    with staged(COMM_WORLD, folder, supersedes=False) as scratch:
        write_plots(solution, scratch)
    Progress(COMM_WORLD).say(_pictures(solution, folder))
    return 0
