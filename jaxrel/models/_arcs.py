"""Arcs of constant thrust about a circular chief (Van der Ha and Mugellesi, Sections III to V).

Lengths are in orbit radii and time is the angle ν. In the plane a state is [ξ, η, ξ', η'], and ε is
the acceleration over that of gravity.
"""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Complex, Float

from .._core import (
    Numbers,
    Scalar,
    Vector3,
    Vector6,
    as_numbers,
    as_vectors,
    broadcasting,
    require,
    require_choice,
)
from ..orbits import EARTH, Body
from ..orbits._internal import as_orbit_size, keplerian_rate
from ..relative._internal import curvilinear_from_rtn, rtn_from_curvilinear
from ._on_off import Accelerations, PerBurn, on_off_rtn

Planar = Float[Array, "4"]
Direction = Literal["circumferential", "radial"] | str

_PLANE = np.array([0, 1, 3, 4])
_AXES = {"circumferential": np.array([0.0, 1, 0]), "radial": np.array([1.0, 0, 0])}


def _exact_in_plane(state: Planar, radial: Scalar, along: Scalar, angle: Scalar) -> Planar:
    """Eq 19 and 21. Their printed solutions, Eq 30 and 36, are 0/0 on a coast.

    So this takes the matrix exponential, with a fifth state that carries the constant thrust.
    """
    matrix = jnp.array(
        [
            [0, 0, 1, 0, 0],
            [0, 0, 0, 1, 0],
            [3, -along, 0, 2, radial],
            [0, radial, -2, 0, along],
            [0, 0, 0, 0, 0],
        ]
    )
    return (expm(matrix * angle, max_squarings=20) @ jnp.append(state, 1.0))[:4]


def _first_order_coupling(state: Planar, radial: Scalar, along: Scalar, angle: Scalar) -> Planar:
    """The terms of Eq 45 and 49 (corrected) that the turning of the thrust adds to plain HCW."""
    x, y, vx, vy = state
    swing, drift, offset = 3 * x + 2 * vy, 2 * x + vy, y - 2 * vx

    def position(v: Scalar) -> Float[Array, "2"]:
        sin, cos = jnp.sin(v), jnp.cos(v)
        fall = (24 * x + 14 * vy) * (1 - cos)
        by_along = [
            3 * drift * v - offset * (1 - cos) + swing * v * cos - (9 * x + 5 * vy + vx * v) * sin,
            fall
            + v * (2 * offset - 3 * drift * v - 2 * vx * cos)
            - 2 * (y - 3 * vx + swing * v) * sin,
        ]
        by_radial = [
            fall
            + 2 * (3 * vx - y - swing * v) * sin
            + v * (2 * offset - 3 * drift * v - 2 * vx * cos),
            (4 * y - 14 * vx) * (1 - cos)
            + (54 * x + 32 * vy + 4 * vx * v) * sin
            - v * (4 * swing * cos + 42 * x + 24 * vy + 1.5 * v * (offset - drift * v)),
        ]
        return along * jnp.stack(by_along) + radial * jnp.stack(by_radial)

    return jnp.concatenate(jax.jvp(position, (angle,), (jnp.ones(()),)))


def _arc(state: Vector6, thrust: Vector3, angle: Scalar, model: str) -> Vector6:
    """HCW motion with the thrust along the chief's axes, corrected for the deputy's own."""
    hcw = on_off_rtn(state, jnp.ones(()), angle, jnp.zeros(1), angle[None], thrust[None])
    if model == "exact":
        planar = _exact_in_plane(state[_PLANE], thrust[0], thrust[1], angle)
        return hcw.at[_PLANE].set(jnp.where(angle < 0, jnp.nan, planar))
    if model == "first_order":
        return hcw.at[_PLANE].add(_first_order_coupling(state[_PLANE], thrust[0], thrust[1], angle))
    return hcw


