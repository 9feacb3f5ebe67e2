"""Computes moments of a problem's data, which tell whether a checkpoint belongs to that problem.

The moments do not depend on the numbering or the partition of the mesh.
"""

from pathlib import Path
from zlib import crc32

import numpy as np

from alfire.discretisation.device_controls import DeviceControls
from alfire.discretisation.model import Model
from alfire.discretisation.quantities.places import Purpose
from alfire.discretisation.quantities.stage_quantity import StageQuantity
from alfire.discretisation.stages.resolution import DataInTime
from alfire.discretisation.stages.stage import Stage
from alfire.mesh.integrals import integrate, integrate_each
from alfire.mesh.record import mesh_record
from alfire.statement.quantities import Limit
from alfire.support import vectors
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, owned_by_root, total

# Two problems are the same if their moments agree to this relative tolerance.
MOMENT_TOL = 1e-8
# A stored fingerprint without this key was computed on straight cells, and with a coarser quadrature rule for patches.
# Its moments of devices and sensors are therefore compared to the looser tolerance.
TRUE_SHAPES = "true shapes"
LEGACY_SHAPE_TOL = 1e-2
# A fingerprint has this key if the data vary in time. Fingerprints from a release that sampled such data, on different
# time steps, lack the key.
DATA_IN_TIME = "data in time"
# A fingerprint has this key if an edge of a condition cuts a cell. A stored one without a "degree" comes from
# a release that sampled such cells at fixed points, and then only its INDEPENDENT_OF_CUTS are compared.
CUT_CELLS = "cut cells"
INDEPENDENT_OF_CUTS = ("mesh", "beta", "alpha", "budget", "net", "count", "devices' rules", "Dirichlet conditions")
# The frequencies of two generic smooth fields: the weight in the moments, and the state at which forms are evaluated.
# Stored fingerprints depend on both.
WEIGHT_FREQUENCY, STATE_FREQUENCY = 3.0, 2.0
Fingerprint = dict[str, list[float]]


def fingerprint(model: Model) -> Fingerprint:
    """Return a flat list of pairs (moment, magnitude) for each part of a problem. Collective.

    A moment is a weighted sum of the part's data. Its magnitude, the same sum of their moduli, scales the tolerance.
    """
    by_part: Fingerprint = {}
    for case in model.stages.cases:
        case.enter()
        for name, moments in _case_fingerprint(case, model.beta).items():
            by_part.setdefault(name, []).extend(moments)
    subdivisions = (mesh_record(model.space.mesh).subdivisions or {}).values()
    by_part |= {CUT_CELLS: []} if anywhere(model.comm, [cuts.is_cut.any() for _, cuts in subdivisions]) else {}
    return by_part | (_stages_fingerprint(model) if model.problem.has_stages else {})


def _stages_fingerprint(model: Model) -> Fingerprint:
    """Return the fingerprint of the time grid and of the data in all stages, which complements the cases at t = 0."""
    grid, problem, data = model.grid, model.problem, model.data
    weight = data.weighted(model.space.generic_field(WEIGHT_FREQUENCY), 1 + np.sin(np.arange(grid.count)) ** 2)
    parts = [data.observed * data.target, *data.state_bounds, *data.control_bounds, data.mass]
    numbers = [grid.count, grid.interval_count, grid.duration, problem.sizing, problem.energy or 0.0]
    numbers += [total(data.comm, weight @ np.abs(vectors.where(np.isfinite(part), part, 0.0))) for part in parts]
    numbers.append(total(data.comm, weight[data.free] @ np.abs(model.uncontrolled_state)))
    by_part = {"stages": [x for number in numbers for x in (float(number), abs(number))]}
    patterns = model.controls.patterns.ravel() if isinstance(model.controls, DeviceControls) else np.zeros(0)
    by_part["devices' patterns"] = _list_moments(patterns)
    return by_part | ({DATA_IN_TIME: []} if grid.in_time and DataInTime(problem).varies else {})


