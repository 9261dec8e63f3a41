"""The arcs of a low-thrust plan: one firing whose direction turns, written as burns that touch."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._cache import cached_jit
from .._core import is_concrete
from ._plans import Burns, Plan

Indices = Int[Array, " burns"]
Mask = Bool[Array, " burns"]


@cached_jit
def pieces_in_order(plan: Burns) -> tuple[Indices, Mask, Mask]:
    """The slots by time, unused ones last; which are used; and which continue the one before."""
    plan = jax.lax.stop_gradient(plan)
    used = (plan._strengths > 0) & (plan.durations > 0)
    order = jnp.argsort(jnp.where(used, plan.starts, jnp.inf), stable=True)
    arcs = order if plan.arcs is None else plan.arcs[order]
    return order, used[order], used[order].at[:1].set(False) & (arcs == jnp.roll(arcs, 1))


def count_pieces(plan: Burns) -> tuple[int, int]:
    """How many burns a concrete plan fires, and how many of them continue an arc."""
    with jax.ensure_compile_time_eval():
        _, used, continues = map(np.asarray, pieces_in_order(plan))
    return int(used.sum()), int(continues.sum())


def has_pieces(plan: Plan | None) -> bool:
    """Whether it is one concrete plan, in arcs, of which some fire."""
    if not isinstance(plan, Burns) or plan.arcs is None or plan.arcs.ndim != 1:
        return False
    return is_concrete(plan) and bool(plan._in_use().any())


def arc_of_each_slot(plan: Plan) -> Indices:
    """Arcs count from zero in order of time. In a plan with none, each slot keeps its number."""
    slots = jnp.arange(len(plan.start_times))
    if not isinstance(plan, Burns) or plan.arcs is None:
        return slots
    order, _, continues = pieces_in_order(plan)
    return slots.at[order].set(jnp.cumsum(~continues) - 1)
