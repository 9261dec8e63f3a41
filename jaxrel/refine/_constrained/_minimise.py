"""The constrained optimiser: it descends on `_barrier`'s merit, while the barriers are lowered.

With the times held the problem is convex, or nearly, and Newton's method solves it. The times
follow the gradient that is left once the delta-vs have adapted, and optax makes their steps. A
line search compares both kinds of step, each bent to follow the constraints as in Nocedal and
Wright, "Numerical Optimization" (2006), section 15.6. The constants are design choices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from ..._cache import cached_filter_jit
from ..._core import Scalar, pick, safe_norm
from ...guidance._internal import LARGEST_TURN, Box
from ._barrier import Stage, margins_of
from ._newton import Merit, Model, Restraint, model_at
from ._program import Program, Slots, Variables

PLAIN_DESCENT = optax.sgd(1.0)

# Each row is a `Stage`, then the fall of the merit that ends it, as a share of its barrier.
_STAGES = np.array(
    [
        (5e-3, 3.0, 5e-3, 0.05),
        (1e-3, 30.0, 3e-4, 0.05),
        (2e-4, 300.0, 2e-5, 0.05),
        (4e-5, 300.0, 4e-6, 0.1),
        (1e-5, 300.0, 1e-7, 0.01),
        (1e-5, 300.0, 1e-8, 1e-4),
    ]
)
# The stages at which to begin: from any plan, from one near its answer, and with the times held.
COLD, WARM, HELD = 0, 1, 2
# The times move in this many stages, after which each may take so many more of Newton's steps.
_MOVING_STAGES, _NEWTON_STEPS = 4, 30
_LENGTHS = np.array([4, 2, 1, 0.7, 0.45, 0.3, 0.2, 0.12, 0.06, 0.02, 5e-3, 1e-3, 1e-4])
_LARGEST_MULTIPLIER = 1e3
# On a grid of times equally cheap plans abound. A cost that is slightly concave, in the share that
# a burn has above a floor, picks one of few burns.
_CONCAVITY, _LIGHTEST = 0.05, 0.01


class Minimum(NamedTuple):
    """The largest error and the most that an inequality is broken by are in m/s."""

    variables: Variables
    multipliers: Float[Array, "craft errors 1"]
    error: Scalar
    violation: Scalar


class _Progress(NamedTuple):
    stage: Array
    steps: Array  # in this stage
    variables: Variables
    multipliers: Float[Array, "craft errors 1"]
    weights: Float[Array, "craft burns"]
    damping: Scalar  # a burn's curvature in time, over that of turning it
    optimizer_state: Any


def _unit(program: Program, variables: Variables, error: Any = 0.0) -> Scalar:
    return safe_norm(variables[..., :3]).sum(axis=1).mean() + error + program.rate


def _merit_at(
    program: Program,
    slots: Slots,
    unit: Scalar,
    stage: Any,
    variables: Variables,
    rest: tuple[Array, Array, Restraint],
) -> Merit:
    numbers = Stage(*jnp.asarray(_STAGES)[stage, :3])
    return Merit(program, slots, unit, numbers, *rest, program.encounters(slots.plans(variables)))


def final_merit(program: Program, slots: Slots, variables: Variables, multipliers: Array) -> Merit:
    rest = multipliers, jnp.ones(variables.shape[:2]), Restraint(variables, 0.0)
    return _merit_at(program, slots, _unit(program, variables), -1, variables, rest)


def _time_gradient(model: Model, merit: Merit, progress: _Progress) -> Array:
    """Once the delta-vs have adapted, and over the curvature. Zero where a bound is pressed on."""
    hessian, box, variables = model.hessian, merit.slots.spaces.box, progress.variables
    systems, slots = hessian.shape[:2]
    mixed = hessian[:, :, :3, :, 3].reshape(systems, -1, slots)
    response = model.solve(mixed)
    gradient = model.gradient.reshape(systems, slots, 4)
    slope = gradient[..., 3] - jnp.einsum(
        "svt,sv->st", response, gradient[..., :3].reshape(systems, -1)
    )
    early, late = (
        each.reshape(systems, slots)
        for each in (variables[..., 3] <= box.earliest, variables[..., 3] >= box.latest)
    )
    free = ~((early & (slope >= 0)) | (late & (slope <= 0)))
    sizes = (safe_norm(variables[..., :3]) / merit.unit).reshape(systems, slots)
    curvature = hessian[:, :, 3, :, 3] - jnp.einsum("svt,svu->stu", mixed, response)
    curvature *= free[:, None] & free[:, :, None]
    curvature += np.eye(slots)[None] * (progress.damping * (sizes + merit.stage.barrier))[:, None]
    scaled = cho_solve(cho_factor(curvature), (slope * free)[..., None])
    return jnp.nan_to_num(scaled).reshape(variables.shape[:2])


def _line_search(
    model: Model, merit: Merit, variables: Variables, turn: Array
) -> tuple[Array, Array, Scalar]:
    """Plans along the step that has this change of phase, their merits, and the slope along it."""
    box, in_time = merit.slots.spaces.box, jnp.zeros_like(variables).at[..., 3].set(turn)

    def moved(step: Variables) -> Variables:
        # A time near its bound must be exactly on it, or a burn could slip past a waypoint.
        plan, near = variables + step * model.scales, 1e-9 * model.scales[..., 3]
        times = jnp.where(plan[..., 3] <= box.earliest + near, box.earliest, plan[..., 3])
        return plan.at[..., 3].set(jnp.where(times >= box.latest - near, box.latest, times))

    pushed = jnp.einsum("saib,sb->sai", model.hessian[..., 3], turn.reshape(len(model.factor), -1))
    step = in_time + model.held_step(model.gradient + pushed.reshape(variables.shape))
    rows = zip(merit.rows(moved(step)), model.rows, model.push(step), strict=True)
    bend = jnp.nan_to_num(model.cancel(end - start - linear for end, start, linear in rows))
    plans = jax.vmap(lambda length: moved(length * step + length**2 * bend))(_LENGTHS)
    values = jax.vmap(lambda plan: merit.value(plan, merit.rows(plan)))(plans)
    return plans, jnp.where(jnp.isnan(values), np.inf, values), jnp.vdot(model.gradient, step)


def _step(
    merit: Merit, progress: _Progress, optimizer: optax.GradientTransformation | None, moves: Array
) -> tuple[_Progress, Scalar]:
    """One step, and about how much was left to gain. With no optimizer the times are fixed."""
    variables, box = progress.variables, merit.slots.spaces.box
    model = model_at(merit, variables, optimizer is not None)
    times, state = variables[..., 3], progress.optimizer_state
    turns = jnp.zeros((1, *times.shape))
    if optimizer is not None:
        seconds = jnp.where(model.scales[..., 3] > 0, model.scales[..., 3], np.inf)
        gradient = _time_gradient(model, merit, progress) * moves
        turn, state = optimizer.update(gradient, state, times / seconds)
        turn = jnp.asarray(turn) * moves
        turn *= LARGEST_TURN / jnp.maximum(jnp.abs(turn), LARGEST_TURN)
        turn = jnp.clip(turn, (box.earliest - times) / seconds, (box.latest - times) / seconds)
        turns = jnp.append(turns, turn[None], axis=0)
    plans, values, slopes = jax.vmap(lambda turn: _line_search(model, merit, variables, turn))(
        turns
    )

    kind, length = jnp.unravel_index(jnp.argmin(values), values.shape)
    gain = merit.value(variables, model.rows) - values[kind, length]
    # Far from the best delta-vs, a short step says nothing about the times.
    reach = jnp.asarray(_LENGTHS)[jnp.argmin(values, axis=1)]
    is_poor = (kind == 0) | (reach[-1] < jnp.minimum(reach[0], 1.0) / 2)
    change = jnp.where(is_poor, 2.0, jnp.where(reach[-1] >= 1, 0.5, 1.0))
    progress = progress._replace(
        variables=jnp.where(gain > 0, plans[kind, length], variables),
        damping=jnp.clip(progress.damping * change, 0.03, 100.0),
        optimizer_state=state,
    )
    return progress, jnp.where(gain > 0, jnp.maximum(gain, -slopes[0] / 2), 0.0)


def _shortfalls(merit: Merit, variables: Variables) -> tuple[Scalar, Scalar]:
    errors, *others = merit.rows(variables)
    least = jnp.array([0.0, *(margins_of(each).min() for each in others)]).min()
    return jnp.abs(errors).max() * merit.unit, -least * merit.unit


@cached_filter_jit
def minimise(
    program: Program,
    slots: Slots,
    start: Variables,
    first_stage: Any,
    stiffness: Any,
    optimizer: optax.GradientTransformation | None,
    steps: int = 0,
) -> Minimum:
    """From `COLD`, `WARM` or `HELD`, with about `steps` changes of the times at most.

    `stiffness` restrains the delta-vs from leaving the start. With no optimizer the times
    are those of a grid, and few of them are wanted in the answer.
    """
    errors = program.errors(slots.plans(start))
    unit, time_steps = _unit(program, start, jnp.abs(errors).max()), -(-steps // _MOVING_STAGES)

    def merit_of(progress: _Progress) -> Merit:
        stage, _, variables, multipliers, weights = progress[:5]
        rest = multipliers, weights, Restraint(start, stiffness)
        return _merit_at(program, slots, unit, stage, variables, rest)

    def advance(progress: _Progress) -> _Progress:
        stage, merit = progress.stage, merit_of(progress)
        moves = (first_stage < HELD) & (stage < _MOVING_STAGES) & (progress.steps < time_steps)
        progress, left = _step(merit, progress, optimizer, moves)
        progress = progress._replace(steps=progress.steps + 1)
        ends = ~(left > jnp.asarray(_STAGES)[stage, 3] * merit.stage.barrier * len(start))
        ends |= progress.steps >= time_steps + _NEWTON_STEPS

        pull = program.errors(slots.plans(progress.variables)) / (unit * merit.stage.softness)
        shares = safe_norm(progress.variables[..., :3]) / unit + _LIGHTEST
        following = progress._replace(
            stage=stage + 1,
            steps=0 * progress.steps,
            multipliers=jnp.clip(
                merit.multipliers + pull, -_LARGEST_MULTIPLIER, _LARGEST_MULTIPLIER
            ),
            weights=progress.weights if optimizer else shares**-_CONCAVITY,
            damping=jnp.minimum(progress.damping, 4.0),
        )
        return pick(ends, following, progress)

    state = optimizer.init(start[..., 3]) if optimizer else None
    blank = jnp.zeros_like(errors), jnp.ones(start.shape[:2]), jnp.ones(())
    first = _Progress(jnp.asarray(first_stage), jnp.zeros((), int), start, *blank, state)
    end = jax.lax.while_loop(lambda progress: progress.stage < len(_STAGES), advance, first)
    box = slots.spaces.box._replace(smallest=slots.smallest)
    variables = jax.vmap(Box.confine)(box, end.variables)
    merit = merit_of(end._replace(variables=variables))
    return Minimum(variables, end.multipliers, *_shortfalls(merit, variables))
