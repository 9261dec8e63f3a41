"""Batch least squares through the truth model, by Gauss-Newton steps.

See Montenbruck and Gill, "Satellite Orbits" (2000), section 8.1.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cache import cached_filter_jit
from .._core import (
    AbstractOutcome,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    as_covariance,
    as_positive,
    as_shape,
    as_stops,
    covariance_root,
    fail,
    nan_unless,
    pick,
    require,
    require_type,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._internal import Plan, require_one_plan
from ..orbits._internal import as_state
from ..relative._internal import offset_from_rtn, rtn_from_offset
from ..truth import Forces, Observation
from ..truth._internal import (
    DEFAULT_FORCES,
    Options,
    Spacecraft,
    as_options,
    fixed_step_first,
    fly,
    require_atmosphere_for,
    require_one_deputy,
    with_ballistics,
)
from ._measurements import Measurements, along_flight, as_measurements
from ._sensors import FunctionSensor

# Design choices. The fit has converged once a step is this many standard deviations.
_CONVERGED_STEP = 1e-2
# A combination of the parameters is unknown if it moves the residuals this much less than another.
_SINGULAR = 1e-11
# Or if its standard deviation is over this share of the range, and over this many metres.
_MAX_SIGMA_OVER_RANGE, _ACCEPTED_SIGMA = 0.5, 100.0
# A fit is poor if a sensor's rms residual is this many times its sigma. Those of ephemerides are
# only a guess at what the forces leave out: on GRACE's orbits, the defaults are exceeded 3.5 times.
_POOR_RMS, _POOR_EPHEMERIS_RMS = 2.0, 10.0
# Residuals count as more than noise from this many standard deviations of their statistic.
_SIGNIFICANT = 3.0
_RTN = [
    f"{axis} {kind}"
    for kind in ("position", "velocity")
    for axis in ("radial", "along-track", "normal")
]


class Fit(AbstractOutcome):
    """The result of `fit` or `fit_ephemerides`. After any failure but `poor_fit`, it holds NaN.

    Attributes:
        chief_state: (6,) the chief's inertial state at t = 0, m and m/s.
        deputy_state: (6,) the deputy's inertial state at t = 0, m and m/s.
        forces: The given forces, with any fitted Cd A / m.
        parameters: (P,) the fitted parameters, in SI units. The first six are the deputy's `rtn`.
        covariance: (P, P) the covariance of `parameters`. It is the formal one, enlarged if the
            residuals are larger than the sensors' noise or are correlated in time.
        names: The name of each parameter.
        residuals: For each sensor, (T, M) the fitted minus the measured values. A camera's
            residuals are two angles, rad.
        normalised_rms: The root mean square of the residuals, each divided by its sigma.
        status: A `Status`. See also `.ok` and `.message`.
    """

    chief_state: Vector6
    deputy_state: Vector6
    forces: Forces
    parameters: Float[Array, "*batch parameters"]
    covariance: Float[Array, "*batch parameters parameters"]
    residuals: tuple[Array, ...]
    normalised_rms: Scalar
    status: StatusItem
    _least_observable: Int[Array, "*batch"]
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def message(self) -> str:
        """The cause and remedy of each kind of failure; empty when all succeeded."""
        unknown = np.argwhere(np.asarray(self.status == Status.not_observable))
        if not len(unknown):
            return super().message
        name = self.names[np.asarray(self._least_observable)[*unknown[0]]]
        return f"{super().message} What they fix least is mostly the {name}."


class _Sums(NamedTuple):
    """Over each sensor's residuals, divided by their sigmas."""

    readings: Array
    squares: Array
    neighbours: Array  # the products of each with the next in time

    @classmethod
    def of(cls, residuals: Array, is_seen: Array) -> "_Sums":
        return cls(is_seen.sum(), jnp.sum(residuals**2), jnp.sum(residuals[1:] * residuals[:-1]))

    def is_poor(self, poor_rms: float) -> Array:
        """Noise alone takes a norm 5 past the root of the count less than 4 times in a million."""
        root = jnp.sqrt(self.readings)
        return jnp.any(jnp.sqrt(self.squares) > jnp.maximum(poor_rms * root, root + 5))

    def variance_factor(self) -> Array:
        """By how much the formal covariance is too small. It is 1 for the noise that was stated.

        An error of the model does not average out. It is smooth, so `neighbours` measures its
        squared norm in the residuals, where white noise adds nothing. The parameters are taken to
        have absorbed as much, which moves any of them by up to that norm in formal deviations.
        """
        count = jnp.maximum(self.readings, 1)
        white = self.squares / (count + _SIGNIFICANT * jnp.sqrt(2 * count))
        smooth = self.neighbours - _SIGNIFICANT * self.squares / jnp.sqrt(count)
        return jnp.maximum(white.max(), 1) + jnp.maximum(smooth, 0).sum()


