"""Computes the balance: the net inflow from each source, device and boundary, and what crosses a contact."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import ufl

from alfire.discretisation.model import Model
from alfire.discretisation.quantities.outflow import OutflowFunctional, outflow
from alfire.discretisation.stages.stage import Stage
from alfire.mesh import tags
from alfire.mesh.integrals import Assembler
from alfire.result.reports import Flow
from alfire.statement.equation import Operator
from alfire.statement.quantities import Probe
from alfire.support.aliases import Tags
from alfire.support.errors import InputError
from alfire.support.parallel import Array, total

NEGLIGIBLE_FLOW = 1e-11  # a flow below this fraction of the largest one is rounding error, and is not listed


def balances(model: Model, fields: dict[str, Array]) -> list[Flow]:
    """Return the flows of each case's balance, with all devices working. In time they are integrated over the span.

    If every flow is linear in the state and in the data's time factors, the flows are evaluated only once, at the
    time averages.
    """
    grid, sums = model.grid, defaultdict[tuple[int, str, str, int], float](float)
    for number, case in enumerate(model.stages.cases):
        if grid.is_failure[number]:
            continue
        case.enter()
        balance, stages = Balance(case), np.flatnonzero(grid.case == number)
        for group in [stages] if case.only_loads_vary and case.averages.separates else stages[:, None]:
            mean, length = defaultdict[str, Any](float), grid.length[group].sum()
            for stage in group:
                for name, values in model.stages.fields_at(fields, stage, storage=True).items():
                    mean[name] += grid.length[stage] / length * values
            case.averages.set_stage_mean(grid.index_in_case[group])
            flows, seen = balance.flows(model.stages[group[0]], mean), Counter[str]()
            flows += [Flow("stored", "stored", -total(model.comm, mean["storage"]))] if grid.in_time else []
            for flow in flows:
                seen[flow.name] += flow.kind == "device"  # two devices may have one name
                sums[number, flow.name, flow.kind, seen[flow.name]] += float(length * flow.inflow)
    return [Flow(name, kind, inflow, grid.case_names[case] or None) for (case, name, kind, _), inflow in sums.items()]


class Balance:
    """Evaluates the flows of one case. Each is computed independently, so their sum shows the equation's residual."""

    def __init__(self, stage: Stage) -> None:
        problem, forms, mesh = stage.problem, stage.forms, stage.problem.mesh
        self.sources, self.losses = (
            Assembler(ufl.Form(form.integrals_by_type("cell"))) for form in (forms.load, forms.operator)
        )
        named = {tag: name for name, tag in tags.names_of(mesh, "facet").items()}
        self.walls = []
        for tag, subtags in tags.disjoint_facets(mesh).items():
            name = named.get(tag, f"boundary {tag}")
            name = name if subtags == tags.subtags_of(mesh, [tag]) else f"the rest of {name}"
            self.walls += [(name, _outflow(stage, subtag), tags.is_exposed(mesh, subtag)) for subtag in subtags]
        self.whole_boundary, self.convected = _outflow(stage, "all"), None
        if isinstance(problem.operator, Operator) and problem.operator.convection is not None:
            flow = ufl.dot(problem.operator.coefficients(mesh)["convection"], ufl.FacetNormal(mesh))
            self.convected = Assembler(forms.over_facets("all", flow * forms.state * forms.test))

    def flows(self, stage: Stage, fields: dict[str, Array]) -> list[Flow]:
        """Return the flows for the given `fields`, with the case's data in `stage`. Collective."""
        problem, data, comm = stage.problem, stage.data, stage.comm
        stage.forms.state.dat.data_wo[:] = fields["state"]

        def net_outflow(measure: OutflowFunctional | None) -> float:
            if measure is None:
                return 0.0
            measure = measure.with_loads_of(data)
            stored = total(comm, measure.shares * fields.get("storage", 0.0))
            return total(comm, measure.values()) + data.control_sum(fields, measure.on_control) - stored

        flows = [Flow("source", "source", total(comm, self.sources()))]
        loads = comm.allreduce(np.ravel(data.loads.devices.sum(axis=0))) * fields["strengths"]
        flows += [
            Flow(name, "device", float(load))
            for name, load, device in zip(problem.device_names, loads, problem.devices)
            if device.enters != "dirichlet"
        ]
        if not problem.devices:
            flows.append(Flow("control", "control", total(comm, (data.coupling * ~data.imposed) @ fields["control"])))
        untagged_outflow = net_outflow(self.whole_boundary)
        for name, measure, is_outer in self.walls:
            flows.append(Flow(name, "boundary", -net_outflow(measure)))
            untagged_outflow += flows[-1].inflow * is_outer
        flows.append(Flow("other boundaries", "boundary", -untagged_outflow))
        convected = 0.0 if self.convected is None else total(comm, self.convected())
        contacts = stage.forms.contacts
        losses = total(comm, self.losses() + contacts.apply(fields["state"]))
        flows.append(Flow("reaction", "reaction", convected - losses))
        for interface, crossing in contacts.crossings(fields["state"]).items():
            for label, inflow in zip(interface.labels, (-crossing, crossing)):
                flows.append(Flow(f"{interface.name}, into {label}", "contact", inflow))
        largest_flow = max(abs(flow.inflow) for flow in flows)
        return [
            flow
            for flow in flows
            if flow.kind in ("device", "contact") or abs(flow.inflow) > NEGLIGIBLE_FLOW * largest_flow
        ]


def _outflow(stage: Stage, on: Tags) -> OutflowFunctional | None:
    """Return the functional for the outflow through tagged facets, without the controls' input there.

    Return None for interior facets that have no boundary condition.
    """
    try:
        return outflow(stage.forms, stage.data, Probe(of="outflow", boundary=on), net=False)
    except InputError:
        return None
