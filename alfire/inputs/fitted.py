"""Write the problem file of a fit: the user's file, with the fitted values of its parameters."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from alfire.inputs.placed import moved_content
from alfire.statement.file_parameters import FileParameter

DIGITS = 10  # more than any fit determines


def fitted_problem_text(
    source: Path,
    folder: Path,
    values: Mapping[str, float],
    stated: Mapping[str, FileParameter],
    solver: dict[str, Any],
    parameters: dict[str, Any],
    *,
    converged: bool,
) -> str:
    """Return the TOML text of the problem file `source`, with other `values` of some parameters.

    The values are in the units that are `stated` for them. The other arguments are as for `moved_content`.
    """
    content = moved_content(source, folder, solver, parameters)
    for name, value in values.items():
        number, unit = float(f"{value:.{DIGITS}g}"), stated[name].unit
        content["parameters"][name] = f"{number!r}[{unit}]" if unit else number
    origin = "that `alfire fit` found" if converged else "at which `alfire fit` stopped, without converging"
    kept = {key: table for key, table in content.items() if table != {} or key not in ("solver", "mesh")}
    return f"# {' '.join(source.name.split())}, with the values {origin}.\n" + tomli_w.dumps(kept)
