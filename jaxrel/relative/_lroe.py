"""Bennett and Schaub's linearized relative orbit elements: the constants of HCW motion."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import (
    Numbers,
    Scalar,
    Vector6,
    as_mean_motion,
    as_numbers,
    as_vectors,
    broadcasting,
    safe_angle,
    safe_norm,
)
from ..orbits import EARTH, Body, mean_motion
from ..orbits._internal import as_elements
from ._geometric import (
    NO_PHASE,
    geometric_to_rtn,
    regular_from_rtn,
    rtn_from_regular,
    rtn_to_geometric,
)
from ._linear import roe_to_rtn, rtn_to_roe

Elements = Float[Array, "... 6"]


def _shift_epoch(lroe: Vector6, n: Scalar, shift: Scalar) -> Vector6:
    a1, a2, x_off, y_off, b1, b2 = lroe
    sin, cos = jnp.sin(n * shift), jnp.cos(n * shift)
    in_plane = a1 * cos - a2 * sin, a1 * sin + a2 * cos, x_off, y_off - 1.5 * n * shift * x_off
    return jnp.stack([*in_plane, b1 * cos - b2 * sin, b1 * sin + b2 * cos])


def lroe_from_rtn(rtn: Vector6, n: Scalar, t: Scalar) -> Vector6:
    e_cos, e_sin, x_d, y_d, z_cos, z_sin = regular_from_rtn(rtn, n)
    return _shift_epoch(jnp.stack([-e_cos / 2, -e_sin / 2, x_d, y_d, z_sin, -z_cos]), n, -t)


def rtn_from_lroe(lroe: Vector6, n: Scalar, t: Scalar) -> Vector6:
    a1, a2, x_d, y_d, b1, b2 = _shift_epoch(lroe, n, t)
    return rtn_from_regular(jnp.stack([-2 * a1, -2 * a2, x_d, y_d, -b2, b1]), n)


def _classic_from_lroe(lroe: Vector6) -> Vector6:
    alpha, beta = (safe_angle(lroe[k], lroe[k + 1], 0.0, NO_PHASE) for k in (0, 4))
    return jnp.stack([safe_norm(lroe[:2]), alpha, lroe[2], lroe[3], safe_norm(lroe[4:]), beta])


def lroe_from_classic(classic: Vector6) -> Vector6:
    a0, alpha, x_off, y_off, b0, beta = classic
    normal = b0 * jnp.cos(beta), b0 * jnp.sin(beta)
    return jnp.stack([a0 * jnp.cos(alpha), a0 * jnp.sin(alpha), x_off, y_off, *normal])


_TO_LROE, _TO_RTN, _SHIFT_EPOCH = (
    broadcasting(kernel, "(6),(),()->(6)")
    for kernel in (lroe_from_rtn, rtn_from_lroe, _shift_epoch)
)
_TO_CLASSIC = broadcasting(_classic_from_lroe, "(6)->(6)")
_FROM_CLASSIC = broadcasting(lroe_from_classic, "(6)->(6)")


def rtn_to_lroe(rtn: Numbers, n: Numbers, t: Numbers, *, classic: bool = False) -> Elements:
    """The constants of the HCW motion through a relative state (Bennett and Schaub, Eq 12).

    Args:
        rtn: (..., 6) m and m/s, in the chief's rotating frame.
        n: The circular chief's mean motion, rad/s.
        t: Seconds since the elements' epoch.
        classic: Return the classic set (Eq 5). See `lroe_to_classic`.

    Returns:
        `[A1, A2, x_off, y_off, B1, B2]`, in metres.

    Examples:
        >>> relative.rtn_to_lroe([20, 30, 0, 0, -0.04, 0], 1e-3, 0)[::3].round().tolist()
        [20.0, 30.0]
    """
    lroe = _TO_LROE(as_vectors(rtn, "rtn", 6), as_mean_motion(n), as_numbers(t, "t"))
    return _TO_CLASSIC(lroe) if classic else lroe


def lroe_to_rtn(lroe: Numbers, n: Numbers, t: Numbers, *, classic: bool = False) -> Elements:
    """The relative state that these constants give (Bennett and Schaub, Eq 9 and 10).

    Args:
        lroe: (..., 6) `[A1, A2, x_off, y_off, B1, B2]`, m.
        n: The circular chief's mean motion, rad/s.
        t: Seconds since the elements' epoch.
        classic: `lroe` is the classic set (Eq 2 and 3). See `lroe_to_classic`.

    Returns:
        `rtn`, in m and m/s.
    """
    lroe = classic_to_lroe(lroe) if classic else as_vectors(lroe, "lroe", 6)
    return _TO_RTN(lroe, as_mean_motion(n), as_numbers(t, "t"))


def lroe_to_classic(lroe: Numbers) -> Elements:
    """The two oscillations as amplitude and phase: Bennett and Schaub's Eq 7 and 8, inverted.

    The phase of a zero amplitude is given as zero, and neither has a derivative there.
    Differentiate the nonsingular set instead.

    Args:
        lroe: (..., 6) `[A1, A2, x_off, y_off, B1, B2]`, m.

    Returns:
        `[A0, alpha, x_off, y_off, B0, beta]`, in metres and radians.
    """
    return _TO_CLASSIC(as_vectors(lroe, "lroe", 6))


def classic_to_lroe(classic: Numbers) -> Elements:
    """`lroe` in metres, from the classic set (Bennett and Schaub, Eq 7 and 8).

    Args:
        classic: (..., 6) `[A0, alpha, x_off, y_off, B0, beta]`, in metres and radians.
    """
    return _FROM_CLASSIC(as_vectors(classic, "classic", 6))


def shift_lroe_epoch(lroe: Numbers, n: Numbers, shift: Numbers) -> Elements:
    """The `lroe` of the same motion for a later epoch, in metres.

    Both oscillations turn by n `shift`, and y_off takes up the drift of that time.

    Args:
        lroe: (..., 6) `[A1, A2, x_off, y_off, B1, B2]`, m.
        n: The circular chief's mean motion, rad/s.
        shift: The new epoch minus the old, s.
    """
    return _SHIFT_EPOCH(as_vectors(lroe, "lroe", 6), as_mean_motion(n), as_numbers(shift, "shift"))


def lroe_to_geometric(lroe: Numbers, n: Numbers, t: Numbers) -> Elements:
    """The geometric elements at one time, in metres and radians. See `rtn_to_geometric`.

    Args:
        lroe: (..., 6) `[A1, A2, x_off, y_off, B1, B2]`, m.
        n: The circular chief's mean motion, rad/s.
        t: Seconds since the elements' epoch.
    """
    return rtn_to_geometric(lroe_to_rtn(lroe, n, t), n)


def geometric_to_lroe(geometric: Numbers, n: Numbers, t: Numbers) -> Elements:
    """The inverse of `lroe_to_geometric`, in metres.

    Args:
        geometric: (..., 6) `[a_e, x_d, y_d, beta, z_max, gamma]` at `t`, in metres and radians.
        n: The circular chief's mean motion, rad/s.
        t: Seconds since the epoch that the result is to have.
    """
    return rtn_to_lroe(geometric_to_rtn(geometric, n), n, t)


def _chief_mean_motion(chief: Numbers, body: Body) -> Array:
    return mean_motion(as_elements(chief, "chief", body)[..., 0], body)


def lroe_to_roe(chief: Numbers, lroe: Numbers, body: Body = EARTH) -> Elements:
    """`roe` at the epoch, in metres, to first order in the separation. See `rtn_to_roe`.

    Args:
        chief: (..., 6) the chief's classical elements at the epoch, m and rad.
        lroe: (..., 6) `[A1, A2, x_off, y_off, B1, B2]`, m.
        body: The central body.
    """
    return rtn_to_roe(chief, lroe_to_rtn(lroe, _chief_mean_motion(chief, body), 0.0), body)


def roe_to_lroe(chief: Numbers, roe: Numbers, body: Body = EARTH) -> Elements:
    """The inverse of `lroe_to_roe`, in metres.

    Args:
        chief: (..., 6) the chief's classical elements at the epoch, m and rad.
        roe: (..., 6) the relative orbit elements at the epoch, m.
        body: The central body.
    """
    return rtn_to_lroe(roe_to_rtn(chief, roe, body), _chief_mean_motion(chief, body), 0.0)
