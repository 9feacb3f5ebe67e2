"""Read the `[solver]` table of a problem file."""

from dataclasses import fields
from typing import Any

from alfire.inputs.device_tables import TableContext
from alfire.inputs.mesh_table import whole_number
from alfire.statement.settings import PaperParameters, Settings
from alfire.support.errors import InputError


def solver_options(reader: TableContext) -> dict[str, Any]:
    """Return the `[solver]` table as solver options. Invalid ones are recorded as errors and left out.

    The parameters of Karl and Pörner's schedule are gathered into a `PaperParameters`, under the key "paper".
    """
    solver = reader.document.solver
    options = solver.model_dump(exclude_none=True, exclude={"resolution", "beta", "alpha"})
    options["solver_parameters"] = {
        key.lstrip("-"): None if value is True else value for key, value in options.pop("petsc").items()
    }
    if options.pop("no_estimate", False):
        options["estimate"] = False
    if "output" in options:
        options["output"] = reader.folder / options["output"]
    paper_keys, settings_keys = ({field.name for field in fields(kind)} for kind in (PaperParameters, Settings))
    for name in [name for name in options if name in paper_keys | settings_keys]:
        try:
            if name in paper_keys or name in ("tol", "accuracy", "max_steps", "max_vertices", "max_nodes"):
                source = options.pop(name)
                with reader.mistakes.at(f"solver.{name}"):
                    options[name] = (
                        whole_number(reader.scope, source, 1)
                        if name.startswith("max_")
                        else reader.scope.number(source)
                    )
            if name in options:
                (PaperParameters if name in paper_keys else Settings)(**{name: options[name]})
        except InputError as error:
            reader.mistakes.add("", f"solver.{error}")
            del options[name]
    options["paper"] = PaperParameters(**{name: options.pop(name) for name in paper_keys if name in options})
    return options
