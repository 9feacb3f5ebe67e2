"""One case at one time: a steady assembly, and copies of it with the parts that vary read again."""

from collections.abc import Collection
from copy import copy
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.core.units import Units
from alfire.discretisation.aims import Aim
from alfire.discretisation.assembly import Assembly
from alfire.discretisation.controls import DeviceControls
from alfire.discretisation.quantities.outflow import Outflow
from alfire.discretisation.stages.averages import AT_START, StageData
from alfire.discretisation.streamline import RESOLVED
from alfire.discretisation.upwind import peclet_numbers
from alfire.linalg.sparse import Map, diagonal_rows, entry_rows, from_rows
from alfire.mesh.integrals import assemble, integrate
from alfire.statement.clock import set_time, varies
from alfire.statement.equation import Dirichlet, Operator, coefficient
from alfire.statement.quantities import Limit
from alfire.support.errors import InputError, Mistakes
from alfire.support.parallel import Array, anywhere, largest


class Capacity:
    """Lumped, and in a fast flow tested as the rest of the equation is. `rows` are those of the free vertices."""

    def __init__(self, moment: "Moment") -> None:
        forms, data = moment.forms, moment.data
        capacity = coefficient(data.mesh, moment.problem.capacity)
        self.lumped = integrate(capacity * forms.test * forms.dx)
        mistakes = Mistakes()
        with mistakes.at("capacity"):
            data.refuse(~(np.isfinite(self.lumped) & (self.lumped >= 0)), "is negative, NaN or infinite")
        mistakes.raise_any()
        if forms.streamline is not None and forms.tilts:
            tilted = capacity * fd.TrialFunction(forms.space) * forms.streamline.tilt(forms.test) * forms.dx
            whole = assemble(tilted, mat_type="aij").petscmat
        else:
            whole = from_rows(data.comm, diagonal_rows(data.comm, 0 * self.lumped))
        vector = whole.createVecLeft()
        vector.array_w[:] = self.lumped
        whole.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        self.times, self.transposed = Map(whole.mult, whole), Map(whole.multTranspose, whole)
        self.rows = moment.equation.free_rows(whole.copy())
        self.rows.data[moment.equation.imposed[entry_rows(self.rows)]] = 0


class Moment(Assembly):
    """A case at its `stage`, or at the start. Its equation stays in the user's units.

    Call `enter` before anything evaluates its forms.
    """

    def __init__(self, stage_data: StageData, linear_solver: str, prefix: str) -> None:
        self.stage_data, self.stage, self.time = stage_data, AT_START, 0.0
        self.enter()
        super().__init__(stage_data.problem, linear_solver, prefix)
        fixed = [own for own in self.problem.conditions if isinstance(own, Dirichlet)]
        profiles = [device.profile for device in self.problem.devices]
        self.only_loads_vary = self.forms.linear and not varies([self.forms.operator, fixed, profiles])

    def enter(self) -> None:
        self.stage_data.show(self.stage)

    @cached_property
    def capacity(self) -> Capacity:
        self.enter()
        return Capacity(self)

    @cached_property
    def jacobian(self) -> sp.csr_matrix:
        """Of a linear equation."""
        return self.equation.stencil.rows("K")

    def at_stages(self) -> list["Moment"]:
        """Return this case, which is at the start, at each of its stages."""
        times = self.stage_data.plan.time[: self.stage_data.plan.each]
        problem, readers = self.problem, self.data.readers()
        aims = [
            key
            for key, aim in self.aims.items()
            if varies(aim.stated) or (aim.stated.of == "outflow" and "devices" in readers)
        ]
        if problem.time is None or not (readers or aims or varies([self.forms.operator, problem.capacity])):
            return [self] * len(times)
        found, parts = [], [*readers, *["capacity"] * varies(problem.capacity)]
        for stage, time in enumerate(times):
            other, mistakes = copy(self), Mistakes()
            other.stage, other.time = stage, float(time)
            other.data, other.equation = copy(self.data), copy(self.equation)
            for name, read in readers.items():
                set_time(other.time) if name == "limits" else other.enter()
                read(other.data, mistakes)
            if mistakes.found:
                raise InputError(*(f"{text}, at t = {time:.6g}" for text in mistakes.found))
            other._follow(self, parts, aims)
            found.append(other)
        return found

    def _follow(self, first: "Moment", parts: Collection[str], aims: list[str]) -> None:
        """Bring all else to its data, of which these `parts` differ from those of the `first`."""
        usual = first.capacity  # which is read at its own time
        self.enter()
        self.equation.data = self.data
        if "load" in parts:
            self.equation.load = self.data.load + (first.equation.load - first.data.load)
        if "devices" in parts:
            self.controls = DeviceControls(self.equation)
        self.capacity = Capacity(self) if "capacity" in parts else usual
        self.jacobian = self.equation.jacobian() if "operator" in parts and self.forms.linear else first.jacobian
        if "operator" in parts:
            self._check_flow()
        self.aims = first.aims | {key: self._aim(first.aims[key]) for key in aims}

    def _aim(self, first: Aim) -> Aim:
        aim = Aim(self.controls, first.stated)
        aim.data, aim.places, aim.measure = self.data, first.places, first.measure
        if aim.stated.of == "outflow" and self.controls is not first.controls:  # the devices' loads have changed
            aim.measure = cast(Outflow, first.measure).with_loads_of(self.data)
        set_time(self.time) if isinstance(aim.stated, Limit) else self.enter()
        if aim.key not in self.data.trackings and aim.key not in self.data.limited:
            mistakes = Mistakes()
            with mistakes.at(f"{aim.key}, at t = {self.time:.6g}"):
                aim.check()
            mistakes.raise_any()
        return aim

    def _check_flow(self) -> None:
        operator = self.problem.operator
        varying = isinstance(operator, Operator) and operator.scheme and varies(operator.convection)
        if varying and (
            largest(self.comm, peclet_numbers(self.problem, self.data.typical)) > RESOLVED or self.forms.tilts
        ):
            raise InputError(
                "convection: varies in time, and the cells do not resolve it. The stabilisation is fitted once, so "
                "use a finer mesh, or stabilise = false"
            )

    def initial_state(self) -> Array:
        """At all own vertices. A periodic course has none, and gets a first guess."""
        time, data, equation = self.problem.time, self.data, self.equation
        assert time is not None
        self.enter()
        state, mistakes = data.fixed_state.copy(), Mistakes()
        with mistakes.at("time.initial"):
            if not isinstance(time.initial, str):
                state[data.free] = data.at_vertices(time.initial)[data.free]
                data.refuse(~np.isfinite(state), "is NaN or infinite")
            elif equation.floating is not None:
                raise InputError(f'an insulated body has no one "{time.initial}" state; give the field')
            elif time.starts("periodic"):
                state[data.free] = self.wished() * (not equation.linear)
            else:
                control = self.controls.scaled(Units(), 0.0)
                state[data.free] = self.starting_state(control.load(control.weights * control.rest), self.wished())
                if self.failure:
                    raise InputError("no steady state was found for the data at t = 0")
        mistakes.raise_any()
        return state


def require_alike(moments: list[Moment], names: list[str]) -> None:
    """The cases share the places of their Dirichlet values and of their control."""
    first = moments[0].data
    for moment, name in zip(moments[1:], names[1:]):
        data = moment.data
        differ = (data.fixed != first.fixed) | (data.imposed != first.imposed) | (data.coupling != first.coupling)
        if anywhere(data.comm, differ):
            raise InputError(f"case {name!r}: its Dirichlet conditions and its control must lie where the others' do")
