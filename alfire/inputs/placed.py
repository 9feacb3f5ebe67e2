"""Write the problem file of a device layout: the user's file, with devices in place of its control field."""

from pathlib import Path
from typing import Any

import tomli_w

from alfire.inputs.moved_file import moved_content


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