def _case_fingerprint(case: Stage, beta: float) -> Fingerprint:
    """Return the fingerprint of one case at t = 0."""
    data, forms, comm = case.data, case.forms, case.comm
    weight = data.space.generic_field(WEIGHT_FREQUENCY)
    forms.state.dat.data_wo[:] = data.space.generic_field(STATE_FREQUENCY)
    with forms.without_supg():  # the scheme is no part of the problem
        source, operator = integrate_each(forms.load), integrate(forms.operator)
    operator = operator + forms.contacts.apply(forms.state.dat.data_ro)
    parts = {
        "mesh": [data.mass, np.ones_like(weight), *data.points.T],
        "target": [data.target * data.observed],
        "source": [source],
        "operator": [operator],
        "Dirichlet conditions": [data.fixed, data.fixed_state, data.imposed],
        "regions": [data.observed, data.coupling],
        "control bounds": [part for bound in data.control_bounds for part in (np.isinf(bound), bound)],
        "state bounds": [part for bound in data.state_bounds for part in (np.isinf(bound), bound)],
    }
    problem, loads = case.problem, data.loads
    bounds = np.reshape([device.bounds for device in problem.devices], (-1, 2)).T
    parts["devices"] = [
        (loads.without_supg + loads.imposing) @ (_index_weights(len(loads.shapes)) * np.arctan(part))
        for part in (1, *bounds)
    ]
    parts["sensors"] = [0 * weight] * 2
    if (sensors := problem.sensors) is not None and not sensors.are_only_for_fit:
        basis = case.quantities["sensors"].places.basis(forms.space.function_space)
        parts["sensors"] = [basis @ (_index_weights(len(part)) * part) for part in sensors.arrays(problem.mesh)[1:]]
    by_part: Fingerprint = {
        "beta": [beta, beta],
        "alpha": [case.problem.alpha] * 2,
        "degree": [problem.degree, 0],
        TRUE_SHAPES: [],
    }
    for name in ("budget", "net", "count"):
        by_part[name] = [] if (value := getattr(problem, name)) is None else [float(value), abs(float(value))]
    with_terms = [
        StageQuantity(data, quantity.stated, purpose=Purpose.NODES)
        for quantity in case.quantities.values()
        if quantity.gives_terms and quantity.key != "sensors" and quantity.purpose != Purpose.BETWEEN_NODES
    ]
    by_part["goals and limits"] = [x for quantity in with_terms for x in _quantity_moments(quantity)]
    rules = [
        [d.cost - 1, d.fixed_cost, d.least, problem.spacing, crc32(str(d.group or "").encode())]
        for d in problem.devices
    ]
    by_part["devices' rules"] = [
        x for rule in np.reshape(rules, (-1, 5)).T for x in [float(_index_weights(len(rule)) @ np.abs(rule))] * 2
    ]
    sums = [entry for entry in [*problem.all_goals, *problem.all_limits] if entry.observable.of_strengths]
    factors = [problem.device_factors(entry) for entry in sums]
    by_part["sums of strengths"] = [x for row in factors for x in _list_moments(row)]
    for name, arrays in parts.items():
        finite = [np.where(np.isfinite(array), array, 0.0) for array in arrays]
        by_part[name] = [total(comm, weight @ moment) for array in finite for moment in (array, np.abs(array))]
    return by_part


def _index_weights(count: int) -> Array:
    """Return distinct weights for the entries of a list, so that a weighted sum depends on their order."""
    return 1 + np.sin(np.arange(count) ** 2.0) ** 2


def _list_moments(values: Array) -> list[float]:
    """Return the moment and the magnitude of a list that all ranks have."""
    weights = _index_weights(len(values))
    return [float(weights @ values), float(weights @ np.abs(values))]


def _quantity_moments(quantity: StageQuantity) -> list[float]:
    """Return a checksum of a goal's or limit's kind, and moments of its data and of its values at the generic state."""
    stated, values = quantity.stated, quantity.functional.values()
    if quantity.is_mean and stated.region is not None:
        # Stored fingerprints normalise a mean by the summed sizes of its places, not by the region's volume.
        values = values * quantity.places.volume / (total(quantity.comm, quantity.places.sizes) or 1.0)
    kind = crc32(repr([getattr(stated, name, None) for name in ("of", "take", "minimise", "maximise")]).encode())
    data = (
        quantity.bounds
        if isinstance(stated, Limit)
        else [quantity.target, owned_by_root(quantity.comm, np.ravel(getattr(stated, "weight", 1)))]
    )
    parts = [values, *(np.where(np.isfinite(part), part, 0.0) for part in data)]
    return [kind, 0, *(total(quantity.comm, moment) for part in parts for moment in (part, np.abs(part)))]


def require_same(path: Path, current: Fingerprint, stored: Fingerprint) -> None:
    """Raise an InputError unless the fingerprint `stored` in the checkpoint at `path` matches the `current` one.

    Only the parts that both have are compared.
    """
    samples_cut_cells = "degree" not in stored
    defaults: Fingerprint = {"stages": [], "degree": [1, 0] * (len(current["degree"]) // 2)}
    current, stored = defaults | current, defaults | stored
    legacy_parts = () if TRUE_SHAPES in stored else ("devices", "sensors")
    ignored = ["stages"] if DATA_IN_TIME in current and DATA_IN_TIME not in stored else []
    if CUT_CELLS in current and samples_cut_cells:
        ignored += [name for name in current if name not in INDEPENDENT_OF_CUTS]
    changed = [
        name
        for name in current
        if name in stored
        and name not in ignored
        and not _moments_agree(current[name], stored[name], LEGACY_SHAPE_TOL if name in legacy_parts else MOMENT_TOL)
    ]
    if changed:
        differences = next((name for name in ("degree", "mesh") if name in changed), ", ".join(changed))
        raise InputError(f"{path} belongs to a different problem: it differs in its {differences}")


def _moments_agree(current: list[float], stored: list[float], tol: float) -> bool:
    """Return whether two lists of (moment, magnitude) pairs agree to the relative tolerance `tol`."""
    if len(current) != len(stored):
        return False
    return all(abs(a - b) <= tol * size for a, b, size in zip(current[::2], stored[::2], current[1::2]))
