"""Move along track with on/off thrust, and choose what that does to the relative ellipse."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._cache import cached_jit
from ..._core import (
    AbstractOutcome,
    Field,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_mean_motion,
    as_numbers,
    as_positive,
    as_shape,
    fail,
    nan_unless,
    require,
    require_choice,
    require_x64,
    rotation,
    succeeded,
    throw_if_failed,
)
from ...maneuvers import Burns
from ...models._internal import transition_matrix
from ...relative._internal import rtn_from_regular
from .._linear import linearise
from .._problem import Reconfiguration
from ._shaper import Shaper, Waits, safe_root


class Inputs(NamedTuple):
    """The checked arguments of `input_shaping`, in the order of `Shaper.of`."""

    rtn: Field
    n: Field
    max_acceleration: Field
    target_offset: Field


class Shaping(AbstractOutcome):
    """A six-firing profile. If `status` is a failure, the numbers are NaN.

    Attributes:
        plan: `Burns` along track, in three back-to-back pairs.
        wait: The coast between two pairs, s.
        duration: From t = 0 to the end of the last firing, s.
        ellipse: The final a_e, m.
        status: A `Status`. See also `.ok` and `.message`.
    """

    plan: Burns
    wait: Scalar
    duration: Scalar
    ellipse: Scalar
    status: StatusItem


class Extrema(AbstractOutcome):
    """The extrema of the final ellipse's size, in order of wait. Unused entries come last, as NaN.

    Attributes:
        waits: (10,) seconds.
        ellipses: (10,) the final a_e at each, m.
        is_minimum: (10,) false for a maximum and for an unused entry.
        status: A `Status`. See also `.ok` and `.message`.
    """

    waits: Float[Array, " extrema"]
    ellipses: Float[Array, " extrema"]
    is_minimum: Bool[Array, " extrema"]
    status: StatusItem


def as_inputs(rtn: Numbers, n: Numbers, level: Numbers, offset: Numbers) -> Inputs:
    require_x64()
    return Inputs(
        as_shape(rtn, "rtn", (6,)),
        as_shape(as_mean_motion(n), "n", ()),
        as_positive(level, "max_acceleration", "m/s²"),
        as_shape(offset, "target_offset", ()),
    )


def as_size(ellipse: Numbers) -> Field:
    size = as_shape(ellipse, "ellipse", ())
    require(np.greater_equal, "`ellipse` is a size in metres, and must not be negative.", size, 0.0)
    return size


def _as_waits(value: Numbers, name: str) -> Field:
    waits = as_numbers(value, name)
    require(np.greater_equal, f"`{name}` must not be negative.", waits, 0.0)
    return waits


def build_shaping(shaper: Shaper, wait: Scalar, size: Scalar, status: StatusItem) -> Shaping:
    numbers = shaper.plan(wait), wait, shaper.duration(wait), size
    return Shaping(*nan_unless(succeeded(status), numbers), status)


@cached_jit(static=["rule"])
def _shape(inputs: Inputs, rule: str, value: Scalar) -> Shaping:
    shaper = Shaper.of(*inputs)
    status = fail(shaper.status, ~jnp.isfinite(value), Status.invalid_input)
    if rule == "wait":
        wait, status = value, fail(status, value < 0, Status.negative_time)
    elif rule == "size":
        wait, reached = shaper.wait_for(value)
        status = fail(status, ~reached, Status.size_out_of_reach)
    else:
        wait = shaper.extreme_wait(value) if rule == "extreme" else shaper.neutral_wait()
    return build_shaping(shaper, wait, shaper.size(wait), status)


def input_shaping(
    rtn: Numbers,
    n: Numbers,
    max_acceleration: Numbers,
    target_offset: Numbers,
    *,
    wait: Numbers | None = None,
    ellipse: Literal["smallest", "largest"] | str | Numbers | None = None,
    throw: bool = True,
) -> Shaping:
    """Six along-track firings that move the centre of the relative ellipse, in the HCW model.

    This is Eq 9 to 11 of Bevilacqua and Lovell, extended to a start that drifts. The drift x_d and
    the normal motion end as they began. The wait between the three pairs of firings decides what
    happens to the ellipse: by default it is the shortest that leaves the ellipse as it is.

    Args:
        rtn: (6,) the state at t = 0 in the chief's RTN frame, m and m/s.
        n: The circular chief's mean motion, rad/s.
        max_acceleration: m/s². The firings are at this level and half of it. The paper's c is
            twice it.
        target_offset: The final y_d, m.
        wait: The wait to use, s. Give this or `ellipse`, but not both.
        ellipse: Choose the wait, within one period, for the "smallest" or "largest" final ellipse,
            or for this a_e in metres. If that size cannot be reached, the status is a failure.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.

    Examples:
        >>> shaped = guidance.input_shaping([0, -4258.8, 0, 0, 0, 0], 1.131376e-3, 1e-5, 0)
        >>> round(float(shaped.wait)), round(float(shaped.duration))
        (2588, 55725)
    """
    inputs = as_inputs(rtn, n, max_acceleration, target_offset)
    if wait is not None and ellipse is not None:
        raise ValueError("The wait decides the ellipse, so give `wait` or `ellipse`, not both.")
    if wait is not None:
        rule, value = "wait", as_shape(_as_waits(wait, "wait"), "wait", ())
    elif isinstance(ellipse, str):
        require_choice(ellipse, "ellipse", "smallest", "largest")
        rule, value = "extreme", np.array(1.0 if ellipse == "smallest" else -1.0)
    else:
        rule, value = ("neutral", np.zeros(())) if ellipse is None else ("size", as_size(ellipse))
    return throw_if_failed(_shape(inputs, rule, value), throw)


@cached_jit
def _sizes(inputs: Inputs, waits: Waits) -> Waits:
    shaper = Shaper.of(*inputs)
    return jnp.where(succeeded(shaper.status) & (waits >= 0), shaper.size(waits), jnp.nan)


def shaping_ellipse(
    rtn: Numbers, n: Numbers, max_acceleration: Numbers, target_offset: Numbers, waits: Numbers
) -> Float[Array, "..."]:
    """The final a_e of `input_shaping`, in metres, for each of `waits`.

    This is Eq 12 and 13 of Bevilacqua and Lovell, corrected. It has a corner where it is zero, at
    which its gradient is given as zero. Its square is smooth.

    Args:
        rtn: (6,) the state at t = 0 in the chief's RTN frame, m and m/s.
        n: The circular chief's mean motion, rad/s.
        max_acceleration: The level of the middle pair of firings, m/s².
        target_offset: The final y_d, m.
        waits: Seconds between two pairs, of any shape.
    """
    return _sizes(as_inputs(rtn, n, max_acceleration, target_offset), _as_waits(waits, "waits"))


@cached_jit
def _extrema(inputs: Inputs) -> Extrema:
    shaper = Shaper.of(*inputs)
    waits, found, rising = shaper.extrema()
    found &= succeeded(shaper.status)
    order = jnp.argsort(~found, stable=True)
    numbers = nan_unless(found[order], (waits[order], shaper.size(waits[order])))
    return Extrema(*numbers, (found & rising)[order], shaper.status)


def shaping_extrema(
    rtn: Numbers,
    n: Numbers,
    max_acceleration: Numbers,
    target_offset: Numbers,
    *,
    throw: bool = True,
) -> Extrema:
    """Every extremum of `shaping_ellipse` for waits within one period.

    Without drift there are at most four, as Bevilacqua and Lovell argue from their Eq 14. Two that
    lie within 1/512 of a period may be missed.

    Args:
        rtn: (6,) the state at t = 0 in the chief's RTN frame, m and m/s.
        n: The circular chief's mean motion, rad/s.
        max_acceleration: The level of the middle pair of firings, m/s².
        target_offset: The final y_d, m.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.
    """
    return throw_if_failed(_extrema(as_inputs(rtn, n, max_acceleration, target_offset)), throw)


@cached_jit(static=["exact"])
def _interpolate_sizes(
    samples: Float[Array, " samples"], n: Scalar, waits: Waits, exact: bool
) -> Waits:
    count, phases = len(samples), n * waits
    sampled = 2 * np.pi * np.arange(count) / count
    if not exact:
        return jnp.interp(phases, sampled, samples, period=2 * np.pi)
    # The squared size holds only harmonics 0, 1 and 2, so its Dirichlet kernel has five terms.
    apart = phases[..., None] - sampled.reshape((1,) * phases.ndim + (count,))
    return safe_root((1 + 2 * jnp.cos(apart) + 2 * jnp.cos(2 * apart)) @ samples**2 / count)


def shaping_ellipse_from_samples(
    samples: Numbers, n: Numbers, waits: Numbers, *, exact: bool = True
) -> Float[Array, "..."]:
    """`shaping_ellipse` at any `waits`, in metres, rebuilt from a few of its values.

    This is the table of Bevilacqua and Lovell's Figure 9. The start must not drift.

    Args:
        samples: (K,) the final a_e in metres, at waits of 0, T/K, ... (K - 1) T/K for the period T.
        n: The circular chief's mean motion, rad/s.
        waits: Seconds, of any shape.
        exact: Use the harmonics of a_e², for which five samples give the curve exactly. Otherwise
            interpolate linearly as the paper does, which needs 25 or more.
    """
    samples, least = as_numbers(samples, "samples"), 5 if exact else 2
    if samples.ndim != 1 or len(samples) < least:
        raise ValueError(f"`samples` must have shape (K,) with K ≥ {least}, not {samples.shape}.")
    n = as_shape(as_mean_motion(n), "n", ())
    return _interpolate_sizes(samples, n, _as_waits(waits, "waits"), bool(exact))


@cached_jit
def start_from_target(problem: Reconfiguration) -> tuple[Vector6, Scalar]:
    """The in-plane `rtn` at t = 0, relative to the coast that ends on the target. Also n."""
    linear = linearise(problem)
    drift = transition_matrix(linear.chief, linear.duration, problem.body)
    error, n = -jnp.linalg.solve(drift, linear.gap), linear.rates.n
    ellipse = 2 * rotation(linear.chief.u) @ (error[2:4] * np.array([1, -1]))
    return rtn_from_regular(jnp.concatenate([ellipse, error[:2], jnp.zeros(2)]), n), n
