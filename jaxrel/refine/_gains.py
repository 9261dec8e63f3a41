"""Tune a feedback law's gains and start time by gradient, through the closed loop.

The bounds on the final error enter as a smoothed exact penalty: see Nocedal and Wright, "Numerical
Optimization" (2006), section 17.2. The default optimizer is that of Kingma and Ba, "Adam: a method
for stochastic optimization", ICLR (2015). The constants are design choices, and none is fitted.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._cache import cached_filter_jit
from .._core import (
    AbstractOutcome,
    Boxed,
    Field,
    Flag,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    as_positive,
    fail,
    require_type,
    safe_norm,
    throw_if_failed,
    without_derivative,
)
from ..orbits._internal import Coast, as_state
from ..truth import AbstractLaw, Feedback, Forces, Trajectory, propagate
from ..truth._internal import (
    DEFAULT_FORCES,
    MAX_STEPS,
    TOLERANCE,
    Control,
    Options,
    Solver,
    Spacecraft,
    as_controller,
    as_refinement_options,
    fly,
    require_one_deputy,
    trajectory_of,
)

# The logarithm of each gain's factor, then the start time in radians of the chief's orbit.
Variables = Float[Array, " variables"]

# The search integrates loosely, so it aims at this fraction of the tolerances.
_MARGIN = 0.97
# The penalty, as a fraction of the delta-v, for each factor of e by which an error is too large.
# It exceeds the few percent of delta-v that such a factor takes to remove. The second number is
# the width over which the penalty is smoothed, and it begins three widths below the tolerance.
_PENALTY, _SOFTNESS = 0.2, 0.05
# Gains that need more integration steps than this count as failed, so that they cannot stall a run.
_MOST_STEPS_PER_ORBIT = 400


class Tuning(AbstractOutcome):
    """What `gains` returns. If no gains meet the tolerances, it holds those that came nearest.

    Attributes:
        control: The `truth.Feedback`, with its tuned gains and start.
        total_delta_v: The delta-v that the tuned controller uses in the truth model, m/s.
        error: (6,) the law's final error in position and velocity, m and m/s.
        history: (steps, starts) the delta-v at each step, m/s. NaN for a failed flight.
        status: A `Status`. See also `.ok` and `.message`.
    """

    control: Feedback
    total_delta_v: Scalar
    error: Vector6
    history: Float[Array, "steps starts"]
    status: StatusItem


def _tuned_parts(feedback: Any) -> tuple[Any, Any]:
    return feedback.law.gains, feedback.start


class _Task(NamedTuple):
    feedback: Feedback
    chief: Field
    deputy: Field
    duration: Field
    forces: Forces
    tolerances: Array
    options: Options

    @property
    def rate(self) -> Scalar:
        return Coast.of(jnp.asarray(self.chief), self.forces.body).n

    def feedback_at(self, variables: Variables) -> Feedback:
        given, factors = self.feedback.law.gains, jnp.exp(variables[:-1])  # pyright: ignore
        # Scaling rows and columns alike keeps a matrix positive definite.
        gains = given * (jnp.sqrt(jnp.outer(factors, factors)) if given.ndim == 2 else factors)
        return eqx.tree_at(
            _tuned_parts,
            self.feedback,
            (gains, variables[-1] / self.rate),
        )

    def fly_each(self, variables: Float[Array, "starts variables"], options: Options) -> Trajectory:
        """Each row's loop is one lane of a fleet."""
        tuned = jax.vmap(lambda row: _tuned_parts(self.feedback_at(row)))(variables)
        nothing = jax.tree.map(lambda _: None, self.feedback)
        own = eqx.tree_at(_tuned_parts, nothing, tuned, is_leaf=lambda leaf: leaf is None)
        control, end, count = (
            Control(Boxed(self.feedback), own),
            self.duration[None],
            len(variables),
        )
        chief, deputies = (
            Spacecraft(self.chief[None]),
            Spacecraft(jnp.tile(self.deputy, (count, 1))),
        )
        paths = fly(chief, deputies, end, self.forces, options, control)
        return trajectory_of(paths, end, 1.0, control, (count,))

    def error_ratios(self, error: Vector6) -> Float[Array, "2"]:
        return safe_norm(error.reshape(2, 3)) / self.tolerances


