"""Fly the plans of a constrained refinement in the truth model, and save all that it checks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_jit
from ..._core import Scalar, StatusItem, Vector6, any_failure, succeeded
from ...guidance import Reconfiguration
from ...maneuvers import Burns, Impulses
from ...relative._internal import rtn_from_offset
from ...truth import Forces
from ...truth._internal import STAND_IN, Monitors, Options, Paths, Spacecraft, fly
from ._passages import Passages


class Setting(eqx.Module):
    """What every flight of a refinement shares. Problems and passages have a row a craft."""

    problems: Reconfiguration
    passages: Passages
    chief: Vector6
    deputies: Float[Array, "craft 6"]
    grid: Float[Array, " times"]
    forces: Forces
    options: Options

    @property
    def horizon(self) -> Scalar:
        """The last time at which any constraint applies."""
        return self.grid[-1]

    def lanes(self, plans: Impulses | Burns, copies: int = 1) -> tuple[Spacecraft, Spacecraft]:
        """Chiefs and deputies for `fly`, with this many consecutive plans for each deputy."""
        deputies, drag = jnp.repeat(self.deputies, copies, axis=0), self.forces.drag
        ballistic = None
        if drag is not None:
            ballistic = jnp.repeat(drag.deputy_ballistic + jnp.zeros(len(self.deputies)), copies)
        chiefs = Spacecraft(jnp.broadcast_to(self.chief, deputies.shape))
        return chiefs, Spacecraft(deputies, plans, ballistic)


class Flight(NamedTuple):
    on_grid: Float[Array, "craft times 6"]  # `rtn`
    errors: Float[Array, "craft passages 6"]
    extremes: Any  # what the monitors found
    status: StatusItem


@cached_jit
def _lay_out(
    setting: Setting, plans: Impulses | Burns
) -> tuple[tuple[Spacecraft, Spacecraft], Array, Array]:
    """The lanes, the times to save in order, and where each of the wanted times is among them."""
    grids = jnp.broadcast_to(setting.grid, (len(setting.deputies), len(setting.grid)))
    times = jnp.concatenate([grids, setting.passages.times], axis=1)
    order = jnp.argsort(times, axis=1)
    return setting.lanes(plans), jnp.take_along_axis(times, order, 1), jnp.argsort(order, axis=1)


@cached_jit
def _read(setting: Setting, paths: Paths, places: Array) -> Flight:
    craft, cut = np.arange(len(places))[:, None], len(setting.grid)
    ok = succeeded(paths.status)[:, None, None]
    chiefs, deputies = (
        jnp.where(ok, each[craft, places], STAND_IN[None, None]) for each in paths[:2]
    )
    on_grid = jax.vmap(jax.vmap(rtn_from_offset))(chiefs[:, :cut], (deputies - chiefs)[:, :cut])
    errors = jax.vmap(Passages.flown)(
        setting.passages, setting.problems, chiefs[:, cut:], deputies[:, cut:]
    )
    return Flight(on_grid, errors, paths.extremes or {}, any_failure(paths.status))


def fly_plans(setting: Setting, plans: Impulses | Burns, monitors: Any = None) -> Flight:
    (chiefs, deputies), times, places = _lay_out(setting, plans)
    how = setting.forces, setting.options, None, Monitors(monitors) if monitors else None
    return _read(setting, fly(chiefs, deputies, times, *how), places)
