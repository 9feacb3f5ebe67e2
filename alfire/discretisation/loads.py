"""What each device puts on the nodes for a strength of 1."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from alfire.discretisation.forms import Forms
from alfire.discretisation.space import Space
from alfire.mesh import balls, tags
from alfire.mesh.edges import settled
from alfire.mesh.elements import broken_space
from alfire.mesh.integrals import integrate
from alfire.mesh.locator import Surface
from alfire.mesh.pointwise import LocatedPoints
from alfire.mesh.simplices import search_tree
from alfire.mesh.wall_patches import patches
from alfire.statement.devices import Device, as_points
from alfire.statement.equation import coefficient
from alfire.support.aliases import Expression, Tags
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, bounding_box, largest
from alfire.support.places import place_text

# A patch's centre may lie off its wall by its radius, or by this share of the mesh's extent.
OFF_THE_WALL = 1e-2
# With less than this share of a ball in the mesh, as in a thin plate, too few of its own points are left. It then gets
# a grid, whose points are doubled along each axis until so many lie in the mesh, or there are too many in all.
MOSTLY_OUTSIDE, GRID_POINTS, MOST_GRID_POINTS = 0.3, 3000, 1e6
LARGEST_BALL = 50.0  # over the mesh's extent. A greater radius is in another unit.
NAMED = 3  # of the devices that lie outside, so many are named
NO_PROFILE = "its profile is 0, NaN or infinite"
ROUNDING = 1e-12  # a share of a device's size or of its profile that counts as 0


@dataclass(frozen=True)
class Shape:
    """Where its profile is not 0. `extent` has the least and the greatest of each coordinate."""

    centre: Array
    size: float
    extent: Array


@dataclass(frozen=True)
class Load:
    """A device's column: as the equation tests it, and `without_supg`, without a fast flow's tilt."""

    tested: sp.csc_matrix
    without_supg: sp.csc_matrix
    shape: Shape


Rule = tuple[Array, Array]  # points, and their sizes. A point device has the size 1.


class Loads:
    """`devices`, `without_supg` and `imposing` have a row for each own node of `forms.space.function_space`.

    A device that sets the state's value has its column in `imposing`, and 0 in the others. That value is the sum of
    the columns over the `imposed_weights`.

    Points are looked for in the solver's `space`, which `forms` may enrich.
    """

    def __init__(self, forms: Forms, space: Space) -> None:
        self.forms, self.problem, self.space, self.mesh, self.comm = forms, forms.problem, space, space.mesh, space.comm
        self.walls: dict[str, Surface] = {}
        mistakes, empty = ErrorCollector(), sp.csc_matrix((forms.space.local_size, 0))
        devices = {n: self._snapped(device) for n, device in enumerate(self.problem.devices, 1)}
        found: dict[int, Load] = {}
        pointed = {number: device for number, device in devices.items() if device.at is not None}
        with mistakes.at(""):
            found |= self._pointed(pointed) if pointed else {}
        for number, device in devices.items():
            with mistakes.at(device.key(number)):
                found |= {number: self._integrated(device)} if device.at is None else {}
        mistakes.raise_any()
        loads = [found[number] for number in sorted(found)]
        self.without_supg, self.shapes = (
            sp.hstack([empty, *(x.without_supg for x in loads)], "csc"),
            [x.shape for x in loads],
        )
        self.devices = sp.hstack([empty, *(x.tested for x in loads)], "csc") if forms.has_supg else self.without_supg
        self.imposing, self.imposed_weights = 0 * self.without_supg, np.zeros(empty.shape[0])
        if (imposes := np.array([device.enters == "dirichlet" for device in devices.values()])).any():
            self._impose(devices, imposes)

    def _snapped(self, device: Device) -> Device:
        if device.snap is None:
            return device
        foot = self._wall(device.snap).nearest(as_points([device.at], self.mesh))[0][0]
        return replace(device, at=foot.tolist(), boundary=device.snap, snap=None)

    def _wall(self, on: Tags) -> Surface:
        if str(on) not in self.walls:
            self.walls[str(on)] = self.space.pointwise.wall(on)
        return self.walls[str(on)]

    def _impose(self, devices: dict[int, Device], imposes: Array) -> None:
        """Where two of them meet, a vertex takes their mean."""
        forms, columns = self.forms, []
        for device, load, own in zip(devices.values(), self.without_supg.T, imposes):
            weights = np.zeros(len(self.imposed_weights))
            if own and forms.space is self.space:
                assert device.boundary is not None
                weights = integrate(forms.over_facets(device.boundary, fd.Constant(1.0) * forms.test))
                reached = load.toarray()[0] if device.at is not None else weights
                weights *= np.abs(reached) > ROUNDING * largest(self.comm, np.abs(reached))
            self.imposed_weights += weights
            if own and device.profile is not None:
                profile = settled(forms.problem.mesh, coefficient(forms.problem.mesh, device.profile))
                weights = np.where(
                    weights, weights * fd.Function(forms.space.function_space).interpolate(profile).dat.data_ro, 0.0
                )
            columns.append(sp.csc_matrix(weights[:, None]))
        self.imposing, others = sp.hstack(columns, "csc"), sp.diags(1.0 * ~imposes)
        self.devices, self.without_supg = (
            sp.csc_matrix(matrix @ others) for matrix in (self.devices, self.without_supg)
        )

    def _integrated(self, device: Device) -> Load:
        forms, mesh = self.forms, self.problem.mesh

        def over(integrand: Expression) -> ufl.Form:
            if device.boundary is not None:
                return forms.over_facets(device.boundary, integrand)
            return inside * integrand * forms.dx

        def column(form: ufl.Form) -> sp.csc_matrix:
            load = integrate(form) / whole
            return sp.csc_matrix(np.where(np.abs(load) < 1e-15, 0.0, load)[:, None])

        inside = tags.indicator(mesh, device.region)
        profile = coefficient(mesh, 1.0 if device.profile is None else device.profile)
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=3))
        acting = ufl.conditional(ufl.gt(abs(profile), 0), test[1], 0 * test[1])
        shape, support, modulus = integrate(over(test[0] + acting + abs(profile) * test[2])).T
        points = self.space.points
        sums = np.array([shape.sum(), support.sum(), modulus.sum(), *(modulus @ points)])
        held, size, whole, *moment = self.comm.allreduce(sums)
        if not 0 < whole < np.inf:
            raise InputError(NO_PROFILE if held > 0 else "holds no part of the mesh")
        form = over(profile * (forms.supg_test if device.boundary is None else forms.test))
        tested = without_supg = column(form)
        if forms.has_supg:
            with forms.without_supg():
                without_supg = column(form)
        extent = bounding_box(self.comm, points[support > ROUNDING * size])
        return Load(tested, without_supg, Shape(np.array(moment) / whole, size, extent))

    def _pointed(self, devices: dict[int, Device]) -> dict[int, Load]:
        """Points, balls and patches. A ball that reaches out of the mesh keeps its whole total within."""
        centres = {number: as_points([device.at], self.mesh)[0] for number, device in devices.items()}
        inner = {number: device for number, device in devices.items() if device.boundary is None}
        patch_rules = self._patch_rules({n: device for n, device in devices.items() if n not in inner}, centres)
        inside = self.space.pointwise.find(np.reshape([centres[n] for n in inner], (-1, len(self.space.box)))).inside
        self._refuse_misplaced(devices, centres, {*np.array(list(inner), int)[inside], *patch_rules})
        mistakes, found = ErrorCollector(), {}
        for rules, on_wall in [(self._ball_rules(inner, centres), False), (patch_rules, True)]:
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
            for (number, (points, sizes)), profile in zip(rules.items(), profiles):
                own, start = slice(start, start + len(points)), start + len(points)
                with mistakes.at(devices[number].key(number)):
                    rule = (points, sizes * located.inside[own])
                    shares, shape = self._shares(devices[number], centres[number], rule, profile[own])
                    found[number] = Load(tested[:, own] @ shares, values[:, own] @ shares, shape)
        mistakes.raise_any()
        return found

    def _refuse_misplaced(self, devices: dict[int, Device], centres: dict[int, Array], placed: set[int]) -> None:
        mistakes, outside = ErrorCollector(), [number for number in devices if number not in placed]
        for number in outside[:NAMED]:
            device, where = devices[number], place_text(centres[number], self.space.extent)
            place = "outside the mesh" if device.boundary is None else "off its boundary"
            mistakes.add(device.key(number), f"{repr(device.name) + ' at ' if device.name else ''}{where} lies {place}")
        if len(outside) > NAMED:
            span = " to ".join(place_text(corner, self.space.extent) for corner in self.space.box.T)
            advice = f"The mesh reaches from {span}; if a table's unit of length differs, set its `scale`"
            mistakes.add("device", f"so do {len(outside) - NAMED} more. {advice}")
        for number in [n for n, device in devices.items() if device.radius > LARGEST_BALL * self.space.extent][:NAMED]:
            sizes = (
                f"{devices[number].radius:g} is far larger than the whole mesh, which is {self.space.extent:.4g} across"
            )
            mistakes.add(devices[number].key(number), f"its radius of {sizes}; is it in another unit?")
        mistakes.raise_any()

    def _patch_rules(self, devices: dict[int, Device], centres: dict[int, Array]) -> dict[int, Rule]:
        """Of those that lie on their wall."""
        rules = {}
        for number, device in devices.items():
            assert device.boundary is not None
            wall, centre = self._wall(device.boundary), centres[number][None]
            if np.linalg.norm(wall.nearest(centre)[0] - centre) <= max(device.radius, OFF_THE_WALL * self.space.extent):
                patch = patches(wall, centre, device.radius)
                rules[number] = patch.points(wall), patch.weights
        return rules

    def _ball_rules(self, devices: dict[int, Device], centres: dict[int, Array]) -> dict[int, Rule]:
        if not devices:
            return {}
        middles, radii = np.array([centres[n] for n in devices]), np.array([d.radius for d in devices.values()], float)
        vertices, d = self.space.points, len(self.space.box)
        covered = self.comm.allreduce(search_tree(vertices).query_ball_point(middles, radii, return_length=True))
        rules = [balls.rule_for(d, radius, count) for radius, count in zip(radii, covered)]
        rules = [(middle + offsets, shares) for middle, (offsets, shares) in zip(middles, rules)]
        inside = self.space.pointwise.find(np.concatenate([points for points, _ in rules])).inside
        found = {}
        for number, radius, rule, own in zip(
            devices, radii, rules, np.split(inside, np.cumsum([len(s) for _, s in rules]))
        ):
            points, shares = self._grid_rule(centres[number], radius) if rule[1] @ own < MOSTLY_OUTSIDE else rule
            found[number] = points, shares * (balls.measure(radius, d) or 1.0)
        return found

    def _grid_rule(self, centre: Array, radius: float) -> Rule:
        cuts = int(np.ceil(2 * GRID_POINTS ** (1 / len(centre))))
        while True:
            points, shares = balls.grid_rule(centre, radius, self.space.box, cuts)
            inside, cuts = self.space.pointwise.find(points).inside, 2 * cuts
            if inside.sum() >= GRID_POINTS or cuts ** len(centre) > MOST_GRID_POINTS:
                return points[inside], shares[inside]

    def _profiles(self, devices: list[Device], found: LocatedPoints) -> list[Array]:
        """Each one's at all the points, through its interpolant of degree 2 in each cell."""
        known = {id(None): np.ones(len(found.inside))}
        for profile in (device.profile for device in devices if id(device.profile) not in known):
            space = broken_space(self.problem.mesh, 2)
            nodal = fd.Function(space).interpolate(coefficient(self.problem.mesh, profile)).dat.data_ro
            known[id(profile)] = self.comm.allreduce(self.space.pointwise.values(space, found).T @ nodal)
        return [known[id(device.profile)] for device in devices]

    def _shares(self, device: Device, centre: Array, rule: Rule, profile: Array) -> tuple[sp.csc_matrix, Shape]:
        """Each point's share of the strength."""
        points, sizes = rule
        extended = device.radius or (len(centre), device.boundary is None) == (1, False)
        if self.problem.axisymmetric and device.radius:  # a ring
            sizes = sizes * 2 * np.pi * np.maximum(points[:, 0], 0)
        shares = sizes * profile
        if not 0 < np.abs(shares).sum() < np.inf:
            raise InputError(NO_PROFILE if sizes.any() else "its ball holds too little of the mesh; give a `region`")
        acting = np.abs(profile) > ROUNDING * np.abs(profile).max()
        extent = np.column_stack([points[acting].min(axis=0), points[acting].max(axis=0)])
        if device.boundary is None and acting.all():
            extent = centre[:, None] + [-device.radius, device.radius]
        shape = Shape(centre, float(sizes @ acting) if extended else 0.0, extent)
        return sp.csc_matrix(shares[:, None] / np.abs(shares).sum()), shape