@cached_filter_jit
def _search(
    task: _Task, optimizer: optax.GradientTransformation | None, starts: int, steps: int
) -> tuple[Variables, Array]:
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.12, steps, 0.02), b1=0.8, b2=0.95)
    flight_angle = task.rate * task.duration
    most_steps = _MOST_STEPS_PER_ORBIT * (1 + flight_angle / (2 * np.pi))
    if task.feedback.sample_period is not None:
        most_steps += 2 * task.duration / task.feedback.sample_period
    # That limit ends a flight whose gains have run away. It is sized for the default solver.
    if task.options.solver is not None:
        most_steps = task.options.max_steps
    loose = Options(
        task.options.solver, task.tolerances[0], jnp.minimum(most_steps, task.options.max_steps)
    )

    def loss(delta_v: Scalar, error: Vector6, ok: Flag) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        error_ratios = task.error_ratios(error)
        excess = jnp.log(error_ratios / _MARGIN + 1e-30)
        value = (
            jnp.log(delta_v + 1e-30)
            + _PENALTY * jnp.sum(jax.nn.softplus(excess / _SOFTNESS + 3)) * _SOFTNESS
        )
        # Any gains within the tolerances rank above all that are not.
        rank = jnp.where(excess.max() <= 0, jnp.arctan(jnp.log(delta_v + 1e-30)), 2 + excess.max())
        return value, (jnp.where(ok, rank, jnp.inf), jnp.where(ok, delta_v, jnp.nan))

    def step(carry: Any, _: None) -> tuple[Any, tuple[Array, Array, Array]]:
        variables, last_good, state = carry

        # The starts do not interact, so one shift of them all gives each one's gradient.
        def losses(shift: Variables) -> tuple[Array, tuple[Array, Array]]:
            flight: Any = task.fly_each(variables + shift[None], loose)
            return jax.vmap(loss)(flight.delta_v[:, 0], flight.error[:, 0], flight.ok)

        gradients, (ranks, delta_vs) = jax.jacfwd(losses, has_aux=True)(0 * variables[0])
        update, state = optimizer.update(jnp.nan_to_num(gradients), state, variables)
        next_variables = variables + jnp.asarray(update)
        next_variables = next_variables.at[:, -1].set(
            jnp.clip(next_variables[:, -1], 0, flight_angle)
        )
        # A start whose flight failed goes halfway back to its last good one.
        failed = jnp.isnan(delta_vs)[:, None]
        carry = (
            jnp.where(failed, (variables + last_good) / 2, next_variables),
            jnp.where(failed, last_good, variables),
        )
        return (*carry, state), (variables, ranks, delta_vs)

    delays = jnp.minimum(2 * np.pi, flight_angle / 2) * np.arange(starts) / starts
    first = jnp.zeros((starts, len(task.feedback.law.gains) + 1))  # pyright: ignore
    first = first.at[:, -1].set(jnp.minimum(task.feedback.start * task.rate + delays, flight_angle))
    _, (iterates, ranks, history) = jax.lax.scan(
        step, (first, first, optimizer.init(first)), length=steps
    )
    return iterates.reshape(steps * starts, -1)[jnp.argmin(ranks)], history


def gains(
    chief_state: Numbers,
    deputy_state: Numbers,
    control: Feedback | AbstractLaw,
    duration: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    position_tolerance: Numbers = 1.0,
    velocity_tolerance: Numbers = 1e-3,
    starts: int = 6,
    steps: int = 120,
    optimizer: optax.GradientTransformation | None = None,
    throw: bool = True,
    solver: Solver | None = None,
    integration_tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
) -> Tuning:
    """The gains and start time of least delta-v that bring a law's final error within bounds.

    optax descends through the closed loop from several start times across one orbit, all at once.
    It scales each of the law's `gains`, so their signs and zeros stay. The cheapest controller that
    met the bounds is then flown again at full accuracy. It is not guaranteed to be the global
    optimum. Derivatives of the result hold the tuned factors and start fixed.

    Args:
        chief_state: (6,) the chief's inertial state at t = 0, m and m/s.
        deputy_state: (6,) the deputy's inertial state at t = 0, m and m/s.
        control: The controller to start from. The law needs a field `gains`: a vector, or a
            symmetric matrix.
        duration: When the error is measured, in seconds from t = 0.
        forces: Point mass and J2 by default.
        position_tolerance: The bound on the size of the final error in position, m.
        velocity_tolerance: The bound on the size of the final error in velocity, m/s.
        starts: How many descents to run.
        steps: How many steps each takes.
        optimizer: Any optax optimizer that needs only gradients. It moves the logarithms of the
            gains, and the start in radians. The default is Adam with a falling rate.
        throw: Raise on failure. Otherwise the status says so.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        integration_tolerance: The `tolerance` of `truth.propagate` for that last flight, m.
        max_steps: The most steps that one spacecraft may take in one flight.
    """
    require_one_deputy(forces)
    require_type(control, "control", Feedback, AbstractLaw)
    feedback: Any = as_controller(control)
    options = as_refinement_options(solver, integration_tolerance, max_steps)
    given: Any = getattr(feedback.law, "gains", None)
    if not (eqx.is_inexact_array(given) and given.ndim in (1, 2)):
        raise ValueError("The law needs a field `gains` to tune: a vector or a matrix of floats.")
    tolerances = (
        as_positive(position_tolerance, "position_tolerance", "metres"),
        as_positive(velocity_tolerance, "velocity_tolerance", "m/s"),
    )
    task = _Task(
        feedback,
        as_state(chief_state, "chief_state", forces.body),
        as_state(deputy_state, "deputy_state", forces.body),
        as_positive(duration, "duration", "seconds"),
        forces,
        jnp.stack(tolerances),
        options,
    )
    counts = as_count(starts, "starts"), as_count(steps, "steps")
    best, history = _search(without_derivative(task), optimizer, *counts)
    tuned = task.feedback_at(best)
    states, end = (task.chief, task.deputy), task.duration[None]
    flight = propagate(*states, end, forces, control=tuned, throw=False, **options.as_keywords())
    assert flight.error is not None and flight.delta_v is not None
    status = fail(flight.status, ~(task.error_ratios(flight.error[0]).max() <= 1), Status.not_tuned)
    return throw_if_failed(
        Tuning(tuned, flight.delta_v[0], flight.error[0], history, status), throw
    )