def propagate_arcs(
    rtn: Vector6,
    radius: Scalar,
    accelerations: Accelerations,
    durations: PerBurn,
    body: Body,
    *,
    model: str,
) -> Float[Array, "burns 6"]:
    """`model` is "exact", "first_order", "curvilinear" or "hcw"."""
    n, still, curved = keplerian_rate(radius, body), jnp.zeros(()), model == "curvilinear"
    scale = jnp.repeat(jnp.stack([radius, radius * n]), 3)
    start = curvilinear_from_rtn(rtn, radius, still) if curved else rtn

    def next_arc(state: Vector6, arc: tuple[Vector3, Scalar]) -> tuple[Vector6, Vector6]:
        state = _arc(state, *arc, model)
        ended = state * scale
        return state, (rtn_from_curvilinear(ended, radius, still) if curved else ended)

    arcs = accelerations / (radius * n**2), n * durations
    return jax.lax.scan(next_arc, start / scale, arcs)[1]


def _one_arc(
    rtn: Vector6, radius: Scalar, acceleration: Vector3, t: Scalar, body: Body, *, model: str
) -> Vector6:
    """Motion back in time is the mirror image, along track, of motion forward."""
    sign = jnp.where(t < 0, -1.0, 1.0)
    mirror = jnp.array([1.0, sign, 1.0, sign, 1.0, sign])
    thrust, duration = mirror[:3] * acceleration, sign * t
    return (
        mirror
        * propagate_arcs(mirror * rtn, radius, thrust[None], duration[None], body, model=model)[0]
    )


_MODELS = "exact", "first_order", "curvilinear"
_CHAINS = {
    model: broadcasting(functools.partial(propagate_arcs, model=model), "(6),(),(k,3),(k)->(k,6)")
    for model in _MODELS
}
_ONE_ARC = {
    model: broadcasting(functools.partial(_one_arc, model=model), "(6),(),(3),()->(6)")
    for model in _MODELS
}


def _model_name(first_order: bool, curvilinear: bool) -> str:
    return "curvilinear" if curvilinear else "first_order" if first_order else "exact"


def thrust_arcs(
    rtn: Numbers,
    radius: Numbers,
    accelerations: Numbers,
    durations: Numbers,
    *,
    body: Body = EARTH,
    first_order: bool = False,
    curvilinear: bool = False,
) -> Float[Array, "... arcs 6"]:
    """`rtn` at the end of each of K arcs of `constant_thrust`, flown one after another.

    These are the thrust and coast arcs of Van der Ha and Mugellesi's Section VI B. One arc may mix
    radial thrust (Eq 21) with circumferential (Eq 19). The normal motion is HCW's. It broadcasts.

    Args:
        rtn: (..., 6) the state at the start in the chief's RTN frame, m and m/s.
        radius: The radius of the chief's circular orbit, m.
        accelerations: (..., K, 3) in m/s² along the deputy's own radial, circumferential and
            normal axes, with zeros for a coast.
        durations: (..., K) seconds.
        body: The central body. Its J2 plays no part.
        first_order: As in `constant_thrust`.
        curvilinear: As in `constant_thrust`.

    Returns:
        (..., K, 6), in the frame and units of `rtn`.

    Examples:
        >>> thrusts, durations = [[0, -0.02, 0], [0, 0, 0]], [140, 2600]
        >>> ends = models.thrust_arcs([0] * 6, 6693e3, thrusts, durations)
        >>> ends[:, 0].round().tolist()
        [-21.0, -9699.0]
    """
    accelerations = as_vectors(accelerations, "accelerations", 3)
    durations = as_numbers(durations, "durations")
    require(np.greater_equal, "`durations` must not be negative: arcs run forward.", durations, 0.0)
    if not durations.ndim or accelerations.shape[-2:-1] != durations.shape[-1:]:
        raise ValueError(
            "`accelerations` must have shape (K, 3) and `durations` (K,), but they have shapes "
            f"{accelerations.shape} and {durations.shape}."
        )
    rtn, radius = as_vectors(rtn, "rtn", 6), as_orbit_size(radius, "radius", body)
    return _CHAINS[_model_name(first_order, curvilinear)](
        rtn, radius, accelerations, durations, body
    )


