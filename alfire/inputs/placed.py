"""Write the problem file of a device layout: the user's file, with devices in place of its control field."""

import os
from pathlib import Path
from typing import Any

import tomli_w

from alfire.inputs.problem_file import MAX_BYTES, set_parameters
from alfire.inputs.text import read_toml

FILE_KEYS = ("file", "facet_file")


def moved_content(source: Path, folder: Path, solver: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the tables of the problem file `source`, for a file that is saved in `folder`.

    Relative paths are rewritten. `solver` holds the command-line options that changed the problem; they are merged into
    the `[solver]` table, and the degree into `[mesh]`. The file's options `output` and `resume` are dropped.
    `parameters` replace the file's.
    """

    def with_rebased_paths(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: with_rebased_paths(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return [with_rebased_paths(item) for item in value]
        is_relative_path = key in FILE_KEYS and isinstance(value, str) and not os.path.isabs(value)
        return os.path.relpath((source.parent / value).resolve(), folder.resolve()) if is_relative_path else value

    content = with_rebased_paths(read_toml(source, MAX_BYTES))
    set_parameters(content, parameters)
    kept_options = {
        name: value for name, value in content.get("solver", {}).items() if name not in ("output", "resume")
    }
    return content | {
        "solver": kept_options | {name: value for name, value in solver.items() if name != "degree"},
        "mesh": content.get("mesh", {}) | {name: value for name, value in solver.items() if name == "degree"},
    }


def layout_problem_text(
    source: Path, folder: Path, devices: list[dict[str, Any]], solver: dict[str, Any], parameters: dict[str, Any]
) -> str:
    """Return the TOML text of the problem file `source`, with `devices` in place of its control field.

    The other arguments are as for `moved_content`. The `[exact]` table is dropped.
    """
    content = moved_content(source, folder, solver, parameters)
    control = content.pop("control", {})
    on_boundary = {"boundary": control["boundary"]} if "boundary" in control else {}
    content.pop("exact", None)
    content["control"] = {name: control[name] for name in ("budget", "net", "energy", "per_case") if name in control}
    content["device"] = [
        on_boundary | {name: value for name, value in device.items() if value is not None} for device in devices
    ]
    return f"# {source.name}, with the devices that `alfire place` found.\n" + tomli_w.dumps(
        {k: v for k, v in content.items() if v}
    )
