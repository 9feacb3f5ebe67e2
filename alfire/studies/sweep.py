"""`alfire.sweep`."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from alfire.model.problem import Problem
from alfire.model.settings import Settings, check_range
from alfire.result.solution import Solution, Step
from alfire.studies import signals
from alfire.studies.execution import assemble, checkpoint_folder, execute
from alfire.studies.listener import Listener
from alfire.studies.run import Run
from alfire.support.errors import Mistakes


def sweep(
    problem: Problem,
    betas: Iterable[float],
    *,
    callback: Callable[[Step], object] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    **options: Any,
) -> list[Solution]:
    """Solve a problem for each of `betas`, assembling it once. `options` are those of `solve`.

    A value that does not converge does not end the sweep: look at each Solution's `status`. Each value keeps its
    checkpoint in a folder of its own within `checkpoint`, and then a signal ends the sweep.
    """
    listener, folder = Listener.of(callback), checkpoint_folder(checkpoint, resume)
    settings = Settings(**{name: value for name, value in options.items() if value is not None})
    mistakes, values = Mistakes(), []
    for beta in betas:
        with mistakes.at("beta"):
            values.append(check_range(beta, 0, closed=True))
    mistakes.raise_any()
    assembled = assemble(problem, settings)
    solutions: list[Solution] = []
    # Each solve starts from the one before, until such a start fails: it costs a few Newton steps when it does.
    helps = True
    with nullcontext() if folder is None else signals.deferred():
        for beta in values:
            run = Run(assembled, settings, beta, listener)
            warm = helps and bool(solutions) and solutions[-1].status == "converged"
            if warm:
                run.warm_start(solutions[-1])
            solutions.append(execute(run, folder and beta_folder(folder, beta), resume=resume))
            listener.finished(solutions[-1])
            if run.interrupted:
                break
            helps = helps and not (warm and solutions[-1].interior_steps)
            listener.started = perf_counter()
    return solutions


def beta_folder(folder: Path, beta: float) -> Path:
    return folder / f"beta_{beta:.12g}"
