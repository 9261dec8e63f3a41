"""Lovell's geometric elements: the drifting ellipse of motion about a circular chief.

See Lovell and Tragesser, "Guidance for relative motion of low Earth orbit spacecraft based on
relative orbit elements", AIAA/AAS Astrodynamics Specialist Conference, 2004. The "regular" elements
hold each oscillation as a cosine and a sine part, in place of an amplitude and a phase.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import (
    Numbers,
    Scalar,
    Vector6,
    as_mean_motion,
    as_vectors,
    broadcasting,
    safe_angle,
    safe_norm,
    wrap,
)

# Metres. The phase of a smaller oscillation is rounding error.
NO_PHASE = 1e-10


def regular_from_rtn(rtn: Vector6, n: Scalar) -> Vector6:
    """The ellipse's phasor, its centre and the normal phasor, all linear in the state."""
    x, y, z, (vx, vy, vz) = *rtn[:3], rtn[3:] / n
    return jnp.stack([6 * x + 4 * vy, 2 * vx, 4 * x + 2 * vy, y - 2 * vx, vz, z])


def rtn_from_regular(regular: Vector6, n: Scalar) -> Vector6:
    e_cos, e_sin, x_d, y_d, z_cos, z_sin = regular
    velocity = n * jnp.stack([e_sin / 2, e_cos - 1.5 * x_d, z_cos])
    return jnp.concatenate([jnp.stack([x_d - e_cos / 2, y_d + e_sin, z_sin]), velocity])


def geometric_from_regular(regular: Vector6) -> Vector6:
    beta = safe_angle(regular[0], regular[1], 0.0, NO_PHASE)
    gamma = wrap(safe_angle(regular[4], regular[5], beta, NO_PHASE) - beta)
    return jnp.stack([safe_norm(regular[:2]), *regular[2:4], beta, safe_norm(regular[4:]), gamma])


def regular_from_geometric(geometric: Vector6) -> Vector6:
    a_e, x_d, y_d, beta, z_max, gamma = geometric
    normal = z_max * jnp.cos(gamma + beta), z_max * jnp.sin(gamma + beta)
    return jnp.stack([a_e * jnp.cos(beta), a_e * jnp.sin(beta), x_d, y_d, *normal])


def _elements(rtn: Vector6, n: Scalar, *, regular: bool) -> Vector6:
    elements = regular_from_rtn(rtn, n)
    return elements if regular else geometric_from_regular(elements)


def _rtn(geometric: Vector6, n: Scalar, *, regular: bool) -> Vector6:
    return rtn_from_regular(geometric if regular else regular_from_geometric(geometric), n)


_TO_GEOMETRIC, _TO_RTN = (
    {
        regular: broadcasting(functools.partial(kernel, regular=regular), "(6),()->(6)")
        for regular in (False, True)
    }
    for kernel in (_elements, _rtn)
)


def rtn_to_geometric(rtn: Numbers, n: Numbers, *, regular: bool = False) -> Float[Array, "... 6"]:
    """`[a_e, x_d, y_d, beta, z_max, gamma]` about a circular chief. It broadcasts.

    The deputy is at phase β on an ellipse that reaches a_e along track and a_e / 2 radially from
    its centre (x_d, y_d), and N is z_max sin(γ + β). This is Eq 3 of Bevilacqua and Lovell, with
    lengths in metres and angles in [-π, π].

    The phase of a zero amplitude is given as zero, and neither has a derivative there. With
    `regular=True` the result is linear in `rtn`, and so smooth everywhere:
    `[a_e cos β, a_e sin β, x_d, y_d, z_max cos(γ + β), z_max sin(γ + β)]`.

    Args:
        rtn: (..., 6) in the chief's RTN frame, m and m/s.
        n: The chief's mean motion, rad/s.
        regular: Give the form that is linear in `rtn`, all in metres.

    Examples:
        >>> relative.rtn_to_geometric([-50, 300, 0, 0, 0.1, 0], 1e-3).round().tolist()
        [100.0, 0.0, 300.0, 0.0, 0.0, 0.0]
    """
    return _TO_GEOMETRIC[bool(regular)](as_vectors(rtn, "rtn", 6), as_mean_motion(n))


def geometric_to_rtn(
    geometric: Numbers, n: Numbers, *, regular: bool = False
) -> Float[Array, "... 6"]:
    """The inverse of `rtn_to_geometric` (Eq 4 of Bevilacqua and Lovell). It broadcasts.

    Args:
        geometric: (..., 6) `[a_e, x_d, y_d, beta, z_max, gamma]`, m and rad.
        n: The circular chief's mean motion, rad/s.
        regular: `geometric` is in the regular form of `rtn_to_geometric`.

    Returns:
        (..., 6) in the chief's RTN frame, m and m/s.
    """
    return _TO_RTN[bool(regular)](as_vectors(geometric, "geometric", 6), as_mean_motion(n))
