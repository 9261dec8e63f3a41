"""Motion about a circular chief under on/off thrust (Bevilacqua and Lovell, Eq 5 to 8)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Numbers,
    Scalar,
    Vector6,
    as_mean_motion,
    as_numbers,
    as_vectors,
    broadcasting,
    require,
    require_type,
)
from ..maneuvers import Burns
from ..relative._internal import (
    geometric_from_regular,
    regular_from_geometric,
    regular_from_rtn,
    rtn_from_regular,
)

PerBurn = Float[Array, " burns"]
Accelerations = Float[Array, "burns 3"]


def _propagate_regular(
    regular: Vector6,
    n: Scalar,
    t: Scalar,
    starts: PerBurn,
    durations: PerBurn,
    accelerations: Array,
) -> Vector6:
    """As sums of phasors, which unlike the paper's amplitudes are smooth at zero thrust."""
    elapsed = t - starts
    burned = jnp.where(elapsed >= durations, durations, jnp.where(elapsed > 0, elapsed, 0.0))
    since_middle = elapsed - burned / 2
    phasors = 2 / n**2 * jnp.sin(n * burned / 2) * jnp.exp(1j * n * since_middle)
    radial, along, normal = accelerations.T
    turn = jnp.exp(1j * n * t)

    ellipse = (regular[0] + 1j * regular[1]) * turn + jnp.sum((4 * along + 2j * radial) * phasors)
    across = (regular[4] + 1j * regular[5]) * turn + jnp.sum(normal * phasors)
    x_d = regular[2] + 2 / n * jnp.sum(along * burned)
    along_track_loss = jnp.sum((2 / n * radial + 3 * along * since_middle) * burned)
    y_d = regular[3] - 1.5 * n * regular[2] * t - along_track_loss
    later = jnp.stack([ellipse.real, ellipse.imag, x_d, y_d, across.real, across.imag])
    return jnp.where(jnp.any((starts < 0) | (durations < 0)), jnp.nan, later)


def on_off_rtn(
    rtn: Vector6,
    n: Scalar,
    t: Scalar,
    starts: PerBurn,
    durations: PerBurn,
    accelerations: Accelerations,
) -> Vector6:
    return rtn_from_regular(
        _propagate_regular(regular_from_rtn(rtn, n), n, t, starts, durations, accelerations), n
    )


def _geometric(
    geometric: Vector6,
    n: Scalar,
    t: Scalar,
    starts: PerBurn,
    durations: PerBurn,
    accelerations: Array,
) -> Vector6:
    regular = regular_from_geometric(geometric)
    return geometric_from_regular(
        _propagate_regular(regular, n, t, starts, durations, accelerations)
    )


_SIGNATURE = "(6),(),(),(k),(k),(k,3)->(6)"
_RTN, _GEOMETRIC = broadcasting(on_off_rtn, _SIGNATURE), broadcasting(_geometric, _SIGNATURE)


def _firing_arrays(burns: Burns) -> tuple[Field, Field, Field]:
    require_type(burns, "burns", Burns)
    message = "`burns` has one that starts before t = 0. Count time from the initial state."
    require(np.greater_equal, message, burns.starts, 0.0)
    return burns.starts, burns.durations, burns.accelerations


def on_off_response(rtn: Numbers, n: Numbers, burns: Burns, t: Numbers) -> Float[Array, "... 6"]:
    """`rtn` after `t` seconds of HCW motion under any `Burns`, in closed form.

    This is Eq 7 and 8 of Bevilacqua and Lovell. Derivatives are right at zero thrust, and from
    above at zero duration. It broadcasts, over the leading axes of `burns` too.

    Args:
        rtn: (..., 6) the state at t = 0 in the chief's RTN frame, m and m/s.
        n: The circular chief's mean motion, rad/s.
        burns: Taken to be along the chief's axes. Firings may overlap, and the part of one after
            `t` does nothing.
        t: Seconds.

    Examples:
        >>> push = maneuvers.Burns([500], [900], [[0, 1e-4, 0]])
        >>> models.on_off_response([0] * 6, 1.13e-3, push, 4000)[:2].round().tolist()
        [305.0, -915.0]
    """
    return _RTN(
        as_vectors(rtn, "rtn", 6), as_mean_motion(n), as_numbers(t, "t"), *_firing_arrays(burns)
    )


def propagate_geometric(
    geometric: Numbers, n: Numbers, t: Numbers, *, burns: Burns | None = None
) -> Float[Array, "... 6"]:
    """Geometric elements after `t` seconds of HCW motion, free or under `burns`. It broadcasts.

    This is Eq 5 and 8 of Bevilacqua and Lovell. Amplitudes and angles have no derivative where an
    amplitude is zero. There, differentiate `on_off_response` and
    `relative.rtn_to_geometric(..., regular=True)`.

    Args:
        geometric: (..., 6) `[a_e, x_d, y_d, beta, z_max, gamma]` at t = 0, m and rad.
        n: The circular chief's mean motion, rad/s.
        t: Seconds.
        burns: As in `on_off_response`.

    Examples:
        >>> models.propagate_geometric([100, 10, 0, 0, 0, 0], 1e-3, 2000)[:4].round().tolist()
        [100.0, 10.0, -30.0, 2.0]
    """
    firings = _firing_arrays(Burns([], [], []) if burns is None else burns)
    geometric = as_vectors(geometric, "geometric", 6)
    return _GEOMETRIC(geometric, as_mean_motion(n), as_numbers(t, "t"), *firings)
