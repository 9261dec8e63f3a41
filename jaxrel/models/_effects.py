"""The most that one burn can do to each element (Chernick and D'Amico, Table 1, corrected)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Numbers, Scalar, Vector6, as_numbers, broadcasting, require, require_type
from ..orbits import EARTH, Body
from ..orbits._internal import as_elements, keplerian_rate

# A radial burn moves δλ_e most somewhere on this quarter of the orbit.
_QUARTER = np.linspace(np.pi / 2, np.pi, 1025)


def largest_effects(e: Scalar) -> Float[Array, "4"]:
    """n times the largest immediate change of δa, δλ_e, ‖δẽ‖ and ‖δi‖ by a burn of 1 m/s."""
    speed_at_perigee = jnp.sqrt((1 + e) / (1 - e))
    on_e = (1 + jnp.sqrt(9 - 8 * e**2)) / 2
    return jnp.stack([2 * speed_at_perigee, 2 * (1 + e), on_e, speed_at_perigee])


def _best_effects(chief: Vector6, duration: Scalar, body: Body) -> Float[Array, "4 3"]:
    a, e = chief[:2]
    n, eta = keplerian_rate(a, body), jnp.sqrt(1 - e**2)
    on_a, _, _, on_i = largest_effects(e)
    radial_on_a, drift = 2 * e / eta, 1.5 * n * duration
    radial = drift * radial_on_a * np.sin(_QUARTER) + 2 * eta**2 / (1 + e * np.cos(_QUARTER))
    rows = [
        [radial_on_a, on_a, 0],
        [jnp.max(radial), drift * on_a, 0],
        [eta, jnp.sqrt(4 - 3 * e**2), 0],
        [0, 0, on_i],
    ]
    return jnp.array(rows) / n


_BEST = broadcasting(_best_effects, "(6),()->(4,3)")


def best_burn_effects(
    chief: Numbers, duration: Numbers, body: Body = EARTH
) -> Float[Array, "... 4 3"]:
    """The largest Keplerian change of each element, from a burn at the best point of the orbit.

    This is Table 1 of Chernick and D'Amico, whose 2η for δẽ is the least effect of an along-track
    burn (Eq 20) and not the largest.

    Args:
        chief: The chief's classical elements, m and rad.
        duration: How long δλ_e drifts after the burn, s.
        body: The central body. Only its `mu` enters the result.

    Returns:
        Metres per m/s, in rows δa, δλ_e, ‖δẽ‖ and ‖δi‖, and columns R, T and N.
    """
    require_type(body, "body", Body)
    duration = as_numbers(duration, "duration")
    require(np.greater_equal, "`duration` must not be negative.", duration, 0.0)
    return _BEST(as_elements(chief, "chief", body), duration, body)
