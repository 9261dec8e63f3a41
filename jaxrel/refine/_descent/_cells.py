"""Finite burns as a delta-v and a time each, in cells of time that keep them apart."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._cache import cached_jit
from ..._core import Scalar, safe_norm
from ...guidance import Reconfiguration
from ...guidance._internal import Box, DeltaVs, Times, Variables, box_around, linearise
from ...maneuvers import Burns, Thruster
from ...maneuvers._internal import SHORTEST, burn_durations, initial_acceleration
from ._vectors import DeltaVParameters, slots_of, space_of


class Cells(NamedTuple):
    """The stretch of time that each finite burn has to itself.

    As a burn's time runs through its cell, the burn slides from touching one end to touching the
    other. Fixed bounds on the times then keep burns apart, whatever their lengths become.
    """

    thruster: Thruster | Times
    opens: Times
    closes: Times

    def burns(self, times: Times, delta_vs: DeltaVs) -> Burns:
        durations = burn_durations(self.thruster, times, safe_norm(delta_vs))
        share = (times - self.opens) / jnp.maximum(self.closes - self.opens, SHORTEST)
        starts = times - share * durations
        return Burns(jnp.where(starts < 0, 0.0, starts), durations, delta_vs / durations[:, None])


class CellParameters(DeltaVParameters):
    cells: Cells
    # The cells keep firings apart, and one may begin as another ends.
    _least_spacing: ClassVar[float] = 0.0

    def plan(self, variables: Variables) -> Burns:
        return self.cells.burns(variables[:, 3], variables[:, :3])


@cached_jit
def around_burns(
    problem: Reconfiguration, plan: Burns, thruster: Thruster | None, tolerance: Scalar
) -> tuple[Variables, CellParameters]:
    linear, levels = linearise(problem), safe_norm(plan.accelerations)
    levels = jnp.where(
        (levels > 0) & (plan.durations > SHORTEST), levels, levels[jnp.argmax(levels)]
    )
    middles = plan.starts + plan.durations / 2
    delta_vs = plan.accelerations * plan.durations[:, None]
    variables, used, spare = jax.lax.stop_gradient(
        slots_of(linear, middles, delta_vs, problem.limits)
    )
    middles, lengths = variables[:, 3], jax.lax.stop_gradient(plan.durations * used)

    # A spare slot must leave the burns in use some room to grow, and not share an edge of a window.
    apart = middles[None] - middles[:, None]
    before = used[None] | np.tri(len(used), k=-1, dtype=bool)
    usable = used | (spare & ~jnp.any(before & (jnp.abs(apart) <= lengths[None]), axis=1))
    reach = (jnp.abs(apart) + (lengths[:, None] - lengths[None]) / 2) / 2
    opens = middles - jnp.where(usable[None] & (apart < 0), reach, jnp.inf).min(axis=1)
    closes = middles + jnp.where(usable[None] & (apart > 0), reach, jnp.inf).min(axis=1)
    earliest, latest = linear.allowed.bounds(middles)
    opens, closes = jnp.maximum(opens, earliest), jnp.minimum(closes, latest)

    widths = closes - opens
    share = (middles - lengths / 2 - opens) / jnp.maximum(widths - lengths, SHORTEST)
    variables = variables.at[:, 3].set(opens + jnp.clip(share, 0, 1) * widths)
    earliest, latest, largest, smallest = box_around(linear, variables, problem.limits, usable)
    weakest = levels if thruster is None else initial_acceleration(thruster)
    box = Box(
        jnp.maximum(earliest, opens),
        jnp.minimum(latest, closes),
        jnp.minimum(largest, weakest * widths),
        smallest,
    )
    cells = Cells(thruster or levels, opens, closes)
    space = CellParameters(
        **vars(space_of(linear, tolerance, box, usable, problem.limits)), cells=cells
    )
    return jax.lax.stop_gradient(box.confine(variables)), space
