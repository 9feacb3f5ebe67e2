"""What each device puts on the nodes for a strength of 1, and what each sensor reads of them."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from alfire.discretisation.forms import Forms
from alfire.discretisation.points import integrate, is_broken, vertex_points
from alfire.discretisation.pointwise import Pointwise
from alfire.model import tags
from alfire.model.devices import Device, as_points
from alfire.model.equation import coefficient
from alfire.support import balls
from alfire.support.aliases import Expression, Mesh
from alfire.support.errors import InputError, Mistakes
from alfire.support.locator import Surface
from alfire.support.parallel import Array, bounding_box
from alfire.support.simplices import search_tree

# A patch's centre may lie off its wall by its radius, or by this share of the mesh's extent.
OFF_THE_WALL = 1e-2


@dataclass(frozen=True)
class Shape:
    """`extent` has the least and the greatest of each coordinate."""

    centre: Array
    size: float
    extent: Array


def text_of(point: Array) -> str:
    return "(" + ", ".join(f"{x + 0.0:.6g}" for x in point) + ")"


class Loads:
    """`devices` and `sensors` have a row for each own node of `forms.space`. Points lie on the `straight` mesh."""

    def __init__(self, forms: Forms, straight: Mesh) -> None:
        self.forms, self.problem, self.straight, self.comm = forms, forms.problem, straight, straight.comm
        self.walls: dict[str, Surface] = {}
        mistakes, empty = Mistakes(), sp.csc_matrix((forms.space.dof_dset.size, 0))
        self.sensors, self.readings, self.weights = empty, np.zeros(0), np.zeros(0)
        with mistakes.at("sensors"):
            if self.problem.sensors is not None:
                self._read_sensors(*self.problem.sensors.arrays(straight))
        found: dict[int, tuple[sp.csc_matrix, Shape]] = {}
        pointed = {n: device for n, device in enumerate(self.problem.devices, 1) if device.at is not None}
        with mistakes.at(""):
            found |= self._balls(pointed) if pointed else {}
        for number, device in enumerate(self.problem.devices, 1):
            with mistakes.at(f"device[{number}]"):
                found |= {number: self._integrated(device)} if device.at is None else {}
        mistakes.raise_any()
        self.devices = sp.hstack([empty, *(found[number][0] for number in sorted(found))], "csc")
        self.shapes = [found[number][1] for number in sorted(found)]

    @cached_property
    def pointwise(self) -> Pointwise:
        if is_broken(self.straight):
            raise InputError("points and balls cannot be placed on a periodic mesh")
        return Pointwise(self.straight)

    def _read_sensors(self, points: Array, readings: Array, weights: Array) -> None:
        self.sensors, inside = self.pointwise.values(self.forms.space, points)
        self.readings, self.weights = readings, weights
        if not inside.all():
            raise InputError(f"{(~inside).sum()} lie outside the mesh, the first at {text_of(points[~inside][0])}")

    def _integrated(self, device: Device) -> tuple[sp.csc_matrix, Shape]:
        forms, mesh = self.forms, self.problem.mesh

        def over(integrand: Expression) -> ufl.Form:
            if device.boundary is not None:
                return forms.over_facets(device.boundary, integrand)
            return inside * integrand * forms.dx

        inside, profile = (
            tags.indicator(mesh, device.region),
            coefficient(mesh, 1.0 if device.profile is None else device.profile),
        )
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=2))
        spread, modulus = integrate(over(test[0] + abs(profile) * test[1])).T
        points = vertex_points(self.straight)
        size, whole, *moment = self.comm.allreduce(np.array([spread.sum(), modulus.sum(), *(modulus @ points)]))
        if not 0 < whole < np.inf:
            raise InputError("its profile is 0, NaN or infinite" if size > 0 else "holds no part of the mesh")
        load = integrate(over(profile * forms.test)) / whole
        load[np.abs(load) < 1e-15] = 0
        extent = bounding_box(self.comm, points[spread > 1e-12 * size])
        return sp.csc_matrix(load[:, None]), Shape(np.array(moment) / whole, size, extent)

    def _balls(self, devices: dict[int, Device]) -> dict[int, tuple[sp.csc_matrix, Shape]]:
        """A ball that reaches out of the mesh keeps its whole total within."""
        mistakes, vertices = Mistakes(), vertex_points(self.straight)
        centres = np.concatenate([as_points([device.at], self.straight) for device in devices.values()])
        radii = np.array([device.radius for device in devices.values()], float)
        covered = self.comm.allreduce(search_tree(vertices).query_ball_point(centres, radii, return_length=True))
        extent = np.ptp(bounding_box(self.comm, vertices), axis=1).max()
        rules = [self._rule(*given, extent) for given in zip(devices.values(), centres, covered)]
        values, inside = self.pointwise.values(self.forms.space, np.concatenate([points for points, _ in rules]))
        found, start = {}, 0
        for (number, device), centre, (points, weights) in zip(devices.items(), centres, rules):
            own, start = slice(start, start + len(points)), start + len(points)
            if self.problem.axisymmetric and device.radius:  # a ring
                weights = weights * 2 * np.pi * np.maximum(points[:, 0], 0)
            shares = weights * inside[own] * self._profile(device, points)
            if not inside[own][0] or not weights.any():
                place = "outside the mesh" if device.boundary is None else "off its boundary"
                mistakes.add(
                    f"device[{number}]",
                    f"{repr(device.name) + ' at ' if device.name else ''}{text_of(centre)} lies {place}",
                )
            elif not 0 < np.abs(shares).sum() < np.inf:
                mistakes.add(f"device[{number}]", "its profile is 0, NaN or infinite")
            else:
                dimension = len(centre) - (device.boundary is not None)
                size = balls.measure(device.radius, dimension) * float(weights @ inside[own])
                load = values[:, own] @ sp.csc_matrix(shares[:, None] / np.abs(shares).sum())
                found[number] = load, Shape(centre, size, centre[:, None] + [-device.radius, device.radius])
        mistakes.raise_any()
        return found

    def _rule(self, device: Device, centre: Array, covered: int, extent: float) -> tuple[Array, Array]:
        """The centre comes first, with no weight."""
        if device.boundary is None:
            offsets, weights = balls.rule_for(len(centre), device.radius, covered)
            return np.vstack([centre, centre + offsets]), np.append(0.0, weights)
        if (key := str(device.boundary)) not in self.walls:
            self.walls[key] = self.pointwise.wall(device.boundary)
        foot = self.walls[key].nearest(centre[None])[0]
        offsets, weights = balls.rule_for(len(centre) - 1, device.radius, covered ** (1 - 1 / len(centre)))
        near = np.linalg.norm(foot - centre) <= max(device.radius, OFF_THE_WALL * extent)
        return np.vstack([foot, balls.on_wall(self.walls[key], centre[None], offsets)[0]]), np.append(
            0.0, weights
        ) * near

    def _profile(self, device: Device, points: Array) -> Array | float:
        """At the points, through its interpolant of degree 2."""
        if device.profile is None:
            return 1.0
        space = fd.FunctionSpace(self.problem.mesh, "CG", 2)
        nodal = fd.Function(space).interpolate(coefficient(self.problem.mesh, device.profile)).dat.data_ro
        return self.comm.allreduce(self.pointwise.values(space, points)[0].T @ nodal)
