"""What each source, device and boundary puts into a body, or takes out of it."""

import numpy as np
import ufl

from alfire.discretisation.assembly import Assembly
from alfire.discretisation.points import integrate
from alfire.discretisation.quantities.outflow import outflow
from alfire.model import tags
from alfire.model.equation import Operator
from alfire.model.quantities import Probe
from alfire.result.reports import Flow
from alfire.support.aliases import Tags
from alfire.support.errors import InputError
from alfire.support.parallel import Array, total

NOTHING = 1e-11  # a flow of less than this share of the greatest is rounding


def balance(assembled: Assembly, fields: dict[str, Array], names: list[str]) -> list[Flow]:
    """`names` are the devices'. Each row is found by itself, so their sum shows how well the equation holds."""
    problem, forms, data, comm = assembled.problem, assembled.forms, assembled.data, assembled.comm
    forms.state.dat.data_wo[:] = fields["state"]

    def inside(form: ufl.Form) -> float:
        return total(comm, integrate(ufl.Form(form.integrals_by_type("cell"))))

    def leaving(on: Tags) -> float:
        """Without what the controls put in there."""
        try:
            measure = outflow(forms, data, Probe(of="outflow", boundary=on), net=False)
        except InputError:  # facets within the mesh that carry no condition
            return 0.0
        return total(comm, measure.values()) + assembled.controls.sums(fields, measure.on_control, 0.0)

    flows = [Flow("source", "source", inside(forms.load))]
    loads = comm.allreduce(np.ravel(data.loads.devices.sum(axis=0))) * fields["strengths"]
    flows += [
        Flow(name, "device", float(load))
        for name, load, d in zip(names, loads, problem.devices)
        if d.enters != "dirichlet"
    ]
    if not problem.devices:
        flows.append(Flow("control", "control", total(comm, (data.coupling * ~data.imposed) @ fields["control"])))
    named, rest = {tag: name for name, tag in tags.names_of(problem.mesh, "facet").items()}, leaving("all")
    for tag in tags.tags_of(problem.mesh, "facet"):
        flows.append(Flow(named.get(tag, f"boundary {tag}"), "boundary", -leaving(tag)))
        rest += flows[-1].inflow * tags.is_outer(problem.mesh, tag)
    flows.append(Flow("other boundaries", "boundary", -rest))
    carried = 0.0
    if isinstance(problem.operator, Operator) and problem.operator.convection is not None:
        flow = ufl.dot(problem.operator.coefficients(problem.mesh)["convection"], ufl.FacetNormal(problem.mesh))
        carried = total(comm, integrate(forms.over_facets("all", flow * forms.state * forms.test)))
    flows.append(Flow("reaction", "reaction", carried - inside(forms.operator)))
    most = max(abs(flow.inflow) for flow in flows)
    return [flow for flow in flows if flow.kind == "device" or abs(flow.inflow) > NOTHING * most]
