"""What a flight returns, put together from the spacecraft that flew."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import AbstractOutcome, StatusItem, first_failure, nan_unless, succeeded
from ..relative._rtn import rtn_from_offset
from ._closed_loop import Record, fly_under
from ._feedback import Feedback
from ._flight import Flown
from ._forces import Forces
from ._log import Limits, Times
from ._pairs import STAND_IN


class Trajectory(AbstractOutcome):
    """What `propagate` returns. A deputy that failed is NaN at every time.

    Attributes:
        times: (T,) seconds, as they were asked for.
        chief: (T, 6) inertial states, m and m/s.
        deputies: (T, 6), or (N, T, 6) for N deputies.
        rtn: Each deputy in the chief's RTN frame, as `relative.state_to_rtn` gives it.
        status: A `Status` for each deputy; the chief's, if the chief failed. See also `.ok` and
            `.message`.
        control: Under feedback, each deputy's (T, 3) thrust in its own RTN axes, m/s².
        delta_v: Under feedback, each one's (T,) integral of the size of that, m/s.
        error: Under feedback, each one's (T, 6) position and velocity less the law's goal.
    """

    times: Float[Array, " times"]
    chief: Float[Array, "times 6"]
    deputies: Float[Array, "*deputies times 6"]
    rtn: Float[Array, "*deputies times 6"]
    status: StatusItem
    control: Float[Array, "*deputies times 3"] | None = None
    delta_v: Float[Array, "*deputies times"] | None = None
    error: Float[Array, "*deputies times 6"] | None = None


@functools.partial(jax.jit, static_argnums=2)
def of_fleet(flown: Flown, times: Times, deputy_axes: tuple[int, ...]) -> Trajectory:
    states, status = flown
    states = states[:, jnp.argsort(jnp.argsort(times))]
    chief_status = jax.tree.map(lambda codes: codes[0], status)
    chief_ok = succeeded(chief_status)
    own = jax.tree.map(lambda codes: codes[1:].reshape(deputy_axes), status)
    status = first_failure(chief_status, own)

    chief = jnp.where(chief_ok, states[0], STAND_IN[None])
    offsets = states[1:] - chief[None]
    rtn = jax.vmap(jax.vmap(rtn_from_offset), (None, 0))(chief, offsets)
    shape = (*deputy_axes, len(times), 6)
    deputies, rtn = nan_unless(succeeded(status), (states[1:].reshape(shape), rtn.reshape(shape)))
    return Trajectory(times, nan_unless(chief_ok, chief), deputies, rtn, status)


@eqx.filter_jit
def under_feedback(
    feedback: Feedback, chief: Array, deputies: Array, times: Times, forces: Forces, limits: Limits
) -> Trajectory:
    def fly_one(deputy: Array, ballistic: Array) -> tuple[Record, StatusItem]:
        own = forces.drag and eqx.tree_at(lambda f: f.drag.deputy_ballistic, forces, ballistic)
        record, status = fly_under(feedback, chief, deputy, jnp.sort(times), own or forces, limits)
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(jnp.argsort(times))], record), status

    each = jnp.broadcast_to(
        forces.drag.deputy_ballistic if forces.drag else 0.0, deputies.shape[:-1]
    )
    record, status = (jax.vmap(fly_one) if deputies.ndim == 2 else fly_one)(deputies, each)
    # Each deputy flew with its own copy of the chief, which shares its steps and so its errors.
    ok, offsets = succeeded(status), record.deputy - record.chief
    leader = record.chief.reshape(-1, len(times), 6)[jnp.argmax(ok.reshape(-1))]
    leaders = jnp.broadcast_to(jnp.where(ok.any(), leader, STAND_IN[None]), offsets.shape)
    rtn = jax.vmap(rtn_from_offset)(leaders.reshape(-1, 6), offsets.reshape(-1, 6))
    numbers = nan_unless(ok, (leaders + offsets, rtn.reshape(offsets.shape), *record[2:]))
    return Trajectory(times, nan_unless(ok.any(), leader), *numbers[:2], status, *numbers[2:])
