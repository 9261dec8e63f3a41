"""Plan the remaining impulses again before each one, from a noisy estimate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Numbers,
    Scalar,
    Vector6,
    as_positive,
    is_concrete,
    require,
    safe_norm,
    solve_without_pivoting,
)
from ..guidance._legs import transitions_to_end
from ..guidance._linear import linearise
from ..maneuvers import Impulses
from ..maneuvers._plans import require_one_plan
from ..truth._pairs import Paths
from ._actual import Actual, all_as_flown
from ._draw import Faults
from ._mission import Mission, measured

# In mean motions. Correcting a metre of any element costs about one of those, at a good time.
_PRICE = 10.0
_REWEIGHTINGS = 12
# The sizes, in m/s and m, below which a burn and a miss count as smooth.
_SMALL_BURN, _SMALL_MISS = 1e-8, 1e-3


class Replanning(eqx.Module):
    """Impulses that are planned again inside each sample. Pass it to `monte_carlo` as the plan.

    A burn in the earliest slot flies as given. Before any other, the deputy's state is estimated,
    with any navigation error, and that burn and all after it are chosen afresh. They keep their
    times, and the problem's axes and largest size. They minimise their delta-v plus `price` times
    the length of the miss that is left, in the linear model about the nominal flight.

    One last burn cannot meet six conditions, and nothing corrects its own error. For a small miss,
    end the plan with three unused slots, a quarter of an orbit or more apart.

    Args:
        plan: `Impulses`. An unused slot is a chance to correct.
        price: The delta-v that it is worth to remove one metre of miss, m/s per m. By default ten
            times the mean motion, which passes over only the corrections that are very wasteful.
    """

    plan: Impulses
    price: Field | None

    def __init__(self, plan: Impulses, price: Numbers | None = None) -> None:
        require_one_plan(plan, "plan", Impulses)
        require(
            lambda delta_vs: len(delta_vs) > 1 or (len(delta_vs) == 1 and not delta_vs.any()),
            "`plan` has no slot after its first burn, so nothing could be planned again. Add some.",
            plan.delta_vs,
        )
        self.plan = plan
        self.price = None if price is None else as_positive(price, "price", "m/s per m")


class Guide(NamedTuple):
    """The nominal flight and the linear model about it. Rows are in order of time."""

    order: Array
    states: Float[Array, "burns 6"]
    miss: Vector6
    transitions: Float[Array, "burns 6 6"]
    effects: Float[Array, "burns 6 3"]
    price: Scalar
    largest: Scalar


@jax.jit
def _so_far(actual: Actual, planned: Impulses, duration: Field, count: Any) -> tuple[Actual, Array]:
    """With only the first `count` burns, and the time of the next."""
    assert isinstance(actual.plan, Impulses)
    now = jnp.append(jnp.sort(planned.times), duration)[count]
    fired = (jnp.argsort(jnp.argsort(planned.times)) < count)[None]
    # A burn that is later than the next one was due has still been fired when that is planned.
    times = jnp.where(fired & (actual.plan.times > now), now, actual.plan.times)
    return actual._replace(plan=Impulses(times, actual.plan.delta_vs * fired[..., None])), now[None]


@jax.jit
def _estimated(paths: Paths, faults: Faults, count: Any, stand_in: Array) -> tuple[Array, Array]:
    chiefs, deputies = paths.chiefs[:, 0], paths.deputies[:, 0]
    if faults.navigation is None:
        return chiefs, deputies
    leaders = jnp.broadcast_to(
        jnp.where(chiefs.any(1)[:, None], chiefs, stand_in[None]), deputies.shape
    )
    estimate = jax.vmap(lambda noise, *states: noise.estimate(*states, count.astype(np.uint32)))
    return chiefs, estimate(faults.navigation, leaders, deputies)


def _seen(mission: Mission, plans: Impulses, faults: Faults, count: Any) -> Array:
    """The estimated mean coordinates once `count` burns have fired."""
    problem, chief = mission.problem, mission.starts[0]
    actual, _ = all_as_flown(plans, faults, problem.duration)
    paths = mission.fly(*_so_far(actual, mission.plan, problem.duration, count))
    return measured(problem, *_estimated(paths, faults, count, chief), paths.status, chief)[0]


def _repeat(step: Any, carry: Any, counts: np.ndarray, *watched: Any) -> Any:
    """Outside `jit` a Python loop, which shares its kernels with an open-loop dispersion."""
    if not is_concrete(carry, watched):
        return jax.lax.scan(lambda carry, count: (step(carry, count), None), carry, counts)[0]
    for count in counts:
        carry = step(carry, np.asarray(count))
    return carry


@eqx.filter_jit
def _guide(mission: Mission, states: Array, price: Field | None) -> Guide:
    problem, linear = mission.problem, linearise(mission.problem)
    assert isinstance(mission.plan, Impulses)
    order = jnp.argsort(mission.plan.times)
    times, to_miss = mission.plan.times[order], linear.required[:, None] * linear.to_coordinates

    return Guide(
        order,
        states[:-1],
        linear.required * (states[-1] - problem.target),
        jnp.einsum("ij,kjl->kil", to_miss, transitions_to_end(problem, linear, times)),
        jnp.einsum("ij,kjl->kil", to_miss, linear.effects(times)),
        _PRICE * linear.rates.n if price is None else price,
        jnp.asarray(np.inf if problem.limits is None else problem.limits.max_delta_v),
    )


def _for_each(plan: Any, faults: Faults) -> Impulses:
    count = len(faults.initial_state)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), plan)


def guide_for(mission: Mission, faultless: Faults, price: Field | None) -> Guide:
    plans = _for_each(mission.plan, faultless)

    def note(states: Array, count: Any) -> Array:
        return states.at[count].set(_seen(mission, plans, faultless, count)[0])

    counts = np.arange(mission.burns + 1)
    return _guide(mission, _repeat(note, jnp.zeros((len(counts), 6)), counts, mission), price)


def _cheapest(guide: Guide, coasting_miss: Vector6, start: Array, free: Array) -> Array:
    """By least squares, weighted each time by the sizes last found. The miss is one more burn."""
    grams = jnp.einsum("kij,klj->kil", guide.effects, guide.effects)

    def reweigh(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, sizes, left = carry
        weights, slack = free * (sizes + _SMALL_BURN), (left + _SMALL_MISS) / guide.price
        gram = jnp.tensordot(weights, grams, 1) + slack * jnp.eye(6)
        y = solve_without_pivoting(gram, coasting_miss[:, None])[:, 0]
        delta_vs = -weights[:, None] * jnp.einsum("i,kij->kj", y, guide.effects)
        return delta_vs, safe_norm(delta_vs), slack * safe_norm(y)

    left = safe_norm(coasting_miss + jnp.einsum("kij,kj->i", guide.effects, start * free[:, None]))
    first = start, safe_norm(start) + left * guide.price / _PRICE, left
    delta_vs, sizes, _ = jax.lax.fori_loop(0, _REWEIGHTINGS, reweigh, first)
    over = sizes > guide.largest
    return delta_vs * (jnp.where(over, guide.largest, 1.0) / jnp.where(over, sizes, 1.0))[:, None]


@jax.jit
def _corrected(
    guide: Guide, planned: Impulses, plans: Impulses, seen: Array, count: Any
) -> Impulses:
    as_given = (count == 0) & planned.delta_vs[guide.order[0]].any()
    free = (jnp.arange(len(guide.order)) >= count) & ~as_given
    to_come = jnp.einsum("kij,kj->i", guide.effects, planned.delta_vs[guide.order] * free[:, None])

    def correct(delta_vs: Array, state: Vector6) -> Array:
        miss = guide.miss - to_come + guide.transitions[count] @ (state - guide.states[count])
        found = _cheapest(guide, miss, delta_vs[guide.order], free)
        return delta_vs.at[guide.order].set(jnp.where(free[:, None], found, delta_vs[guide.order]))

    return Impulses(plans.times, jax.vmap(correct)(plans.delta_vs, seen))


def commanded(mission: Mission, guide: Guide, faults: Faults) -> Impulses:
    """What each sample ends up asking of its thruster."""

    def plan_again(plans: Impulses, count: Any) -> Impulses:
        return _corrected(guide, mission.plan, plans, _seen(mission, plans, faults, count), count)

    plans, counts = _for_each(mission.plan, faults), np.arange(mission.burns)
    given: Any = mission.plan
    if is_concrete(given) and np.asarray(given.delta_vs)[np.argmin(np.asarray(given.times))].any():
        counts = counts[1:]
    return _repeat(plan_again, plans, counts, mission, guide, faults)