class _Problem(eqx.Module):
    """Its unknowns are changes to the first guess."""

    chief: Any
    deputy: Any
    measurements: tuple[Measurements, ...]
    forces: Forces
    plan: Plan | None
    prior_root: Any
    fits_chief: bool = eqx.field(static=True)
    fits_drag: bool = eqx.field(static=True)

    @property
    def groups(self) -> dict[str, list[str]]:
        roles = ["deputy", "chief"][: self.fits_drag * (1 + self.fits_chief)]
        biased = [
            (k, each.sensor._size)
            for k, each in enumerate(self.measurements)
            if each.sensor.estimate_bias
        ]
        return {
            "deputy": [f"deputy's {name}" for name in _RTN],
            "chief": [f"chief's {name}" for name in _RTN] * self.fits_chief,
            "drag": [f"{role}'s Cd A / m" for role in roles],
            **{f"bias {k}": [f"bias {j} of sensor {k}" for j in range(size)] for k, size in biased},
        }

    def split(self, changes: Array) -> dict[str, Array]:
        edges = np.cumsum([len(names) for names in self.groups.values()])[:-1]
        return dict(zip(self.groups, jnp.split(changes, edges), strict=True))

    def craft(self, changes: Array) -> tuple[Vector6, Vector6, Forces]:
        parts, chief, forces = self.split(changes), jnp.asarray(self.chief), self.forces
        rtn = rtn_from_offset(chief, self.deputy - chief) + parts["deputy"]
        if self.fits_chief:
            chief += offset_from_rtn(chief, parts["chief"])
        if self.fits_drag and forces.drag is not None:
            deputys, chiefs = jnp.pad(parts["drag"], (0, 2 - len(parts["drag"])))
            ballistics = (
                forces.drag.chief_ballistic + chiefs,
                forces.drag.deputy_ballistic + deputys,
            )
            forces = with_ballistics(forces, *ballistics)
        return chief, chief + offset_from_rtn(chief, rtn), forces

    def residuals(self, changes: Array, options: Options) -> tuple[Array, tuple]:
        """Over their noise, with those of the priors last. Then the details of a `_Point`."""
        (chief, deputy, forces), parts = self.craft(changes), self.split(changes)
        times = jnp.concatenate([each.times for each in self.measurements])
        order = jnp.argsort(times)
        crafts = Spacecraft(chief[None]), Spacecraft(deputy[None], self.plan)
        paths = fly(*crafts, times[order], forces, options)
        edges = np.cumsum([len(each.times) for each in self.measurements])[:-1]
        raw, weighted, by_sensor = [], [], []
        places = jnp.split(jnp.argsort(order), edges)
        for k, (each, rows) in enumerate(zip(self.measurements, places, strict=True)):
            sensor, bias = each.sensor, parts.get(f"bias {k}", 0.0)

            def compare(
                seen: Observation, value: Array, sensor: Any = sensor, bias: Any = bias
            ) -> tuple:
                weights = jax.lax.rsqrt(sensor._variances(seen)) * sensor._can_see(seen)
                return sensor._residual(seen, bias, value), jax.lax.stop_gradient(weights)

            states = each.times, paths.chiefs[0, rows], paths.deputies[0, rows]
            errors, weights = along_flight(compare, *states, each.values)
            raw.append(errors)
            weighted.append((errors * weights).reshape(-1))
            by_sensor.append(_Sums.of(errors * weights, weights > 0))
        sums = _Sums(*map(jnp.stack, zip(*by_sensor, strict=True)))
        rms = safe_norm(jnp.concatenate(weighted)) / jnp.sqrt(jnp.maximum(sums.readings.sum(), 1))
        for k, each in enumerate(self.measurements):
            if each.sensor.estimate_bias and each.sensor.bias_sigma is not None:
                weighted.append(parts[f"bias {k}"] / jnp.maximum(each.sensor.bias_sigma, 1e-30))
        if self.prior_root is not None:
            weighted.append(jnp.linalg.solve(self.prior_root, parts["deputy"]))
        status = jax.tree.map(lambda codes: codes[0], paths.status)
        return jnp.concatenate(weighted), (tuple(raw), rms, status, sums)


