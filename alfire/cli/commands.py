"""The subcommands that need Firedrake. Each takes the parsed arguments, is collective, and returns the exit status."""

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
from alfire.cli.sweeping import Sweep
from alfire.mesh import tags
from alfire.mesh.record import mesh_record
from alfire.outputs.folder import atomic_write, locked_output_folder
from alfire.outputs.results import write_results
from alfire.outputs.sweep import COUNT_COLUMNS, write_counts
from alfire.result.solution import Solution
from alfire.statement.equation import Operator
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.estimates import UNKNOWN, WARNING
from alfire.studies.execution import assemble
from alfire.studies.statement_warnings import statement_warnings
from alfire.support.errors import InputError
from alfire.support.parallel import on_root

EXIT_STATUS = {"converged": 0, "infeasible": 3, "not_converged": 4}
# The Taylor test passes above this order. With a correct gradient, the remainder is of order 2.
MIN_TAYLOR_ORDER = 1.9
UNESTIMATED = f"{WARNING}on so large a mesh its error was not estimated, {UNKNOWN}. Run with --estimate"


def _with_file_keys(command: Callable[[Namespace], int]) -> Callable[[Namespace], int]:
    """Decorate a command so that its input errors name the keys of the problem file, not the Python arguments."""

    @wraps(command)
    def wrapped(arguments: Namespace) -> int:
        if arguments.problem is None:
            return command(arguments)
        from alfire.inputs.problem_file import in_file_terms

        with in_file_terms():
            return command(arguments)

    return wrapped


def _write_and_print(
    job: Job, solution: Solution, folder: Path, progress: Progress, texts: dict[str, str] | None = None
) -> None:
    """Write a solution's result files to `folder`, and print its summary. `texts` are additional files, by name."""
    plots, since = job.writes("plots"), progress.started + sum(solution.seconds.values())
    if job.too_large_to_estimate:
        solution = replace(solution, warnings=[*solution.warnings, UNESTIMATED])
    write_results(
        solution, folder, plots=plots, fields=job.writes("fields"), since=since, texts=texts, statement=job.statement
    )
    progress.result(solution)
    progress.say(f"\nresults in {folder}")
    if plots:
        progress.say(f"{_picture_list(solution, folder)}\nreport: {folder / 'report.html'}")


def _picture_list(solution: Solution, folder: Path) -> str:
    """Return the line of output that lists the PNG files."""
    from alfire.outputs.plots import has_schedule

    names = ["design.png", "solution.png", "convergence.png", *["schedule.png"] * has_schedule(solution)]
    names[:0] = ["fit.png"] * bool(solution.comparisons)
    return f"pictures: {' '.join(str(folder / name) for name in names)}"


@contextmanager
def _open_job(arguments: Namespace, progress: Progress) -> Iterator[Job]:
    """Yield the command's `Job` with its output folder locked, and print the collected warnings afterwards.

    A problem file inside the output folder stays in place.
    """
    with progress:
        job = Job.of(arguments, progress.notice)
        progress.verbose = bool(job.options.get("verbose") or arguments.example)
        with locked_output_folder(COMM_WORLD, job.folder, [arguments.problem] if arguments.problem else []):
            yield job
        progress.warnings()


@_with_file_keys
def solve(arguments: Namespace) -> int:
    """Solve the optimal control problem, and write the results."""
    return _run_single(arguments, alfire.solve)


@_with_file_keys
def simulate(arguments: Namespace) -> int:
    """Solve the state equation for the prescribed control, and write the results."""
    return _run_single(arguments, alfire.simulate)


def _run_single(arguments: Namespace, study: Callable[..., Solution]) -> int:
    """Call `study`, which is `alfire.solve` or `alfire.simulate`, and write the results even without convergence."""
    progress = Progress(COMM_WORLD)
    with _open_job(arguments, progress) as job:
        try:
            solution = study(job.problem, callback=progress, **job.keywords)
        except alfire.NotConverged as error:
            solution = error.solution
        _write_and_print(job, solution, job.folder, progress)
    return EXIT_STATUS[solution.status]


@_with_file_keys
def sweep(arguments: Namespace) -> int:
    """Solve for each value of `--vary` or `--beta`, and write and compare the results. Return the highest status."""
    solutions = Sweep(arguments, _write_and_print).run()
    return max(EXIT_STATUS[solution.status] for solution in solutions)


