"""What plans and feedback have in common, for code that flies either."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..maneuvers._plans import Plan
from ._feedback import Feedback


def as_keyword(plan: Plan | Feedback) -> dict[str, Any]:
    """The argument by which `propagate` and `closest_approach` take it."""
    return {"control" if isinstance(plan, Feedback) else "plan": plan}


def events_of(plan: Plan | Feedback) -> Float[Array, "... events"]:
    """When the acceleration is known to jump."""
    return jnp.asarray(plan.start)[..., None] if isinstance(plan, Feedback) else plan._event_times()


def cut_offs(plan: Plan | Feedback) -> np.ndarray:
    """When each burn of a concrete plan ends. Feedback never does."""
    return np.zeros(0) if isinstance(plan, Feedback) else np.asarray(plan.end_times)
