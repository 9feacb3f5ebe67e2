"""Assembles the load vector of each device at unit strength."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from alfire.discretisation.forms import Forms
from alfire.discretisation.space import Space
from alfire.mesh import balls, rods, tags
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.elements import broken_space
from alfire.mesh.integrals import integrate
from alfire.mesh.locator import Surface
from alfire.mesh.pointwise import LocatedPoints
from alfire.mesh.simplices import search_tree
from alfire.mesh.vertices import vertex_points
from alfire.mesh.wall_patches import patches
from alfire.statement.devices import Device, as_points
from alfire.statement.equation import coefficient
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Expression, Tags
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, bounding_box, largest
from alfire.support.places import place_text

# The centre of a device on a boundary may lie off it by its radius, or by this fraction of the mesh's extent.
BOUNDARY_TOLERANCE = 1e-2
# If less than this fraction of a ball lies in the mesh, as in a thin plate, too few of its quadrature points remain.
# The ball is then integrated on a grid.
MIN_FRACTION_INSIDE = 0.3
# That grid is refined until the first number of points lie in the mesh, or its size would exceed the second.
GRID_POINTS, MAX_GRID_POINTS = 3000, 1e6
MAX_RELATIVE_RADIUS = 50.0  # a radius above this multiple of the mesh's extent is taken for a mistake of units
MAX_REPORTED = 3  # the number of misplaced devices that an error message names
NO_PROFILE = "its profile is 0, NaN or infinite"
ROUNDING = 1e-12  # this fraction of a device's size or of its profile counts as 0
LEAST_PROFILE = 1e-300  # a profile above this belongs to the support; a condition for that would subdivide cells
NEGLIGIBLE_LOAD = 1e-15  # smaller entries of a normalised load vector are dropped, to keep it sparse


@dataclass(frozen=True)
class Shape:
    """The geometry of a device's support, the set on which its profile is not 0.

    Attributes:
        centre: the device's stated position, or else the centroid of its absolute profile.
        size: the measure of the support, which is 0 for a point source.
        extent: the bounding box, with the minimum and the maximum of each coordinate as a row.
        profile_norm: the integral of the profile's modulus, by which the load was divided.
    """

    centre: Array
    size: float
    extent: Array
    profile_norm: float


@dataclass(frozen=True)
class Load:
    """The load vector of one device, as a sparse column.

    Attributes:
        tested: the load with the equation's test functions, which include any SUPG term.
        without_supg: the load with the Galerkin test functions.
        shape: the device's support.
        reach: for a device with a position, a column that is positive at the nodes whose basis functions it touches.
    """

    tested: sp.csc_matrix
    without_supg: sp.csc_matrix
    shape: Shape
    reach: sp.csc_matrix | None = None


Rule = tuple[Array, Array]  # quadrature points and weights. A point device has one point of weight 1.


class Loads:
    """The load vectors of all devices, times their gains. Construction is collective.

    Each matrix has a column for each device, and a row for each local node of `forms.space`. Points are located in the
    solver's `space`, of which `forms.space` may be the enrichment.

    Attributes:
        devices: the loads with the equation's test functions, which include any SUPG term.
        without_supg: the loads with the Galerkin test functions.
        imposing, imposed_weights: Dirichlet devices prescribe the state as `imposing @ strengths / imposed_weights`.
            Their columns in the other two matrices are 0.
        shapes: each device's support.
        pattern_shapes: each device's `pattern_shape`, which the loads include.
        small_balls: what `thin.small_balls` has found: the cells of each examined ball, or None if it is not small.
    """

    def __init__(self, forms: Forms, space: Space) -> None:
        self.forms, self.problem, self.space, self.mesh, self.comm = forms, forms.problem, space, space.mesh, space.comm
        self.has_supg, self.small_balls = forms.has_supg, dict[int, Array | None]()
        self.walls: dict[str, Surface] = {}
        errors, empty = ErrorCollector(), sp.csc_matrix((forms.space.local_size, 0))
        devices = {n: self._snapped(device) for n, device in enumerate(self.problem.devices, 1)}
        by_number: dict[int, Load] = {}
        centred = {number: device for number, device in devices.items() if device.at is not None}
        with errors.at(""):
            by_number |= self._centred_loads(centred) if centred else {}
        for number, device in devices.items():
            with errors.at(device.key(number)):
                by_number |= {number: self._region_load(device)} if device.at is None else {}
        errors.raise_any()
        loads = [by_number[number] for number in sorted(by_number)]
        self.without_supg, self.shapes = (
            sp.hstack([empty, *(x.without_supg for x in loads)], "csc"),
            [x.shape for x in loads],
        )
        self.devices = sp.hstack([empty, *(x.tested for x in loads)], "csc") if forms.has_supg else self.without_supg
        self.imposing, self.imposed_weights = 0 * self.without_supg, np.zeros(empty.shape[0])
        if (imposes := np.array([device.enters == "dirichlet" for device in devices.values()])).any():
            self._split_off_dirichlet(devices, loads, imposes)
        self._at_full_gain = self.devices, self.without_supg, self.imposing
        self._apply_gains(self.problem.devices)

    @property
    def footprint(self) -> Array:
        """The sum of the loads' moduli, without SUPG and at gains of 1."""
        _, without_supg, imposing = self._at_full_gain
        return np.ravel((abs(without_supg) + abs(imposing)).sum(axis=1))

    def with_gains_of(self, devices: Sequence[Device]) -> "Loads":
        """Return the loads of the same shapes, for the present gains of these devices."""
        other = copy(self)
        other._apply_gains(devices)
        return other

    def _apply_gains(self, devices: Sequence[Device]) -> None:
        self.pattern_shapes = np.array([present_value(device.pattern_shape) for device in devices])
        gains = np.array([device.present_gain for device in devices]) * self.pattern_shapes
        for number in np.flatnonzero(~np.isfinite(gains)):
            raise InputError(f"{devices[number].key(number + 1)}: gain: is NaN or infinite")
        scaled = (m if (gains == 1).all() else sp.csc_matrix(m @ sp.diags(gains)) for m in self._at_full_gain)
        self.devices, self.without_supg, self.imposing = scaled

    def _snapped(self, device: Device) -> Device:
        """Return the device, moved to the nearest point of the boundary that its `snap` names, if any."""
        if device.snap is None:
            return device
        projection = self._wall(device.snap).nearest(as_points([device.at], self.mesh))[0][0]
        return replace(device, at=projection.tolist(), boundary=device.snap, snap=None)

    def _wall(self, on: Tags) -> Surface:
        """Return the boundary with the tags `on` as a searchable surface, which is cached."""
        if str(on) not in self.walls:
            self.walls[str(on)] = self.space.pointwise.wall(on)
        return self.walls[str(on)]

    def _split_off_dirichlet(self, devices: dict[int, Device], loads: list[Load], imposes: Array) -> None:
        """Move the Dirichlet devices, which `imposes` marks, from the load matrices to `imposing`.

        A vertex that several of them share takes the weighted mean of their values.
        """
        forms, columns = self.forms, []
        for device, load, is_dirichlet in zip(devices.values(), loads, imposes):
            weights = np.zeros(len(self.imposed_weights))
            if is_dirichlet and forms.space is self.space:
                assert device.boundary is not None
                weights = self.space.lumped_in(forms.over_facets(device.boundary, fd.Constant(1.0) * forms.test))
                reached = weights if load.reach is None else load.reach.toarray()[:, 0]
                weights *= np.abs(reached) > ROUNDING * largest(self.comm, np.abs(reached))
            self.imposed_weights += weights
            if is_dirichlet and device.profile is not None:
                profile = with_robust_comparisons(forms.problem.mesh, coefficient(forms.problem.mesh, device.profile))
                weights = np.where(
                    weights, weights * fd.Function(forms.space.function_space).interpolate(profile).dat.data_ro, 0.0
                )
            columns.append(sp.csc_matrix(weights[:, None]))
        self.imposing, others = sp.hstack(columns, "csc"), sp.diags(1.0 * ~imposes)
        self.devices, self.without_supg = (
            sp.csc_matrix(matrix @ others) for matrix in (self.devices, self.without_supg)
        )

    def _region_load(self, device: Device) -> Load:
        """Assemble the load of a device on a region or a boundary, with its profile normalised to an L1 norm of 1."""
        forms, mesh = self.forms, self.problem.mesh

        def over(integrand: Expression) -> ufl.Form:
            if device.boundary is not None:
                return forms.over_facets(device.boundary, integrand)
            return inside * integrand * forms.dx

        def column(form: ufl.Form) -> sp.csc_matrix:
            load = integrate(form) / profile_norm
            return sp.csc_matrix(np.where(np.abs(load) < NEGLIGIBLE_LOAD, 0.0, load)[:, None])

        inside = tags.indicator(mesh, device.region)
        profile = coefficient(mesh, 1.0 if device.profile is None else device.profile)
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=3))
        on_support = abs(profile) / (abs(profile) + LEAST_PROFILE) * test[1]
        region_mass, support_mass, profile_mass = integrate(over(test[0] + on_support + abs(profile) * test[2])).T
        points = vertex_points(mesh)
        sums = np.array([region_mass.sum(), support_mass.sum(), profile_mass.sum(), *(profile_mass @ points)])
        region_size, size, profile_norm, *moment = self.comm.allreduce(sums)
        if not 0 < profile_norm < np.inf:
            raise InputError(NO_PROFILE if region_size > 0 else "holds no part of the mesh")
        form = over(profile * (forms.supg_test if device.boundary is None else forms.test))
        tested = without_supg = column(form)
        if forms.has_supg:
            with forms.without_supg():
                without_supg = column(form)
        extent = bounding_box(self.comm, points[support_mass > ROUNDING * size])
        if tags.is_condition(device.region) and (cover := forms.space.cover(device.region, as_integrals=True)).is_cut:
            simplices = cover.simplices(cover.parts)[0]
            corners = cover.entities.positions(simplices.cells, simplices.corners).reshape(-1, len(extent))
            extent = np.clip(extent, *bounding_box(self.comm, corners).T[:, :, None])
        return Load(tested, without_supg, Shape(np.array(moment) / profile_norm, size, extent, profile_norm))

    def _centred_loads(self, devices: dict[int, Device]) -> dict[int, Load]:
        """Return the loads of the devices that have a position: points, balls, rods and boundary patches.

        A *patch* is the part of a boundary within a device's radius. A ball or a rod that reaches out of the mesh
        delivers its full strength to the part inside.
        """
        ends = {n: as_points([d.at, d.at if d.to is None else d.to], self.mesh) for n, d in devices.items()}
        centres = {number: pair.mean(axis=0) for number, pair in ends.items()}
        interior = {n: device for n, device in devices.items() if device.boundary is None and device.to is None}
        patch_rules = self._patch_rules({n: d for n, d in devices.items() if d.boundary is not None}, centres)
        rod_rules = {
            number: rule
            for number, device in devices.items()
            if device.to is not None
            and (rule := rods.rule_for(self.space.pointwise, ends[number], device.radius, self.forms.space.degree))
        }
        inside = self.space.pointwise.find(np.reshape([centres[n] for n in interior], (-1, len(self.space.box)))).inside
        self._refuse_misplaced(devices, centres, {*np.array(list(interior), int)[inside], *patch_rules, *rod_rules})
        errors, loads = ErrorCollector(), {}
        for rules, on_wall in [(self._ball_rules(interior, centres) | rod_rules, False), (patch_rules, True)]:
            if not rules:
                continue
            located = self.space.pointwise.find(
                np.concatenate([points for points, _ in rules.values()]), on_wall=on_wall
            )
            values = tested = self.space.pointwise.values(self.forms.space.function_space, located)
            if self.forms.streamline is not None and self.forms.has_supg and not on_wall:
                tested = self.space.pointwise.values(
                    self.forms.space.function_space, located, self.forms.streamline.tau_velocities()
                )
            profiles, start = self._profiles([devices[number] for number in rules], located), 0
            for (number, (points, weights)), profile in zip(rules.items(), profiles):
                span, start = slice(start, start + len(points)), start + len(points)
                with errors.at(devices[number].key(number)):
                    rule = (points, weights * located.inside[span])
                    fractions, shape = self._strength_fractions(devices[number], centres[number], rule, profile[span])
                    reach = abs(values[:, span]) @ abs(fractions)
                    loads[number] = Load(tested[:, span] @ fractions, values[:, span] @ fractions, shape, reach)
        errors.raise_any()
        return loads

    def _refuse_misplaced(self, devices: dict[int, Device], centres: dict[int, Array], placed: set[int]) -> None:
        """Raise an InputError for the devices that are not in `placed`, and for radii far larger than the mesh."""
        errors, outside = ErrorCollector(), [number for number in devices if number not in placed]
        for number in outside[:MAX_REPORTED]:
            device, where = devices[number], place_text(centres[number], self.space.extent)
            place = "outside the mesh" if device.boundary is None else "off its boundary"
            errors.add(device.key(number), f"{repr(device.name) + ' at ' if device.name else ''}{where} lies {place}")
        if len(outside) > MAX_REPORTED:
            span = " to ".join(place_text(corner, self.space.extent) for corner in self.space.box.T)
            advice = f"The mesh reaches from {span}; if a table's unit of length differs, set its `scale`"
            errors.add("device", f"so do {len(outside) - MAX_REPORTED} more. {advice}")
        for number in [n for n, device in devices.items() if device.radius > MAX_RELATIVE_RADIUS * self.space.extent][
            :MAX_REPORTED
        ]:
            sizes = (
                f"{devices[number].radius:g} is far larger than the whole mesh, which is {self.space.extent:.4g} across"
            )
            errors.add(devices[number].key(number), f"its radius of {sizes}; is it in another unit?")
        errors.raise_any()

    def _patch_rules(self, devices: dict[int, Device], centres: dict[int, Array]) -> dict[int, Rule]:
        """Return the quadrature rule of each boundary patch whose centre is close enough to its boundary."""
        rules = {}
        for number, device in devices.items():
            assert device.boundary is not None
            wall, centre = self._wall(device.boundary), centres[number][None]
            if np.linalg.norm(wall.nearest(centre)[0] - centre) <= max(
                device.radius, BOUNDARY_TOLERANCE * self.space.extent
            ):
                patch = patches(wall, centre, device.radius)
                rules[number] = patch.points(wall), patch.weights
        return rules

    def _ball_rules(self, devices: dict[int, Device], centres: dict[int, Array]) -> dict[int, Rule]:
        """Return a quadrature rule for each ball, chosen by the number of nodes that the ball covers.

        A higher degree gets a finer rule, so that the error estimate includes the error of the solver's.
        """
        if not devices:
            return {}
        ball_centres, radii = (
            np.array([centres[n] for n in devices]),
            np.array([device.radius for device in devices.values()], float),
        )
        vertices, dimension = self.space.points, len(self.space.box)
        vertex_counts = self.comm.allreduce(
            search_tree(vertices).query_ball_point(ball_centres, radii, return_length=True)
        )
        degree = self.forms.space.degree
        counts = vertex_counts * (degree / self.space.degree) ** dimension
        rules = [balls.rule_for(dimension, radius, count, degree) for radius, count in zip(radii, counts)]
        rules = [(middle + offsets, fractions) for middle, (offsets, fractions) in zip(ball_centres, rules)]
        inside = self.space.pointwise.find(np.concatenate([points for points, _ in rules])).inside
        by_number = {}
        for number, radius, rule, is_inside in zip(
            devices, radii, rules, np.split(inside, np.cumsum([len(s) for _, s in rules]))
        ):
            points, fractions = (
                self._grid_rule(centres[number], radius) if rule[1] @ is_inside < MIN_FRACTION_INSIDE else rule
            )
            by_number[number] = points, fractions * (balls.measure(radius, dimension) or 1.0)
        return by_number

    def _grid_rule(self, centre: Array, radius: float) -> Rule:
        """Return the points of a grid in a ball that lie in the mesh, with their fractions of the ball's measure."""
        divisions = int(np.ceil(2 * GRID_POINTS ** (1 / len(centre))))
        while True:
            points, fractions = balls.grid_rule(centre, radius, self.space.box, divisions)
            inside, divisions = self.space.pointwise.find(points).inside, 2 * divisions
            if inside.sum() >= GRID_POINTS or divisions ** len(centre) > MAX_GRID_POINTS:
                return points[inside], fractions[inside]

    def _profiles(self, devices: list[Device], located: LocatedPoints) -> list[Array]:
        """Evaluate each device's profile at all located points, through its discontinuous interpolant of degree 2."""
        by_profile = {id(None): np.ones(len(located.inside))}
        for profile in (device.profile for device in devices if id(device.profile) not in by_profile):
            space = broken_space(self.problem.mesh, 2)
            nodal = fd.Function(space).interpolate(coefficient(self.problem.mesh, profile)).dat.data_ro
            by_profile[id(profile)] = self.comm.allreduce(self.space.pointwise.values(space, located).T @ nodal)
        return [by_profile[id(device.profile)] for device in devices]

    def _strength_fractions(
        self, device: Device, centre: Array, rule: Rule, profile: Array
    ) -> tuple[sp.csc_matrix, Shape]:
        """Return the fraction of a device's strength at each quadrature point, as a column, and the device's shape."""
        points, weights = rule
        has_size = device.radius or device.to is not None or (len(centre), device.boundary is None) == (1, False)
        if self.problem.axisymmetric and (device.radius or (device.to is not None and points[:, 0].any())):
            weights = weights * 2 * np.pi * np.maximum(points[:, 0], 0)  # the revolved ball is a ring
        weighted_profile = weights * profile
        if not 0 < np.abs(weighted_profile).sum() < np.inf:
            raise InputError(NO_PROFILE if weights.any() else "its ball holds too little of the mesh; give a `region`")
        in_support = np.abs(profile) > ROUNDING * np.abs(profile).max()
        extent = np.column_stack([points[in_support].min(axis=0), points[in_support].max(axis=0)])
        if device.boundary is None and in_support.all():
            extent = centre[:, None] + [-device.radius, device.radius]
            if device.to is not None:
                extent = rods.extent(as_points([device.at, device.to], self.mesh), device.radius)
        size, profile_norm = float(weights @ in_support) if has_size else 0.0, np.abs(weighted_profile).sum()
        return sp.csc_matrix(weighted_profile[:, None] / profile_norm), Shape(centre, size, extent, profile_norm)