@_with_file_keys
def place(arguments: Namespace) -> int:
    """Optimise the device positions for each `--count`, and write the results with `placed.toml`.

    That is a problem file with the devices that were found. After a signal, the remaining counts are skipped.
    """
    from alfire.inputs.placed import layout_problem_text

    if arguments.problem is None:
        raise InputError("place needs a problem file, since it writes one with the devices")
    counts, solutions, progress = list(dict.fromkeys(arguments.counts)), {}, Progress(COMM_WORLD)
    with _open_job(arguments, progress) as job:
        device_options = {
            name: job.options[name] for name in ("radius", "lower", "upper", "spacing") if name in job.options
        }
        overrides = {
            name: value for name, value in job.options.items() if name in ("resolution", "degree", "beta", "alpha")
        }
        for count in counts:
            folder = job.folder / f"count_{count}" if len(counts) > 1 else job.folder
            keywords: dict[str, Any] = job.keywords | {"checkpoint": folder if job.writes("checkpoint") else None}
            try:
                solution = alfire.place(job.problem, count, callback=progress, **device_options, **keywords)
            except alfire.NotConverged as error:
                solution = error.solution
            devices = [
                {"at": d.centre, "radius": d.radius, "lower": d.lower, "upper": d.upper} for d in solution.devices
            ]
            layout = partial(layout_problem_text, arguments.problem, folder, devices, overrides, arguments.parameters)
            text = on_root(COMM_WORLD, layout)
            _write_and_print(job, solution, folder, progress, {"placed.toml": text} if devices else None)
            solutions[count] = solution
            progress.restart_clock()
            progress.say(f"\n{solution.message}\n" if solution.status == "converged" else "")
            if signals.received(COMM_WORLD):
                break
        if len(counts) > 1:
            progress.table(COUNT_COLUMNS, write_counts(solutions, job.folder, plots=job.writes("plots")))
    return max(EXIT_STATUS[solution.status] for solution in solutions.values())


@_with_file_keys
def fit(arguments: Namespace) -> int:
    """Fit the `--unknown` parameters to the sensors, and write the results with `fitted.toml`."""
    from alfire.inputs.fitted import fitted_problem_text

    if arguments.problem is None:
        raise InputError("fit needs a problem file, with [parameters] and sensors")
    progress = Progress(COMM_WORLD)
    with _open_job(arguments, progress) as job, signals.deferred():
        try:
            solution = alfire.fit(job.problem, arguments.unknown, callback=progress, **job.keywords)
        except alfire.NotConverged as error:
            solution = error.solution
        values = {parameter.name: parameter.value for parameter in solution.parameters}
        overrides: dict[str, Any] = {key: job.options[key] for key in ("resolution", "degree") if key in job.options}
        stated = job.problem.file_parameters
        write = partial(fitted_problem_text, arguments.problem, job.folder, values, stated, overrides)
        text = on_root(COMM_WORLD, lambda: write(arguments.parameters, converged=solution.status == "converged"))
        _write_and_print(job, solution, job.folder, progress, {"fitted.toml": text})
        progress.say(f"problem file: {job.folder / 'fitted.toml'}")
    return EXIT_STATUS[solution.status]


@_with_file_keys
def check(arguments: Namespace) -> int:
    """Validate and assemble the problem, list and draw the mesh's tags, and run the Taylor test where it applies."""
    from alfire.solver.tape import taylor_orders

    progress = Progress(COMM_WORLD)
    job = Job.of(arguments, progress.notice)
    mesh = job.problem.mesh
    progress.say(f"cell tags: {tags.describe(mesh, 'cell')}\nfacet tags: {tags.describe(mesh, 'facet')}")
    if job.writes("plots"):
        _draw_part(job, progress)
    problem = job.problem
    model = assemble(problem if problem.has_aim else replace(problem, is_simulation=True), Settings(**job.settings))
    for text in model.notices:
        progress.notice(text)
    for text in statement_warnings(job.problem):
        progress.say(text)
    kind = "linear" if model.equation.linear else "nonlinear"
    progress.say(f"{model.space.vertex_count} vertices in {mesh.topological_dimension}D; the equation is {kind}")
    if model.failure:
        progress.say(model.failure)
        return EXIT_STATUS["not_converged"]
    if (
        job.problem.devices
        or model.with_terms
        or model.totals
        or model.insulated
        or job.problem.has_stages
        or mesh_record(mesh).interfaces
        or not model.first.data.trackings
    ):
        progress.say("the problem is valid; the Taylor test does not take this kind of problem")
        return 0
    if (
        model.first.equation.upwind_diffusion is not None
    ):  # pyadjoint's tape sees only the UFL forms, not the upwind scheme's added diffusion
        unstabilised = replace(job.problem, operator=replace(cast(Operator, job.problem.operator), stabilise=False))
        model = assemble(unstabilised, Settings(**job.settings))
    orders = taylor_orders(model)
    for name, order in orders.items():
        progress.say(f"Taylor test with the {name}: order {order:.2f}")
    passed = orders["gradient"] > MIN_TAYLOR_ORDER
    progress.say("the problem is valid" if passed else "the gradient's order should be 2; is the equation smooth?")
    return 0 if passed else EXIT_STATUS["not_converged"]


def _draw_part(job: Job, progress: Progress) -> None:
    """Write the picture of the regions and faces. A folder that cannot be written gets a notice: the check goes on."""
    from alfire.outputs.part import write_part

    try:
        with atomic_write(COMM_WORLD, job.folder, supersedes=False) as scratch:
            write_part(job.problem.mesh, job.problem.units, scratch / "part.png")
        progress.say(f"picture: {job.folder / 'part.png'}")
    except InputError as error:
        progress.notice(f"the part was not drawn: {error}")


def plot(arguments: Namespace) -> int:
    """Redraw the PNG files of an output folder from its checkpoint."""
    from alfire.outputs.plots import write_plots

    solution, folder = alfire.load(arguments.folder), arguments.folder
    folder = folder.parent if on_root(COMM_WORLD, folder.is_file) else folder
    with atomic_write(COMM_WORLD, folder, supersedes=False) as scratch:
        write_plots(solution, scratch)
    Progress(COMM_WORLD).say(_picture_list(solution, folder))
    return 0
