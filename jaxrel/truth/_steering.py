"""What plans and feedback have in common, for code that flies either."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..maneuvers._plans import Plan, event_times, start_times
from ._feedback import Feedback


def as_keyword(plan: Plan | Feedback) -> dict[str, Any]:
    """The argument by which `propagate` and `closest_approach` take it."""
    return {"control" if isinstance(plan, Feedback) else "plan": plan}


def events_of(plan: Plan | Feedback) -> Float[Array, "... events"]:
    """When the acceleration is known to jump."""
    return jnp.asarray(plan.start)[..., None] if isinstance(plan, Feedback) else event_times(plan)


def cut_offs(plan: Plan | Feedback) -> np.ndarray:
    """When each burn of a concrete plan ends. Feedback never does."""
    if isinstance(plan, Feedback):
        return np.zeros(0)
    events = np.asarray(event_times(plan))
    return events[len(events) - len(start_times(plan)) :]
