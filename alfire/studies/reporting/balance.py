"""What each source, device and boundary puts into a body, or takes out of it."""

import numpy as np
import ufl

from alfire.discretisation.assembly import Assembly
from alfire.discretisation.quantities.outflow import Outflow, outflow
from alfire.mesh import tags
from alfire.mesh.integrals import Assembler
from alfire.result.reports import Flow
from alfire.statement.equation import Operator
from alfire.statement.quantities import Probe
from alfire.support.aliases import Tags
from alfire.support.errors import InputError
from alfire.support.parallel import Array, total

NOTHING = 1e-11  # a flow of less than this share of the greatest is rounding


class Balance:
    """The rows of one case's balance. Each is found by itself, so their sum shows how well the equation holds."""

    def __init__(self, assembled: Assembly, names: list[str]) -> None:
        """`names` are the devices'."""
        self.names, self.loads = names, assembled.data.loads
        problem, forms, mesh = assembled.problem, assembled.forms, assembled.problem.mesh
        self.sources, self.losses = (
            Assembler(ufl.Form(form.integrals_by_type("cell"))) for form in (forms.load, forms.operator)
        )
        named = {tag: name for name, tag in tags.names_of(mesh, "facet").items()}
        self.walls = [
            (named.get(tag, f"boundary {tag}"), _outflow(assembled, tag), tags.is_outer(mesh, tag))
            for tag in tags.tags_of(mesh, "facet")
        ]
        self.whole_boundary, self.carried = _outflow(assembled, "all"), None
        if isinstance(problem.operator, Operator) and problem.operator.convection is not None:
            flow = ufl.dot(problem.operator.coefficients(mesh)["convection"], ufl.FacetNormal(mesh))
            self.carried = Assembler(forms.over_facets("all", flow * forms.state * forms.test))

    def flows(self, assembled: Assembly, fields: dict[str, Array]) -> list[Flow]:
        """Return the rows for some `fields`, with the data that the case has in `assembled`."""
        problem, data, comm = assembled.problem, assembled.data, assembled.comm
        assembled.forms.state.dat.data_wo[:] = fields["state"]

        def leaving(measure: Outflow | None) -> float:
            if measure is None:
                return 0.0
            measure = measure if data.loads is self.loads else measure.with_loads_of(data)
            stored = total(comm, measure.shares * fields.get("storage", 0.0))
            return total(comm, measure.values()) + assembled.controls.sums(fields, measure.on_control, 0.0) - stored

        flows = [Flow("source", "source", total(comm, self.sources()))]
        loads = comm.allreduce(np.ravel(data.loads.devices.sum(axis=0))) * fields["strengths"]
        flows += [
            Flow(name, "device", float(load))
            for name, load, device in zip(self.names, loads, problem.devices)
            if device.enters != "dirichlet"
        ]
        if not problem.devices:
            flows.append(Flow("control", "control", total(comm, (data.coupling * ~data.imposed) @ fields["control"])))
        rest = leaving(self.whole_boundary)
        for name, measure, is_outer in self.walls:
            flows.append(Flow(name, "boundary", -leaving(measure)))
            rest += flows[-1].inflow * is_outer
        flows.append(Flow("other boundaries", "boundary", -rest))
        carried = 0.0 if self.carried is None else total(comm, self.carried())
        flows.append(Flow("reaction", "reaction", carried - total(comm, self.losses())))
        most = max(abs(flow.inflow) for flow in flows)
        return [flow for flow in flows if flow.kind == "device" or abs(flow.inflow) > NOTHING * most]


def _outflow(assembled: Assembly, on: Tags) -> Outflow | None:
    """Return the outflow without what the controls put in there. None for inner facets that carry no condition."""
    try:
        return outflow(assembled.forms, assembled.data, Probe(of="outflow", boundary=on), net=False)
    except InputError:
        return None