class _Point(NamedTuple):
    changes: Array
    residuals: Array
    jacobian: Array
    details: tuple  # the residuals as they are, their normalised rms, the status and the sums


def _decompose(jacobian: Array) -> tuple[Array, Array, Array]:
    """The pseudo-inverse, the least singular value over the largest, and that one's parameter."""
    jacobian = jnp.pad(jacobian, [(0, max(jacobian.shape[1] - len(jacobian), 0)), (0, 0)])
    scales = jnp.maximum(jnp.linalg.norm(jacobian, axis=0), 1e-300)
    left, values, right = jnp.linalg.svd(
        jnp.nan_to_num(jacobian / scales[None]), full_matrices=False
    )
    inverses = jnp.where(values > _SINGULAR * values[0], 1 / values, 0.0)
    inverse = (right.T * inverses[None] / scales[:, None]) @ left.T
    return inverse, values[-1] / values[0], jnp.argmax(jnp.abs(right[-1]))


@cached_filter_jit
def _iterate(problem: _Problem, steps: int, options: Options) -> tuple[tuple[_Point, Array], Any]:
    """The best point, and whether it has converged. A step that does not help is tried shorter."""
    arrays, rest = eqx.partition(problem, eqx.is_array)
    problem = eqx.combine(jax.lax.stop_gradient(arrays), rest)

    @jax.jit
    def point_at(changes: Array) -> _Point:
        def twice(changes: Array) -> tuple:
            found = problem.residuals(changes, options)
            return found[0], found

        jacobian, (residuals, details) = jax.jacfwd(twice, has_aux=True)(changes)
        return _Point(changes, residuals, jacobian, details)

    def improve(carry: tuple) -> tuple:
        best, step, share, _, count = carry
        trial = point_at(best.changes + share * step)
        is_better = succeeded(trial.details[2]) & (
            safe_norm(trial.residuals) < safe_norm(best.residuals)
        )
        best = pick(is_better | (count == 0), trial, best)
        step = -_decompose(best.jacobian)[0][:, : len(best.residuals)] @ best.residuals
        size = safe_norm(best.jacobian @ step) / jnp.maximum(best.details[1], 1.0)
        # Near the answer, the integration's own error can spoil a step of under one deviation.
        has_converged = (size < _CONVERGED_STEP) | (~is_better & (count > 0) & (size < 1))
        return (
            best,
            step,
            jnp.where(is_better | (count == 0), 1.0, share / 4),
            has_converged,
            count + 1,
        )

    def goes_on(carry: tuple) -> Array:
        return ~carry[3] & (carry[4] <= steps) & succeeded(carry[0].details[2])

    zero = jnp.zeros(sum(map(len, problem.groups.values())))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(point_at, zero))
    start = blank, zero, jnp.ones(()), jnp.array(False), jnp.zeros((), int)
    best, _, _, has_converged, _ = jax.lax.while_loop(goes_on, improve, start)
    return (best, has_converged), best.details[2]


