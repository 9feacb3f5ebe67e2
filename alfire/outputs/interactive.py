"""The data and the scripts of the report's 3D view."""

from html import escape
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from jinja2.utils import htmlsafe_json_dumps
from markupsafe import Markup

from alfire.outputs.view import MAX_LABELS, PlotData, actuator_label
from alfire.statement.dimensions import LENGTH
from alfire.support.parallel import Array


def interactive_view(view: PlotData) -> dict[str, Any]:
    """Return the template's variables for the view that `part.js` draws.

    Plotly's JavaScript bundle is read directly, since its Python module is slow to import and is not needed. Plotly
    takes some HTML tags in a label as markup, so the labels are escaped.
    """
    solid, plotly_spec = view.solid, find_spec("plotly")
    assert solid is not None and plotly_spec is not None and plotly_spec.origin is not None
    titles = {name: view.title(name) for name in solid.fields}
    marks = [
        {"text": escape(actuator_label(count, actuator), False), "at": actuator.place, "isLimit": False}
        for count, actuator in enumerate(view.actuators[:MAX_LABELS], 1)
    ]
    marks += [{"text": escape(limit.name, False), "at": limit.at, "isLimit": True} for limit in view.marked_limits]
    data = {
        "points": _rounded(solid.points.T - solid.points.min(axis=0)[:, None]),
        "corner": solid.points.min(axis=0).tolist(),
        "cells": solid.cells.ravel().tolist(),
        "fields": [
            {"title": escape(titles[name], False), "isSigned": name == "control", "values": _rounded(values)}
            for name, values in solid.fields.items()
        ],
        "marks": marks,
        "axes": [view.solution.units.heading(axis, LENGTH) for axis in "xyz"],
    }
    script = files("alfire.outputs").joinpath("part.js").read_text("utf-8")
    return {
        "plotly": Markup((Path(plotly_spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")),
        "script": Markup(f"const PART = {htmlsafe_json_dumps(data, separators=(',', ':'))};\n{script}"),
        "titles": list(titles.values()),
        "coarsened": solid.coarsened,
    }


def _rounded(values: Array) -> list[float | None]:
    """Return the values with the digits of single precision, and None for NaN."""
    return [None if np.isnan(value) else float(f"{value:.7g}") for value in np.ravel(values)]