def constant_thrust(
    rtn: Numbers,
    radius: Numbers,
    acceleration: Numbers,
    t: Numbers,
    *,
    direction: Direction,
    body: Body = EARTH,
    first_order: bool = False,
    curvilinear: bool = False,
) -> Float[Array, "... 6"]:
    """`rtn` after `t` seconds of constant thrust along one of the deputy's own axes. It broadcasts.

    This is Van der Ha and Mugellesi's Eq 30 or 36: the exact solution of their Eq 19 or 21, which
    are linear in the separation. It and its derivatives hold for either sign of thrust, and for
    none.

    Args:
        rtn: (..., 6) the state at t = 0 in the chief's RTN frame, m and m/s.
        radius: The radius of the chief's circular orbit, m.
        acceleration: The signed thrust acceleration, m/s².
        t: Seconds. A negative time gives the earlier state, under the same thrust.
        direction: "circumferential" or "radial".
        body: The central body. Its J2 plays no part.
        first_order: Expand to first order in the thrust (Eq 45, 48 and 49).
        curvilinear: Solve in curvilinear coordinates, which removes the error due to along-track
            range. `rtn` and the result stay rectilinear. The solution is then linear in the
            thrust, so `first_order` changes nothing.

    Examples:
        >>> end = models.constant_thrust([0] * 6, 6693e3, 0.0206, 300, direction="radial")
        >>> end[:2].round().tolist()
        [918.0, -212.0]
    """
    require_choice(direction, "direction", *_AXES)
    rtn, radius = as_vectors(rtn, "rtn", 6), as_orbit_size(radius, "radius", body)
    acceleration = jnp.tensordot(as_numbers(acceleration, "acceleration"), _AXES[direction], 0)
    arc = _ONE_ARC[_model_name(first_order, curvilinear)]
    return arc(rtn, radius, acceleration, as_numbers(t, "t"), body)


def _safe_complex_sqrt(value: Array) -> Array:
    """The complex square root, with a zero derivative where it has none."""
    return jnp.where(value == 0, 0j, jnp.sqrt(jnp.where(value == 0, 1.0, value) + 0j))


def _roots(radius: Scalar, acceleration: Scalar, body: Body, *, direction: str) -> Array:
    n = keplerian_rate(radius, body)
    eps = acceleration / (radius * n**2)
    if direction == "circumferential":
        # Unlike Eq 28 and 29, this root of Eq 27 holds for either sign and for zero.
        real = 2 / 3**0.5 * jnp.sinh(jnp.arcsinh(27**0.5 * eps) / 3)
        pair = -real / 2 + 1j * jnp.sqrt(1 + 0.75 * real**2)
        return n * jnp.stack([pair, pair.conj(), real + 0j, 0j])
    fast_squared = (1 - eps + _safe_complex_sqrt((1 - eps) ** 2 - 12 * eps)) / 2
    fast, slow = (
        1j * _safe_complex_sqrt(fast_squared),
        1j * _safe_complex_sqrt(3 * eps / fast_squared),
    )
    return n * jnp.stack([fast, -fast, slow, -slow])


_ROOTS = {
    direction: broadcasting(functools.partial(_roots, direction=direction), "(),()->(4)")
    for direction in _AXES
}


def thrust_roots(
    radius: Numbers, acceleration: Numbers, *, direction: Direction, body: Body = EARTH
) -> Complex[Array, "... 4"]:
    """The characteristic roots of `constant_thrust` in the plane. It broadcasts.

    They solve Van der Ha and Mugellesi's Eq 27 or 34. A root with a positive real part grows: any
    circumferential thrust has one, as has radial thrust that is inward or above
    `radial_thrust_limit`. At zero radial thrust and at that limit two roots meet, and their
    infinite slope is given as zero.

    Args:
        radius: The radius of the chief's circular orbit, m.
        acceleration: The signed thrust acceleration, m/s².
        direction: "circumferential" or "radial".
        body: The central body. Its J2 plays no part.

    Returns:
        (..., 4) complex, in 1/s: the paper's λ times n. The pair near ±i n comes first. For
            circumferential thrust the real root is next, and the last is zero.
    """
    require_choice(direction, "direction", *_AXES)
    radius = as_orbit_size(radius, "radius", body)
    return _ROOTS[direction](radius, as_numbers(acceleration, "acceleration"), body)


def radial_thrust_limit(radius: Numbers, body: Body = EARTH) -> Float[Array, "..."]:
    """The largest outward acceleration for which `constant_thrust` only oscillates, in m/s².

    It is 7 - 4√3 of gravity, where the two frequencies of Van der Ha and Mugellesi's Eq 37 meet.
    It is a limit of that linear model, not of the orbit.

    Args:
        radius: The radius of the chief's circular orbit, m.
        body: The central body.
    """
    radius = as_orbit_size(radius, "radius", body)
    return (7 - 48**0.5) * body.mu / jnp.square(radius)
