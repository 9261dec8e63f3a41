"""Delta-v without a plan: a true lower bound, and the paper's estimate, which is not one."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._cache import cached_jit
from ..._core import Scalar, safe_norm, succeeded
from ...models._internal import drift_matrix, largest_effects
from .._linear import LinearProblem, linearise
from .._problem import Reconfiguration, input_status, require_problem

# Rows that gather the six modified elements into δa, δλ_e, δẽ and δi.
_GROUPS = np.repeat(np.eye(4), [1, 1, 2, 2], axis=1)


def _group_sizes(linear: LinearProblem) -> Float[Array, "4"]:
    return safe_norm(_GROUPS * linear.gap[None])


def simple_bound(linear: LinearProblem) -> Scalar:
    """No group of elements can change by more than its largest response, times the delta-v."""
    drift = drift_matrix(linear.chief, linear.body)
    blocks = _GROUPS[:, None, :, None] * _GROUPS[None, :, None, :] * drift[None, None]
    growth = jnp.eye(4) + linear.duration * safe_norm(blocks.reshape(4, 4, 36))
    responses = growth @ largest_effects(safe_norm(linear.chief.e_vector))
    # With δi free, so is any group that δi enters on the way to the problem's coordinates.
    free = safe_norm(_GROUPS * (linear.from_coordinates[:, 4:] ** 2).sum(axis=1)[None]) > 0
    sizes = jnp.where(free & (linear.required[5] == 0), 0.0, _group_sizes(linear))
    return linear.rates.n * jnp.max(sizes / responses)


class Estimate(eqx.Module):
    """What `delta_v_estimate` returns.

    Attributes:
        delta_v: The largest of the terms, m/s.
        terms: What the changes of δa, δλ_e and δẽ would each cost alone, m/s.
        dominant: The index of the largest: 0 for δa, 1 for δλ_e, 2 for δẽ. It is 2 where
            Chernick and D'Amico's Eq 64 holds.
    """

    delta_v: Scalar
    terms: Float[Array, "3"]
    dominant: Int[Array, ""]


@cached_jit
def _estimate(problem: Reconfiguration) -> Estimate:
    linear = linearise(problem)
    n, e, eta = linear.rates.n, safe_norm(linear.chief.e_vector), linear.chief.eta
    sweep = n * linear.duration
    on_longitude = jnp.maximum(3 * e * sweep + 2 * eta**3, 3 * (1 + e) * sweep)
    terms = n * eta * _group_sizes(linear)[:3] / jnp.stack([2 * (1 + e), on_longitude, 2 * eta**2])
    terms = jnp.where(succeeded(input_status(problem)), terms, jnp.nan)
    return Estimate(terms.max(), terms, terms.argmax())


def delta_v_estimate(problem: Reconfiguration) -> Estimate:
    """Chernick and D'Amico's estimate of the in-plane delta-v (Eq 21 and 22).

    The paper calls it a lower bound, but it is not: it can be a fifth above the optimum for an
    eccentric chief, and as low as a third of the optimum when the changes of δa and δλ conflict. It
    ignores δi, windows and limits. For a true bound see `.lower_bound` of any planner.

    Args:
        problem: The reconfiguration to estimate.

    Returns:
        An `Estimate`, in m/s.
    """
    require_problem(problem)
    return _estimate(problem)
