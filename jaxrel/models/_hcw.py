"""The Hill-Clohessy-Wiltshire solution.

Clohessy and Wiltshire, "Terminal guidance system for satellite rendezvous", J. Aerospace Sciences,
1960.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Matrix6, Numbers, Scalar, as_mean_motion, as_numbers, broadcasting


def _stm(n: Scalar, t: Scalar) -> Matrix6:
    angle = n * t
    s, c = jnp.sin(angle), jnp.cos(angle)
    return jnp.array(
        [
            [4 - 3 * c, 0, 0, s / n, 2 * (1 - c) / n, 0],
            [6 * (s - angle), 1, 0, 2 * (c - 1) / n, 4 * s / n - 3 * t, 0],
            [0, 0, c, 0, 0, s / n],
            [3 * n * s, 0, 0, c, 2 * s, 0],
            [6 * n * (c - 1), 0, 0, -2 * s, 4 * c - 3, 0],
            [0, 0, -n * s, 0, 0, c],
        ]
    )


_STM = broadcasting(_stm, "(),()->(6,6)")


def hcw_stm(n: Numbers, t: Numbers) -> Float[Array, "... 6 6"]:
    """The matrix that carries `rtn` forward `t` seconds about a circular Keplerian chief.

    This is the Hill-Clohessy-Wiltshire solution: Eq 2 of Bevilacqua and Lovell, and Eq 48 of Van
    der Ha and Mugellesi. It broadcasts.

    Args:
        n: The chief's mean motion, rad/s.
        t: Seconds, of either sign.

    Returns:
        (..., 6, 6), which acts on position in m and velocity in m/s, in the chief's RTN frame.

    Examples:
        >>> above = jnp.array([10.0, 0, 0, 0, 0, 0])
        >>> round(float((models.hcw_stm(1e-3, 2e3 * jnp.pi) @ above)[1]))
        -377
    """
    return _STM(as_mean_motion(n), as_numbers(t, "t"))
