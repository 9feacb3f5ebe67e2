"""Warnings about a problem that can be solved as it is stated, but is probably not the part that the user means."""

from alfire.mesh import tags
from alfire.mesh.record import mesh_record
from alfire.statement.equation import Robin
from alfire.statement.problem import Problem
from alfire.support.wording import WARNING

MAX_CLOSED_SHARE = 0.01  # if more than this fraction of an interface has not opened, that gets a warning


def statement_warnings(problem: Problem) -> list[str]:
    """Return the warnings of the mesh and its interfaces, and one for each Robin condition inside it. Collective."""
    mesh, texts = problem.mesh, list(mesh_record(problem.mesh).warnings)
    texts += [
        f"{each.closed_share:.0%} of the contact {each.name!r} stays joined, since all the vertices of those facets "
        "lie on its edge. Use smaller cells"
        for each in mesh_record(mesh).interfaces
        if each.closed_share > MAX_CLOSED_SHARE
    ]
    covered = mesh_record(mesh).subtags.get(tags.COVERED, ())
    for condition in (condition for condition in problem.conditions if isinstance(condition, Robin)):
        if any(tag in covered or tags.is_inner(mesh, tag) for tag in tags.resolve(mesh, "facet", condition.on) or ()):
            texts.append(
                f"{condition.on!r} has facets inside the part, where a film or a Robin condition acts as a cooling "
                "channel would. It puts no resistance between the two sides; a [[contact]] does that"
            )
    return [WARNING + text for text in texts]
