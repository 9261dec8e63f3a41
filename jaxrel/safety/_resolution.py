"""Find how many panels a flight needs for its closest approach, and those of flights near it."""

from typing import NamedTuple

from .._core import Numbers, Status
from ..maneuvers._internal import Plan
from ..truth import Feedback, Forces
from ..truth._internal import as_keyword
from ._approach import Approach, allowed_error
from ._cone import Cone
from ._flights import closest_approach
from ._keep_out import KeepOut
from ._panels import panel_count

# Dispersed flights bend more than the nominal one, so it may use this share of the error allowed.
_MARGIN = 0.1
_MOST_DOUBLINGS = 3


class ResolvedApproach(NamedTuple):
    approach: Approach
    panels: int


def resolve_approach(
    chief_state: Numbers,
    deputy_state: Numbers,
    duration: Numbers,
    forces: Forces,
    plan: Plan | Feedback,
    keep_out: KeepOut | None,
    cone: Cone | None = None,
) -> ResolvedApproach:
    """Double the panels until the approach is well resolved. A failure is left in its status.

    The number of panels is a shape, so this cannot be traced.
    """
    flight = chief_state, deputy_state, duration, forces
    panels = panel_count(chief_state, forces.body.mu, duration, None, isinstance(plan, Feedback))
    most = panels * 2**_MOST_DOUBLINGS
    while True:
        found = closest_approach(
            *flight, keep_out=keep_out, cone=cone, panels=panels, throw=False, **as_keyword(plan)
        )
        rough = found.error > _MARGIN * allowed_error(found.distance)
        if panels == most or not (rough or found.status == Status.unresolved):
            return ResolvedApproach(found, panels)
        panels *= 2
