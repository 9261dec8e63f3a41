"""Find the best wait of an input-shaping profile by descent from several starts.

The constants are design choices, and none is fitted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    Field,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    any_failure,
    as_count,
    first_failure,
    first_order_only,
    require_type,
    safe_norm,
    throw_if_failed,
    without_derivative,
)
from ..guidance import Shaping
from ..guidance._internal import Inputs, Shaper, as_inputs, as_size, build_shaping
from ..orbits import Body
from ..orbits._internal import as_state, mean_from_osculating
from ..relative._internal import offset_from_rtn
from ..truth import Forces, Stormer, propagate
from ..truth._internal import MAX_STEPS, TOLERANCE, Options, Solver, as_refinement_options

Phases = Float[Array, " starts"]

# Steps use only the gradient's sign, so the curve's scale does not matter. They add up to
# 0.2 / (1 - 0.85) = 1.3 rad, which is more than the distance between two starts.
_DEFAULT_OPTIMIZER = optax.sign_sgd(optax.exponential_decay(0.2, 1, 0.85))
_EVEN_STARTS = 2 * np.pi * (np.arange(6) + 0.5) / 6
# Radians of wait over which the loss is differenced, for the derivative of its minimum.
_DIFFERENCE_STEP = 2e-3
# Of the waits whose ellipse is within this many metres of the best, the shortest is taken.
_TIE_TOLERANCE = 1e-4


class _Truth(NamedTuple):
    chief: Field
    forces: Forces
    options: Options


def _eccentricity(state: Vector6, body: Body) -> Float[Array, "3"]:
    position, velocity = jnp.split(mean_from_osculating(state, body), 2)
    momentum = jnp.cross(position, velocity)
    return jnp.cross(velocity, momentum) / body.mu - position / safe_norm(position)


def _flown_sizes(
    shaper: Shaper, rtn: Vector6, truth: _Truth, waits: Phases
) -> tuple[Phases, StatusItem]:
    """2 a |δe| in mean elements. It is constant in a coast, so all waits share one final time."""
    chief, forces, options = truth
    deputies = jnp.broadcast_to(chief + offset_from_rtn(chief, rtn), (len(waits), 6))
    ends = shaper.duration(jnp.linspace(0, 1.01, 65) * shaper.period)
    plans, end = jax.vmap(shaper.plan)(waits), jax.lax.stop_gradient(ends.max())[None]
    flight = propagate(
        chief, deputies, end, forces, plan=plans, throw=False, **options.as_keywords()
    )
    states = jnp.concatenate([flight.chief, flight.deputies[:, 0]])
    vectors = jax.vmap(_eccentricity, (0, None))(states, forces.body)
    a = jnp.cbrt(forces.body.mu / shaper.n**2)
    return 2 * a * safe_norm(vectors[1:] - vectors[:1]), any_failure(flight.status)


def _curve(inputs: Inputs, truth: _Truth | None) -> Callable[[Phases], tuple[Phases, StatusItem]]:
    shaper = Shaper.of(*inputs)
    if truth is None:
        return lambda phases: (shaper.size(phases / shaper.n), Status.successful)
    return lambda phases: _flown_sizes(shaper, inputs[0], truth, phases / shaper.n)


@cached_jit(static=["optimizer", "steps"])
def _search(setting: Any, optimizer: optax.GradientTransformation, steps: int) -> Scalar:
    inputs, truth, wanted = setting
    shaper, curve = Shaper.of(*inputs), _curve(inputs, truth)
    closed_form = shaper.extreme_wait(jnp.ones(())), shaper.wait_for(wanted)[0]
    phases = jnp.append(jnp.stack(closed_form) * shaper.n, _EVEN_STARTS)

    def step(
        carry: tuple[Phases, Any], _: None
    ) -> tuple[tuple[Phases, Any], tuple[Phases, Phases]]:
        phases, state = carry
        # Each start has its own flight, so one tangent gives every slope.
        sizes, slopes = jax.jvp(lambda x: curve(x)[0], (phases,), (jnp.ones_like(phases),))
        update, state = optimizer.update(2 * (sizes - wanted) * slopes, state, phases)
        next_phases = jnp.clip(phases + jnp.asarray(update), 0, 2 * np.pi)
        return (next_phases, state), (phases, jnp.nan_to_num(jnp.abs(sizes - wanted), nan=jnp.inf))

    _, (iterates, errors) = jax.lax.scan(step, (phases, optimizer.init(phases)), length=steps)
    found = jnp.take_along_axis(iterates, errors.argmin(axis=0)[None], axis=0)[0]
    return jnp.min(jnp.where(errors.min(axis=0) <= errors.min() + _TIE_TOLERANCE, found, jnp.inf))


@cached_jit
def _conclude(setting: Any, phase: Scalar) -> Shaping:
    inputs, truth, wanted = setting
    shaper, inside = (
        Shaper.of(*inputs),
        (phase > _DIFFERENCE_STEP) & (phase < 2 * np.pi - _DIFFERENCE_STEP),
    )
    sizes, status = _curve(inputs, truth)(
        phase + _DIFFERENCE_STEP * inside * np.array([-1.0, 0, 1])
    )
    shift = _shift_of_minimum((sizes - wanted) ** 2)
    slope = jax.lax.stop_gradient(sizes[2] - sizes[0]) / (2 * _DIFFERENCE_STEP)
    status = first_failure(shaper.status, status)
    return build_shaping(shaper, (phase + shift) / shaper.n, sizes[1] + slope * shift, status)


@jax.custom_jvp
def _shift_of_minimum(losses: Float[Array, "3"]) -> Scalar:
    """Zero, with the derivative of the lowest point of the parabola through three losses."""
    return jnp.zeros(())


@_shift_of_minimum.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
    (losses,), (changes,) = first_order_only(primals), tangents
    curvature = losses[0] - 2 * losses[1] + losses[2]
    gain = jnp.where(
        curvature > 0, _DIFFERENCE_STEP / 2 / jnp.where(curvature > 0, curvature, 1.0), 0.0
    )
    return jnp.zeros(()), gain * (changes[0] - changes[2])


def wait(
    rtn: Numbers,
    n: Numbers,
    max_acceleration: Numbers,
    target_offset: Numbers,
    *,
    ellipse: Numbers = 0.0,
    chief_state: Numbers | None = None,
    forces: Forces | None = None,
    optimizer: optax.GradientTransformation = _DEFAULT_OPTIMIZER,
    steps: int = 100,
    throw: bool = True,
    solver: Solver | None = None,
    integration_tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
) -> Shaping:
    """`guidance.input_shaping` with the wait that brings the final ellipse nearest to a size.

    optax descends from the closed form's waits and from six more across one period, all at once,
    so it finds the best wait and not the nearest. Only the wait moves: `arcs` then corrects the
    firing times, for the miss along track. The closed form is Eq 12 to 14 of Bevilacqua and Lovell.

    Args:
        rtn: (6,) the deputy in the chief's RTN frame at t = 0, m and m/s.
        n: The circular chief's mean motion, rad/s.
        max_acceleration: The level of the largest firings, m/s².
        target_offset: The final y_d, m.
        ellipse: The wanted a_e, m. By default the smallest is found. `.ellipse` is what is reached.
        chief_state: (6,) inertial, m and m/s, on the near-circular orbit whose mean motion is `n`.
            If it is given, the profile is flown in the truth model, and a_e is 2 a |δe| in mean
            elements. Otherwise it is flown in closed form.
        forces: For the truth model. Point mass and J2 by default.
        optimizer: Any optax optimizer that needs only gradients. It moves n times the wait.
        steps: The number of optimizer steps.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        integration_tolerance: The `tolerance` of `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take in one flight.

    Examples:
        >>> start = [-604.3154, -4258.4267, 0, 0.3511483, 1.3674158, 0]
        >>> round(float(refine.wait(start, 1.1313759e-3, 1e-5, 0).wait))
        2490
    """
    inputs, truth = as_inputs(rtn, n, max_acceleration, target_offset), None
    require_type(forces, "forces", Forces, type(None))
    if chief_state is not None:
        forces = Forces() if forces is None else forces
        chief = as_state(chief_state, "chief_state", forces.body)
        # The chief is near-circular, so the Störmer method alone is enough.
        solver = Stormer() if solver is None else solver
        truth = _Truth(
            chief, forces, as_refinement_options(solver, integration_tolerance, max_steps)
        )
    elif forces is not None:
        raise ValueError("`forces` are for the truth model, so give the `chief_state` too.")
    setting = inputs, truth, as_size(ellipse)
    phase = _search(without_derivative(setting), optimizer, as_count(steps, "steps"))
    return throw_if_failed(_conclude(setting, phase), throw)
