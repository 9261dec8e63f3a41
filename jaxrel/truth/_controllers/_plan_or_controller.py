"""What plans and controllers have in common, for code that flies either."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...maneuvers._internal import Plan
from ._controller import AbstractController


def as_keyword(plan: Plan | AbstractController) -> dict[str, Any]:
    """The argument by which `propagate` and `closest_approach` take it."""
    return {"control" if isinstance(plan, AbstractController) else "plan": plan}


def events_of(plan: Plan | AbstractController) -> Float[Array, "... events"]:
    """When the acceleration is known to jump."""
    return jnp.asarray(plan._event_times())


def cut_offs(plan: Plan | AbstractController) -> np.ndarray:
    """When each burn of a concrete plan ends. A controller's thrust never does."""
    return np.zeros(0) if isinstance(plan, AbstractController) else np.asarray(plan.end_times)
