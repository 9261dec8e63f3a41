"""Bennett and Schaub's Lyapunov law (Eq 28 to 33)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import (
    Field,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector3,
    Vector6,
    as_float64,
    as_mean_motion,
    as_positive,
    as_shape,
    fail,
    require,
)
from ..guidance._internal import NEAR_CIRCULAR
from ..models._internal import lroe_control
from ..orbits import Body
from ..orbits._internal import Coast, as_planar_state, from_axes, onto_axes, rtn_axes
from ..relative._internal import lroe_from_rtn, rtn_from_lroe, rtn_from_offset
from ..truth import AbstractLaw, Observation


def _as_gains(value: Numbers) -> Field:
    gains = as_float64(value, "gains")
    gains = as_shape(gains, "gains", (6, 6) if gains.ndim == 2 else (6,))

    def positive_definite(gains: np.ndarray) -> Any:
        matrix = gains if gains.ndim == 2 else np.diag(gains)
        return np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0

    message = "`gains` must be six positive numbers, or a symmetric positive-definite matrix."
    require(positive_definite, message, gains)
    return gains


class LroeFeedback(AbstractLaw):
    """Drive the linearized elements to a reference (Bennett and Schaub, Eq 31).

    The command is u = u_r - (BᵀB)⁻¹ BᵀK Δlroe, in m/s², turned from the chief's RTN axes to the
    deputy's. The chief must be near-circular. Give one of the three kinds of reference.

    Args:
        n: The chief's mean motion, rad/s.
        target_lroe: (6,) constant elements in metres, as in the paper. Under J2 the law must then
            thrust continually against the difference between HCW motion and the real motion.
        target_state: (6,) an inertial state at t = 0, m and m/s, whose natural motion is to be
            joined. See `natural_target`.
        path: A function of time that gives the wanted RTN position, (3,) in metres. The thrust
            that HCW motion along it needs is fed forward.
        gains: K / n, as its diagonal or as a symmetric positive-definite matrix. The default is
            the paper's.
        reset_orbits: The epoch of the error moves to the start of control, and again after each
            such span. `None` gives the paper's law, whose control of x_off weakens with time, so
            that the deputy drifts.
        epoch: The time from which `target_lroe` counts, and the error if there is no reset, s.

    Examples:
        >>> chief, kepler = orbits.elements_to_state([7550e3, 0, 0, 0, 0, 0]), orbits.Body(j2=0)
        >>> n, lap = orbits.mean_motion(7550e3), orbits.period(7550e3)
        >>> deputy = relative.rtn_to_state(chief, relative.lroe_to_rtn([20, 0, 0, 0, 0, 0], n, 0))
        >>> law = control.LroeFeedback(n, target_lroe=[0, 0, 0, 30, 0, 0])
        >>> flight = truth.propagate(chief, deputy, [12 * lap], truth.Forces(kepler), control=law)
        >>> round(float(flight.rtn[0, 1]), 1), round(float(flight.delta_v[0]), 3)
        (30.0, 0.059)
    """

    n: Field
    target_lroe: Field | None
    target_state: Field | None
    path: Callable[[Scalar], Any] | None
    gains: Field
    reset_orbits: Field | None
    epoch: Field

    def __init__(
        self,
        n: Numbers,
        *,
        target_lroe: Numbers | None = None,
        target_state: Numbers | None = None,
        path: Callable[[Scalar], Any] | None = None,
        gains: Numbers = (1, 1, 30, 1, 1, 1),
        reset_orbits: Numbers | None = 3.0,
        epoch: Numbers = 0.0,
    ) -> None:
        if sum(each is not None for each in (target_lroe, target_state, path)) != 1:
            raise ValueError("Give one of `target_lroe`, `target_state` and `path`.")
        self.n = as_shape(as_mean_motion(n), "n", ())
        self.target_lroe = self.target_state = self.reset_orbits = None
        if target_lroe is not None:
            self.target_lroe = as_shape(target_lroe, "target_lroe", (6,))
        if target_state is not None:
            self.target_state = as_shape(
                as_planar_state(target_state, "target_state"), "target_state", (6,)
            )
        if reset_orbits is not None:
            self.reset_orbits = as_positive(reset_orbits, "reset_orbits", "orbits")
        self.path, self.gains = path, _as_gains(gains)
        self.epoch = as_shape(epoch, "epoch", ())

    def _on_path(self, t: Scalar) -> Vector6:
        def position(t: Scalar) -> Vector3:
            assert self.path is not None
            return jnp.asarray(as_shape(self.path(t), "path(t)", (3,)))

        return jnp.concatenate(jax.jvp(position, (t,), (jnp.ones_like(t),)))

    def _feed_forward(self, t: Scalar) -> Vector3:
        """u_r of Eq 28: what the path needs beyond free motion."""
        rtn, rates = jax.jvp(self._on_path, (t,), (jnp.ones_like(t),))
        n, lroe = jnp.asarray(self.n), lroe_from_rtn(rtn, jnp.asarray(self.n), t)
        free = jax.jvp(lambda t: rtn_from_lroe(lroe, n, t), (t,), (jnp.ones_like(t),))[1]
        return rates[3:] - free[3:]

    def error(self, seen: Observation) -> Vector6:
        """The deputy's `rtn` minus that of the reference, m and m/s."""
        if self.path is not None:
            return seen.rtn - self._on_path(seen.t)
        if self.target_lroe is not None:
            lroe, n = jnp.asarray(self.target_lroe), jnp.asarray(self.n)
            return seen.rtn - rtn_from_lroe(lroe, n, seen.t - self.epoch)
        return rtn_from_offset(seen.chief, seen.deputy - seen.target)

    def _weighted_error(self, seen: Observation) -> tuple[Scalar, Vector6, Vector6]:
        """The time since the error's epoch, Δlroe, and K Δlroe."""
        age = seen.t - (self.epoch if self.reset_orbits is None else seen.switched)
        error = lroe_from_rtn(self.error(seen), jnp.asarray(self.n), age)
        weighted = self.gains @ error if self.gains.ndim == 2 else self.gains * error
        return age, error, self.n * weighted

    def lyapunov(self, seen: Observation) -> Scalar:
        """Eq 29, in m²/s. It never grows in HCW motion, but for a jump at each reset."""
        _, error, weighted = self._weighted_error(seen)
        return error @ weighted / 2

    def __call__(self, seen: Observation) -> Vector3:
        age, _, weighted = self._weighted_error(seen)
        x, y, z = weighted @ lroe_control(jnp.asarray(self.n), age)
        # n² BᵀB is [[5, -6ν, 0], [-6ν, 8 + 9ν², 0], [0, 0, 1]] at the angle ν from the epoch.
        angle = self.n * age
        in_plane = jnp.stack([(8 + 9 * angle**2) * x + 6 * angle * y, 6 * angle * x + 5 * y])
        acceleration = -(self.n**2) * jnp.append(in_plane / (40 + 9 * angle**2), z)
        if self.path is not None:
            acceleration += self._feed_forward(seen.t)
        inertial = from_axes(acceleration, rtn_axes(seen.chief[:3], seen.chief[3:]))
        return onto_axes(inertial, rtn_axes(seen.deputy[:3], seen.deputy[3:]))

    def coasting_target(self) -> Field | None:
        return self.target_state

    def next_switch(self, switched: Scalar) -> Numbers:
        if self.reset_orbits is None:
            return np.inf
        return switched + self.reset_orbits * 2 * np.pi / self.n

    def check(self, chief_state: Vector6, body: Body) -> StatusItem:
        coast = Coast.of(chief_state, body)
        # The limit is on the mean e, about which J2 swings the osculating one.
        circular = jnp.sum(coast.orbit.e_vector**2) < (NEAR_CIRCULAR + 2 * body.j2) ** 2
        is_in_range = circular & (jnp.abs(coast.n / self.n - 1) < NEAR_CIRCULAR)
        return fail(Status.successful, ~is_in_range, Status.law_out_of_range)
