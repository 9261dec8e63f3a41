"""How forces change the linearized elements (Bennett and Schaub, Eq 13 to 25)."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_filter_jit
from .._core import (
    AbstractOutcome,
    Field,
    Matrix6,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    as_mean_motion,
    as_numbers,
    as_shape,
    as_stops,
    as_vectors,
    broadcasting,
    by_forward_jacobian,
    fail,
    first_failure,
    nan_unless,
    require,
    succeeded,
    throw_if_failed,
)
from ..relative._internal import lroe_from_classic, lroe_from_rtn, rtn_from_lroe

Control = Float[Array, "6 3"]

_SYMPLECTIC = np.kron([[0.0, 1], [-1, 0]], np.eye(3))


def lroe_control(n: Scalar, t: Scalar) -> Control:
    """A thrust changes only the velocity, so B is the elements' derivative with respect to that."""
    return jax.vmap(lambda push: lroe_from_rtn(push, n, t), out_axes=1)(jnp.eye(6)[3:])


def _classic_changes(classic: Vector6, changes: Vector6) -> Vector6:
    """From those of the nonsingular set. Infinite if an absent oscillation is excited."""
    slopes = jax.jacfwd(lroe_from_classic)(classic)
    # The columns are orthogonal, so scaling the transpose inverts them.
    weights, still = jnp.sum(slopes**2, axis=0), ~changes.reshape(3, 2).any(axis=1).repeat(2)
    return changes @ slopes / jnp.where((weights == 0) & still, 1.0, weights)


def _classic_control(n: Scalar, t: Scalar, classic: Vector6) -> Control:
    return jax.vmap(_classic_changes, (None, 1), 1)(classic, lroe_control(n, t))


def _brackets(state_of: Callable[[Vector6], Vector6], elements: Vector6) -> Matrix6:
    changes = jax.jacfwd(state_of)(elements)
    return changes.T @ _SYMPLECTIC @ changes


def _regular_brackets(n: Scalar, t: Scalar) -> Matrix6:
    return _brackets(lambda lroe: rtn_from_lroe(lroe, n, t), jnp.zeros(6))


def _classic_brackets(n: Scalar, t: Scalar, classic: Vector6) -> Matrix6:
    return _brackets(lambda classic: rtn_from_lroe(lroe_from_classic(classic), n, t), classic)


_CONTROL = broadcasting(lroe_control, "(),()->(6,3)")
_CLASSIC_CONTROL = broadcasting(_classic_control, "(),(),(6)->(6,3)")
_BRACKETS = broadcasting(_regular_brackets, "(),()->(6,6)")
_CLASSIC_BRACKETS = broadcasting(_classic_brackets, "(),(),(6)->(6,6)")


def lroe_control_matrix(
    n: Numbers, t: Numbers, *, classic: Numbers | None = None
) -> Float[Array, "... 6 3"]:
    """B, for which d(lroe)/dt = B u, with u in the chief's RTN axes (Bennett and Schaub, Eq 25).

    Args:
        n: The circular chief's mean motion, rad/s.
        t: Seconds since the elements' epoch.
        classic: (..., 6) classic elements, for their matrix instead (Eq 20). It divides by both
            amplitudes, so neither may be zero.

    Returns:
        B, in metres per m/s. The rows of the classic phases are in radians per m/s.

    Examples:
        >>> models.lroe_control_matrix(1e-3, 500)[3, :2].round().tolist()
        [-2000.0, 1500.0]
    """
    n, t = as_mean_motion(n), as_numbers(t, "t")
    if classic is None:
        return _CONTROL(n, t)
    classic = as_vectors(classic, "classic", 6)
    message = "The classic set is singular where A0 or B0 is zero. Use the nonsingular set."
    require(np.not_equal, message, classic[..., ::4], 0.0)
    return _CLASSIC_CONTROL(n, t, classic)


