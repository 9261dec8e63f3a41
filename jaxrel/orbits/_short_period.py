"""Mean and osculating orbits: the first-order short-period terms of J2.

The terms are those of Brouwer, "Solution of the problem of artificial satellite theory without
drag", Astronomical Journal, 1959, and follow from his generating function. Here they are added to
equinoctial elements measured in the mean orbit's own axes, so no plane and no direction of perigee
is special: the map is smooth at e = 0, at i = 0 and 180°, and at the critical inclination.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    Flag,
    Numbers,
    Scalar,
    Vector6,
    broadcasting,
    require_finite_rows,
    require_type,
    safe_norm,
    solve_without_pivoting,
)
from ._body import EARTH, Body
from ._classical import elements_from_nodal, nodal_from_state, state_from_elements
from ._equinoctial import state_from_equinoctial
from ._frame import dot, rtn_axes, state_from_axes
from ._kepler import equation_of_centre
from ._validate import as_elements, as_states

# Each pass gains a factor of about J2 in low orbit; the limit is for e near 1.
_MAX_PASSES = 60
_CONVERGED = 1e-13
_ACCEPTABLE = 1e-11


def _short_period_terms(
    k: Scalar, q: Scalar, centre: Scalar, pole: tuple[Scalar, Scalar, Scalar]
) -> tuple[Scalar, ...]:
    """Changes of ln a, ex, ey, ix, iy and mean longitude in RTN axes, over J2 (R/2p)².

    k and q are e cos ν and e sin ν, and `pole` is the body's in RTN. The changes are Poisson
    brackets with V = J2 (R/2p)² h G. They are written out, since autodiff of V compiles slowly.
    """
    s, z, c = pole
    f, eta = 1 + k, jnp.sqrt(1 - k**2 - q**2)
    over_f, over_eta1 = 1 / f, 1 / (1 + eta)
    centre_k, centre_q = -q * (over_eta1 + eta * over_f**2), k * over_eta1 + 2 * eta * over_f
    p2, sz, zs, three_plus_4k = 3 * c**2 - 1, s * z, z**2 - s**2, 3 + 4 * k

    g = p2 * (centre + q) + three_plus_4k * sz - q * zs
    g_k, g_q = p2 * centre_k + 4 * sz, p2 * (centre_q + 1) - zs
    d_ln_h = three_plus_4k * zs + 4 * q * sz
    d_latitude = 3 * g - 2 * f * g_k - q * g_q
    d_k, d_q = f * (2 * d_ln_h + f * g_q), q * d_ln_h - f**2 * g_k
    lag = 6 * centre + 4 * q
    return (
        2 * d_ln_h + 2 * (k * d_k + q * d_q) / eta**2,
        d_k + q * d_latitude,
        k * d_latitude - d_q,
        c / 2 * (three_plus_4k * z - lag * s),
        c / 2 * (three_plus_4k * s - (lag + 4 * q) * z),
        d_latitude - centre_k * d_k - centre_q * d_q,
    )


@cached_jit
def osculating_from_mean(state: Vector6, body: Body) -> Vector6:
    position, velocity = state[:3], state[3:]
    axes = radial, along, normal = rtn_axes(position, velocity)
    r = dot(position, radial)
    h = r * dot(velocity, along)
    p = h**2 / body.mu
    k, q = p / r - 1, h * dot(velocity, radial) / body.mu
    a, centre = p / (1 - k**2 - q**2), equation_of_centre(k, q)

    size = body.j2 * (body.radius / (2 * p)) ** 2
    d_ln_a, *changes = _short_period_terms(k, q, centre, (radial[2], along[2], normal[2]))
    mean = jnp.array([a, k, -q, 0.0, 0.0, -centre])
    osculating = mean + size * jnp.stack([a * d_ln_a, *changes])
    return state_from_axes(state_from_equinoctial(osculating, body), axes)


@jax.custom_jvp
def mean_from_osculating(state: Vector6, body: Body) -> Vector6:
    """Invert `osculating_from_mean` by fixed point. NaN where that does not converge."""
    scale = jnp.repeat(safe_norm(state.reshape(2, 3)), 3)

    def should_continue(carry: tuple[Vector6, Scalar, Array]) -> Flag:
        _, residual, passes = carry
        return (residual > _CONVERGED) & (passes < _MAX_PASSES)

    def improve(carry: tuple[Vector6, Scalar, Array]) -> tuple[Vector6, Scalar, Array]:
        mean, _, passes = carry
        step = state - osculating_from_mean(mean, body)
        return mean + step, safe_norm(step / scale), passes + 1

    start = (state, jnp.where(body.j2 == 0, 0.0, jnp.inf), jnp.asarray(0))
    mean, residual, _ = jax.lax.while_loop(should_continue, improve, start)
    return jnp.where(residual < _ACCEPTABLE, mean, jnp.nan)


@mean_from_osculating.defjvp
def _implicit_derivative(
    primals: tuple[Vector6, Body], tangents: tuple[Vector6, Body]
) -> tuple[Vector6, Vector6]:
    (state, body), (d_state, d_body) = primals, tangents
    mean = mean_from_osculating(state, body)
    by_mean, by_body = jax.jacfwd(osculating_from_mean, (0, 1))(mean, body)
    through_body = sum(jax.tree.leaves(jax.tree.map(jnp.multiply, by_body, d_body)))
    return mean, solve_without_pivoting(by_mean, jnp.eye(6)) @ (d_state - through_body)


def _elements_near(state: Vector6, elements: Vector6, body: Body) -> Vector6:
    return elements_from_nodal(nodal_from_state(state, body, elements[3]), elements)


def _osculating_elements(elements: Vector6, body: Body) -> Vector6:
    return _elements_near(
        osculating_from_mean(state_from_elements(elements, body), body), elements, body
    )


def _mean_elements(elements: Vector6, body: Body) -> Vector6:
    return _elements_near(
        mean_from_osculating(state_from_elements(elements, body), body), elements, body
    )


_TO_OSCULATING = broadcasting(_osculating_elements, "(6)->(6)")
_TO_MEAN = broadcasting(_mean_elements, "(6)->(6)")
_TO_OSCULATING_STATE = broadcasting(osculating_from_mean, "(6)->(6)")
_TO_MEAN_STATE = broadcasting(mean_from_osculating, "(6)->(6)")


def _require_converged(result: Array) -> Array:
    require_finite_rows(
        result,
        "J2 is not a small perturbation of this orbit, so mean and osculating elements do not "
        "map to each other. This happens near the perigee of an orbit with e above about 0.99.",
    )
    return result


def mean_to_osculating(elements: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """Add the first-order short-period terms of J2 to mean elements.

    They are Brouwer's to first order, without his long-period terms, so nothing is singular at the
    critical inclination. Where the result is circular or equatorial its e, i and angles have no
    derivative: use `mean_to_osculating_state` there.

    Args:
        elements: Mean `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        body: The central body.

    Returns:
        Osculating elements, with angles in the same revolution as those given.

    Examples:
        >>> round(float(orbits.mean_to_osculating([6828e3, 0, 1.3614, 0, 0, 0])[0]) - 6828e3)
        9257
    """
    require_type(body, "body", Body)
    return _require_converged(_TO_OSCULATING(as_elements(elements, "elements", body), body))


def osculating_to_mean(elements: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """The exact inverse of `mean_to_osculating`.

    Where the result is circular or equatorial its e, i and angles have no derivative: use
    `osculating_to_mean_state` there.

    Args:
        elements: Osculating `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        body: The central body.

    Returns:
        Mean elements, with angles in the same revolution as those given.
    """
    require_type(body, "body", Body)
    return _require_converged(_TO_MEAN(as_elements(elements, "elements", body), body))


def mean_to_osculating_state(state: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """`mean_to_osculating` on inertial states, which is smooth for every ellipse.

    Args:
        state: What `elements_to_state` gives for the mean elements, m and m/s.
        body: The central body.

    Returns:
        The spacecraft's true inertial state, m and m/s.
    """
    return _require_converged(_TO_OSCULATING_STATE(as_states(state, "state", body), body))


def osculating_to_mean_state(state: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """`osculating_to_mean` on inertial states, which is smooth for every ellipse.

    Args:
        state: Inertial `[x, y, z, vx, vy, vz]`, m and m/s.
        body: The central body.

    Returns:
        The inertial state whose two-body elements are the mean ones, m and m/s.
    """
    return _require_converged(_TO_MEAN_STATE(as_states(state, "state", body), body))