@eqx.filter_custom_jvp
def _with_implicit_derivative(problem: _Problem, best: _Point, options: Options) -> Array:
    return best.changes


@_with_implicit_derivative.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, best, options = primals
    inverse = _decompose(best.jacobian)[0][:, : len(best.residuals)]
    moved = eqx.filter_jvp(
        lambda each: each.residuals(best.changes, options)[0], (problem,), (tangents[0],)
    )
    return best.changes, -inverse @ moved[1]


@cached_filter_jit
def _conclude(problem: _Problem, best: _Point, has_converged: Array, poor_rms: float) -> Fit:
    changes = _with_implicit_derivative(problem, best, as_options())
    (chief, deputy, forces), (raw, rms, status, sums) = problem.craft(changes), best.details
    inverse, conditioning, least_observable = _decompose(best.jacobian)
    covariance, parts = inverse @ inverse.T, problem.split(changes)
    parts["deputy"] = rtn_from_offset(chief, deputy - chief)
    if problem.fits_drag and forces.drag is not None:
        ballistics = jnp.stack([forces.drag.deputy_ballistic, forces.drag.chief_ballistic])
        parts["drag"] = ballistics[: len(parts["drag"])]
    variances = jnp.diag(covariance)[:3]
    is_uncertain = jnp.sqrt(variances.max()) > jnp.maximum(
        _MAX_SIGMA_OVER_RANGE * safe_norm(parts["deputy"][:3]), _ACCEPTED_SIGMA
    )
    is_singular = ~(conditioning > _SINGULAR)
    status = fail(status, is_singular | is_uncertain, Status.not_observable)
    status = fail(status, ~has_converged, Status.fit_not_converged)
    covariance *= sums.variance_factor()
    numbers = chief, deputy, jnp.concatenate(list(parts.values())), covariance, raw, rms
    chief, deputy, parameters, covariance, raw, rms = nan_unless(succeeded(status), numbers)
    # These numbers are kept, since the residuals show the cause.
    status = fail(status, sums.is_poor(poor_rms), Status.poor_fit)
    names = tuple(name for group in problem.groups.values() for name in group)
    least_observable = jnp.where(is_singular, least_observable, jnp.argmax(variances))
    return Fit(
        chief, deputy, forces, parameters, covariance, raw, rms, status, least_observable, names
    )


def _as_problem(
    chief_state: Numbers,
    deputy_state: Numbers,
    measurements: Sequence[Measurements] | Measurements,
    forces: Forces,
    plan: Plan | None,
    covariance: Numbers | None,
    drag: bool,
    chief: bool,
) -> _Problem:
    require_one_deputy(forces)
    if plan is not None:
        require_one_plan(plan, "plan", Impulses, Burns, DragSwitches)
        require_atmosphere_for(plan, forces)
    if drag and forces.drag is None:
        raise ValueError("To fit drag, the forces need it. Pass truth.Forces(drag=...).")
    states = (
        as_state(chief_state, "chief_state", forces.body),
        as_state(deputy_state, "deputy_state", forces.body),
    )
    prior = as_covariance(covariance, "covariance")
    root = None if prior is None else covariance_root(prior)
    if root is not None:
        message = "`covariance` must leave no direction certain. Give each a variance above zero."
        require(lambda root: np.diag(root) != 0, message, root)
    return _Problem(
        *states, as_measurements(measurements), forces, plan, root, bool(chief), bool(drag)
    )


def _solve(problem: _Problem, steps: int, poor_rms: float, throw: bool) -> Fit:
    iterate = functools.partial(_iterate, problem, as_count(steps, "steps"))
    (best, has_converged), _ = fixed_step_first(iterate, as_options(), problem)
    return throw_if_failed(_conclude(problem, best, has_converged, poor_rms), throw)


