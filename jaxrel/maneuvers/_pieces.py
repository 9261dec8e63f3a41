"""The arcs of a low-thrust plan: one firing whose direction turns, written as burns that touch."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._cache import cached_jit
from .._core import is_concrete, safe_norm, safe_unit
from ._plans import Burns, Plan

# Two pieces of one arc touch to within these seconds, and their levels differ by under this share.
_TOUCHING, _SAME_LEVEL = 1e-4, 0.05
# Their unit vectors differ by an amount in this range. The firings of an on/off profile do not.
_SLIGHTEST_TURN, SHARPEST_TURN = 1e-9, 1.4

Indices = Int[Array, " burns"]
Mask = Bool[Array, " burns"]


@cached_jit
def pieces_in_order(plan: Burns) -> tuple[Indices, Mask, Mask]:
    """The slots by time, unused ones last; which are used; and which continue the one before."""
    plan = jax.lax.stop_gradient(plan)
    used = (plan._strengths > 0) & (plan.durations > 0)
    order = jnp.argsort(jnp.where(used, plan.starts, jnp.inf), stable=True)
    plan, used = jax.tree.map(lambda leaf: leaf[order], (plan, used))
    levels, turns = plan._strengths, safe_norm(jnp.diff(safe_unit(plan.accelerations), axis=0))
    continues = used[1:] & (jnp.abs(plan.starts[1:] - plan.end_times[:-1]) <= _TOUCHING)
    continues &= jnp.abs(jnp.diff(levels)) <= _SAME_LEVEL * levels[1:]
    continues &= (turns > _SLIGHTEST_TURN) & (turns < SHARPEST_TURN)
    return order, used, jnp.zeros_like(used).at[1:].set(continues)


def count_pieces(plan: Burns) -> tuple[int, int]:
    """How many burns a concrete plan fires, and how many of them continue an arc."""
    with jax.ensure_compile_time_eval():
        _, used, continues = map(np.asarray, pieces_in_order(plan))
    return int(used.sum()), int(continues.sum())


def has_pieces(plan: Plan | None) -> bool:
    """Whether it is concrete, and has an arc of more than one piece."""
    if not isinstance(plan, Burns) or plan.starts.ndim != 1 or not is_concrete(plan):
        return False
    return bool(count_pieces(plan)[1])


def arc_of_each_slot(plan: Plan) -> Indices:
    """Arcs count in order of time. If none is in pieces, each slot keeps its own number."""
    slots = jnp.arange(len(plan.start_times))
    if not isinstance(plan, Burns):
        return slots
    order, _, continues = pieces_in_order(plan)
    return jnp.where(continues.any(), slots.at[order].set(jnp.cumsum(~continues) - 1), slots)