def lroe_lagrange_brackets(
    n: Numbers, t: Numbers, *, classic: Numbers | None = None
) -> Float[Array, "... 6 6"]:
    """The Lagrange brackets L of the elements (Bennett and Schaub, Eq 14 and 24).

    L⁻¹ (∂r/∂elements)ᵀ is `lroe_control_matrix`, which needs no brackets.

    Args:
        n: The circular chief's mean motion, rad/s.
        t: Seconds since the elements' epoch.
        classic: (..., 6) classic elements, for their brackets instead (Eq 19).

    Returns:
        L, which is skew-symmetric, in 1/s. A bracket with a classic phase is in m/s.
    """
    n, t = as_mean_motion(n), as_numbers(t, "t")
    if classic is None:
        return _BRACKETS(n, t)
    return _CLASSIC_BRACKETS(n, t, as_vectors(classic, "classic", 6))


class LroeHistory(AbstractOutcome):
    """What `propagate_lroe` returns. If it failed, the numbers are NaN.

    Attributes:
        lroe: (T, 6) the elements at each time, in the set that was given, in metres and radians.
        status: A `Status`. See also `.ok` and `.message`.
    """

    lroe: Float[Array, "times 6"]
    status: StatusItem


@cached_filter_jit
def _propagate(
    start: Field, n: Field, times: Field, acceleration: Callable, classic: bool, max_steps: int
) -> LroeHistory:
    def rates(t: Any, elements: Vector6, _: Any) -> Vector6:
        rtn = rtn_from_lroe(lroe_from_classic(elements) if classic else elements, n, t)
        push = as_shape(acceleration(t, rtn), "acceleration(t, rtn)", (3,))
        changes = lroe_control(n, t) @ push
        return _classic_changes(elements, changes) if classic else changes

    def solve(start: Vector6) -> tuple[Array, StatusItem]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Dopri8(scan_kind="lax"),
            0.0,
            jax.lax.stop_gradient(times.max() + 1e-3 / n),
            None,
            start,
            saveat=diffrax.SaveAt(dense=True),
            stepsize_controller=diffrax.PIDController(
                rtol=1e-11, atol=1e-9, dtmax=jax.lax.stop_gradient(0.25 / n)
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=max_steps,
            throw=False,
        )
        stalled = solution.result != diffrax.RESULTS.successful
        return jax.vmap(solution.evaluate)(times), fail(
            Status.successful, stalled, Status.max_steps_reached
        )

    elements, outcome = by_forward_jacobian(solve, jnp.asarray(start))
    status = fail(
        Status.successful,
        ~jnp.isfinite(rates(jnp.zeros(()), start, None)).all(),
        Status.invalid_input,
    )
    status = first_failure(fail(status, (times < 0).any(), Status.negative_time), outcome)
    return LroeHistory(nan_unless(succeeded(status), elements), status)


def propagate_lroe(
    lroe: Numbers,
    n: Numbers,
    times: Numbers,
    acceleration: Callable[[Scalar, Vector6], Any],
    *,
    classic: bool = False,
    max_steps: int = 4096,
    throw: bool = True,
) -> LroeHistory:
    """Integrate the variational equations (Bennett and Schaub, Eq 16) under any acceleration.

    Args:
        lroe: (6,) the elements at t = 0, which is their epoch, m.
        n: The circular chief's mean motion, rad/s.
        times: (T,) seconds at which to save, in any order.
        acceleration: A smooth function of the time and `rtn`. It returns the deputy's acceleration
            minus the chief's, excluding point-mass gravity, as (3,) m/s² in the chief's axes.
        classic: `lroe` and the result are the classic set. That fails where an amplitude that the
            acceleration changes is zero.
        max_steps: The most steps to take. An orbit takes at least 25.
        throw: Raise on failure. Otherwise the status says so.

    Returns:
        The elements at each time, as `.lroe`, and a `.status`.

    Examples:
        >>> push = lambda t, rtn: jnp.array([0, 1e-6, 0])
        >>> round(float(models.propagate_lroe([0] * 6, 1e-3, [5000], push).lroe[0, 2]), 6)
        10.0
    """
    if not callable(acceleration):
        raise TypeError("`acceleration` must be a function of the time and `rtn`.")
    n, times = as_shape(as_mean_motion(n), "n", ()), as_stops(times, "times")
    settings = acceleration, bool(classic), as_count(max_steps, "max_steps")
    return throw_if_failed(_propagate(as_shape(lroe, "lroe", (6,)), n, times, *settings), throw)