def fit(
    chief_state: Numbers,
    deputy_state: Numbers,
    measurements: Sequence[Measurements] | Measurements,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Plan | None = None,
    covariance: Numbers | None = None,
    drag: bool = False,
    chief: bool = False,
    steps: int = 20,
    throw: bool = True,
) -> Fit:
    """Fit the deputy's state at t = 0 to measurements by batch least squares, with its covariance.

    It also fits the bias of each sensor that has a `bias_sigma` and `estimate_bias`. The states and
    parameters have first derivatives with respect to the measurements and the forces. These use the
    Gauss-Newton approximation, which omits terms proportional to the residuals.

    The status is `poor_fit` if a sensor's rms residual is significantly over twice its sigma.

    Args:
        chief_state: (6,) the chief's inertial state at t = 0, m and m/s.
        deputy_state: (6,) an initial guess, which should be within about a tenth of the range.
        measurements: The `Measurements` of one sensor, or a list of them for several.
        forces: Point mass and J2 by default.
        plan: The burns, which are taken as exact.
        covariance: (6, 6) the a priori covariance of the initial guess's `rtn`. With it, the guess
            counts as a measurement too.
        drag: Fit the deputy's Cd A / m, and with `chief` the chief's too.
        chief: Fit the chief's state too. This needs measurements of the chief's own position.
        steps: The maximum number of iterations.
        throw: Raise on failure. Otherwise the status says so.
    """
    problem = _as_problem(
        chief_state, deputy_state, measurements, forces, plan, covariance, drag, chief
    )
    return _solve(problem, steps, _POOR_RMS, throw)


def _chief_position(seen: Observation) -> Array:
    return seen.chief[:3]


def _relative_position(seen: Observation) -> Array:
    return (seen.deputy - seen.chief)[:3]


def fit_ephemerides(
    chief_states: Numbers,
    deputy_states: Numbers,
    times: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Plan | None = None,
    chief_sigma: Numbers = 1.0,
    relative_sigma: Numbers = 0.01,
    steps: int = 20,
    throw: bool = True,
) -> Fit:
    """Fit both craft's states at t = 0 to their ephemerides, and their Cd A / m if there is drag.

    Most unmodelled forces move both craft alike. The fit therefore uses the chief's position and,
    with more weight, the relative position. These give the two `residuals`, in inertial axes.
    The status is `poor_fit` if the rms of either is over ten times its sigma.

    Args:
        chief_states: (T, 6) inertial, in the one frame of the forces, m and m/s. For a file, use
            `formats.Ephemeris.states_from`.
        deputy_states: (T, 6) the deputy's states, in the same frame and units.
        times: (T,) seconds, ascending from zero.
        forces: Point mass and J2 by default. Real orbits need `earth.forces`.
        plan: The deputy's burns, which are taken as exact.
        chief_sigma: The error expected in each component of the chief's position, m.
        relative_sigma: The error expected in each component of the relative position, m.
        steps: The maximum number of iterations.
        throw: Raise on failure. Otherwise the status says so.
    """
    require_type(forces, "forces", Forces)
    times = as_stops(times, "times")
    require(lambda first: first == 0, "`times` must start at zero, where the fit does.", times[0])
    chiefs, deputies = (
        as_shape(states, name, (len(times), 6), absolute=True)
        for states, name in ((chief_states, "chief_states"), (deputy_states, "deputy_states"))
    )
    own = FunctionSensor(_chief_position, as_positive(chief_sigma, "chief_sigma", "metres"), 1.0)
    apart = FunctionSensor(
        _relative_position, as_positive(relative_sigma, "relative_sigma", "metres"), 1.0
    )
    measurements = [
        Measurements(own, times, chiefs[:, :3]),
        Measurements(apart, times, (deputies - chiefs)[:, :3]),
    ]
    drag = forces.drag is not None
    problem = _as_problem(chiefs[0], deputies[0], measurements, forces, plan, None, drag, True)
    return _solve(problem, steps, _POOR_EPHEMERIS_RMS, throw)
