"""Which error causes how much of the spread."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._cache import brief_work, cached_jit
from ..._core import as_count, is_eager
from ..._device import on_cpu
from ...guidance import Reconfiguration
from ...navigation import Filter
from ...navigation._internal import FilterWarning
from ...truth import Forces
from ...truth._internal import as_options, gains_from_table
from ._batches import on_every_core
from ._draw import Sampler, only, sources_of
from ._flight import Flyable, parts_of
from ._mission import slot_count
from ._monte_carlo import monte_carlo
from ._navigation import with_sensor_noise
from ._samples import Samples

# Below this variance, in m² or m²/s², a spread is the integrator's rounding.
_NOISE = (1e-10,) * 6 + (1e-20,)


@cached_jit
def _variances(flown: Samples) -> Float[Array, "7"]:
    spent = jnp.var(jnp.nan_to_num(flown.total_delta_v), where=flown.ok, ddof=1)
    variance = jnp.append(flown.miss_std**2, spent)
    return jnp.where(variance < jnp.array(_NOISE), 0.0, variance)


def variances_by_source(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Sampler,
    samples: int,
    seed: ArrayLike,
    forces: Forces | None,
    navigation: Filter | None = None,
    **watch: Any,
) -> dict[str, Float[Array, "7"]]:
    """`watch` has the arguments with which a study has already sought closest approaches."""
    # With a filter or costly forces, seeking them again is quicker than compiling other flights.
    is_costly = forces is not None and gains_from_table(forces, as_options())
    watch = watch if is_costly or navigation is not None else {}
    options = {
        "samples": as_count(samples, "samples", 2),
        "seed": seed,
        "forces": forces,
        "navigation": navigation,
    }

    def variances(name: str) -> Array:
        flown = monte_carlo(problem, plan, only(errors, name), **options, **watch)
        with brief_work():
            return _variances(dataclasses.replace(flown, approach=None, navigation=None))

    sampler = errors if navigation is None else with_sensor_noise(errors)
    names = list(sources_of(sampler, slot_count(**parts_of(problem, plan))))
    may_share = on_cpu() and is_eager(problem, plan, errors, options, watch)
    with warnings.catch_warnings():
        # A filter that is tuned for all the errors is not to be judged on one.
        warnings.simplefilter("ignore", FilterWarning)
        # A closed loop's samples fill too few batches to share among the cores.
        found = on_every_core(variances, names) if may_share else map(variances, names)
        return dict(zip(names, found, strict=True))


@cached_jit
def _shares(parts: list[Array]) -> list[Array]:
    total = sum(parts)
    return [part / jnp.where(total == 0, 1.0, total) for part in parts]


def shares_of(variances: dict[str, Array]) -> dict[str, Array]:
    return dict(zip(variances, _shares(list(variances.values())), strict=True))


def sources(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Sampler,
    *,
    samples: int = 2048,
    seed: ArrayLike = 0,
    forces: Forces | None = None,
    navigation: Filter | None = None,
) -> dict[str, Float[Array, "7"]]:
    """Each kind of error's share in the variance of the six elements of the miss, and of delta-v.

    Each is flown alone, and its variance is divided by the sum for all. So the shares add up to 1,
    or are 0 where nothing spreads. They leave out what errors do only together, and are good to
    about √(2 / `samples`) of themselves, or worse for a rare missed burn.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: As for `monte_carlo`.
        errors: `Errors`, or your own sampler.
        samples: How many to fly for each kind.
        seed: A non-negative integer.
        forces: By default those of the problem's `body` and `drag`.
        navigation: As for `monte_carlo`. Its sensors' noise and bias are the source "navigation".

    Returns:
        For each field of `Draw` that `errors` fills, its (7,) shares.
    """
    return shares_of(variances_by_source(problem, plan, errors, samples, seed, forces, navigation))
