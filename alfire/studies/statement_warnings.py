"""Warnings about a problem that can be solved as it is stated, but is probably not the part that the user means."""

from alfire.mesh import tags
from alfire.mesh.record import mesh_record
from alfire.statement.equation import Robin
from alfire.statement.problem import Problem
from alfire.studies.estimates import WARNING


def statement_warnings(problem: Problem) -> list[str]:
    """Return the warnings of the mesh, and one for each Robin condition on facets inside it. Collective."""
    texts = list(mesh_record(problem.mesh).warnings)
    for condition in (condition for condition in problem.conditions if isinstance(condition, Robin)):
        if any(tags.is_inner(problem.mesh, tag) for tag in tags.resolve(problem.mesh, "facet", condition.on) or ()):
            texts.append(
                f"{condition.on!r} has facets inside the part, where a film or a Robin condition draws from both sides "
                "as a cooling channel would. It puts no resistance between them; a [[contact]] does that"
            )
    return [WARNING + text for text in texts]
