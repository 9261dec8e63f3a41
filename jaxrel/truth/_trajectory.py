"""What a flight returns, put together from the spacecraft that flew."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import AbstractOutcome, Field, StatusItem, nan_unless, succeeded
from ..relative._internal import rtn_from_offset
from ._controllers._closed_loop import Observations, continuous_thrust, control_error
from ._engine._batching import freeze_unless, with_stand_ins
from ._engine._flight import Control, Paths
from ._integrators._leg import add_optional

# Any regular orbit will do: it stands in for a failed chief so that no derivative is NaN.
STAND_IN = np.array([1.0, 0.0, 0.0, 0.0, 1.0, 0.0])


class Trajectory(AbstractOutcome):
    """The result of `propagate`. A deputy that failed is NaN at every time.

    Attributes:
        times: (T,) seconds, as they were asked for.
        chief: (T, 6) inertial states, m and m/s.
        deputies: (T, 6), or (N, T, 6) for N deputies.
        rtn: Each deputy in the chief's RTN frame, as `relative.state_to_rtn` gives it.
        status: A `Status` for each deputy; the chief's, if the chief failed. See also `.ok` and
            `.message`.
        control: Under a controller, each deputy's (T, 3) thrust from it, in its own RTN axes, m/s².
        delta_v: Each deputy's (T,) cumulative delta-v from that thrust and from the controller's
            impulses, m/s. A plan's is not included.
        error: Each deputy's (T, 6) position and velocity minus the controller's goal.
        memory: Under your own `AbstractController`, its memory. Each leaf gains the axes (T,) or
            (N, T) in front.
    """

    times: Float[Array, " times"]
    chief: Float[Array, "times 6"]
    deputies: Float[Array, "*deputies times 6"]
    rtn: Float[Array, "*deputies times 6"]
    status: StatusItem
    control: Float[Array, "*deputies times 3"] | None = None
    delta_v: Float[Array, "*deputies times"] | None = None
    error: Float[Array, "*deputies times 6"] | None = None
    memory: Any = None


def _control_history(paths: Paths, times: Array, control: Control) -> tuple:
    """The thrust, delta-v, error and memory, each with leading axes (count, times)."""
    ok, count = succeeded(paths.status), len(paths.deputies)
    targets = paths.chiefs if paths.targets is None else paths.targets
    timed = jnp.broadcast_to(times, paths.deputies.shape[:2]), paths.chiefs, paths.deputies, targets
    own = jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], len(times), axis=1), control.own)
    # Each saved time of each deputy is one lane here.
    lanes = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf.reshape(-1, *leaf.shape[2:]), 0, -1),
        (timed, paths.records, own),
    )
    (t, chief, deputy, target), record, own = with_stand_ins(jnp.repeat(ok, len(times)), lanes)
    seen, controller = (
        Observations(t, chief, deputy, target, record.last_event),
        freeze_unless(ok.any(), control.controller),
    )
    thrust = add_optional(continuous_thrust(controller, own, record, seen), record.thrust)
    thrust, error = jax.tree.map(
        lambda leaf: leaf.T.reshape(count, len(times), -1),
        (add_optional(thrust, 0 * seen.chief[:3]), control_error(controller, own, record, seen)),
    )
    assert paths.records is not None
    return thrust, paths.delta_v, error, controller.unbox()._memory_to_report(paths.records.memory)


@cached_jit(static=["deputy_axes"])
def trajectory_of(
    paths: Paths, times: Field, sense: Any, control: Control | None, deputy_axes: tuple[int, ...]
) -> Trajectory:
    """`paths` were flown to the sorted `sense * times`, with velocities times `sense`."""
    ok, signs = succeeded(paths.status), jnp.where(np.arange(6) < 3, 1.0, sense)[None, None]
    chiefs, deputies, history = paths.chiefs * signs, paths.deputies * signs, ()
    chief_ok = ok.any() if control else chiefs.any()
    chief = jnp.where(chief_ok, chiefs[jnp.argmax(ok) if control else 0], STAND_IN[None])
    offsets = deputies - (chiefs if control else chief[None])
    if control is not None:
        # Each deputy flew with its own copy of the chief, which shares its steps and so its errors.
        deputies, history = chief[None] + offsets, _control_history(paths, jnp.sort(times), control)
    rtn = jax.vmap(jax.vmap(rtn_from_offset), (None, 0))(chief, offsets)

    rows = jnp.argsort(jnp.argsort(sense * times))
    deputies, rtn, *history = jax.tree.map(
        lambda leaf: leaf[:, rows].reshape(*deputy_axes, *leaf.shape[1:]),
        nan_unless(ok, (deputies, rtn, *history)),
    )
    status = jax.tree.map(lambda codes: codes.reshape(deputy_axes), paths.status)
    return Trajectory(
        jnp.asarray(times), nan_unless(chief_ok, chief[rows]), deputies, rtn, status, *history
    )
