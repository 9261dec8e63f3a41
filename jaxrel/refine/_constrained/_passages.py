"""The equalities of a constrained plan: its waypoints, and last its target."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import Vector6, safe_norm
from ...guidance import Reconfiguration
from ...guidance._internal import LinearProblem, coordinates_of, transitions_to_end, with_windows
from ...relative._internal import rtn_from_offset
from .._descent._miss import end_conditions
from ._constraints import Waypoint
from ._path import Path, Tables

Rows = Float[Array, "*craft passages 6"]


class Passages(NamedTuple):
    """Each has six rows, of `rtn` or of the problem's mean coordinates."""

    times: Float[Array, "*craft passages"]
    is_rtn: Bool[Array, "*craft passages"]
    maps: Float[Array, "*craft passages 6 6"]  # from `Path.changes` to the rows
    wanted: Rows
    metres: Rows  # per unit of each row; zero for one that is free
    costs: Rows  # roughly, m/s per unit; zero also for a row that the thrusters cannot steer

    def modelled(self, path: Path) -> Rows:
        """The errors of a plan in the linear model."""
        return jnp.sum(self.maps * path.changes(self.times)[0][:, None], axis=2) - self.wanted

    def flown(self, problem: Reconfiguration, chiefs: Rows, deputies: Rows) -> Rows:
        """The errors of a flight that had these inertial states at the `times`."""

        def measure(chief: Vector6, deputy: Vector6, is_rtn: Array) -> Vector6:
            mean = coordinates_of(problem).measure(chief, deputy, problem.body)
            return jnp.where(is_rtn, rtn_from_offset(chief, deputy - chief), mean)

        return jax.vmap(measure)(chiefs, deputies, self.is_rtn) - self.wanted

    def distances(self, errors: Rows) -> Float[Array, "*craft passages"]:
        """How far each is missed, m. A velocity counts as the distance covered in a radian."""
        errors = self.metres * errors
        in_rtn = jnp.maximum(safe_norm(errors[..., :3]), safe_norm(errors[..., 3:]))
        return jnp.where(self.is_rtn, in_rtn, jnp.abs(errors).max(axis=-1))


def _rtn_rows(waypoint: Waypoint, linear: LinearProblem) -> tuple[Array, Array, Array]:
    parts = waypoint.position, waypoint.velocity
    wanted = jnp.concatenate([jnp.zeros(3) if part is None else part for part in parts])
    metres = jnp.repeat(jnp.array([part is not None for part in parts], float), 3)
    metres = metres.at[3:].divide(linear.rates.n)
    steerable = jnp.tile(jnp.full(3, linear.axes[:2].max()).at[2].set(linear.axes[2]), 2)
    return wanted, metres, linear.rates.n * metres * steerable


def passages_of(
    problem: Reconfiguration, linear: LinearProblem, tables: Tables, waypoints: list[Waypoint]
) -> Passages:
    waypoints = [*waypoints, Waypoint(problem.duration, roe=problem.target)]
    times = jnp.stack([each.time for each in waypoints])
    is_rtn = np.array([each.roe is None for each in waypoints])
    to_mean = jnp.linalg.inv(transitions_to_end(problem, linear, times))
    maps = jnp.where(is_rtn[:, None, None], tables.to_rtn.at(tables.grid, times), to_mean)

    def rows(each: Waypoint) -> tuple[Array, ...]:
        if each.roe is None:
            return _rtn_rows(each, linear)
        return jnp.asarray(each.roe), linear.required, end_conditions(linear, linear.axes)

    wanted, metres, costs = map(jnp.stack, zip(*map(rows, waypoints), strict=True))
    return Passages(
        times, jnp.asarray(is_rtn), maps, wanted, *jax.lax.stop_gradient((metres, costs))
    )


def with_pauses(problem: Reconfiguration, times: Array, pause: Array) -> Reconfiguration:
    """The problem with a short window after each time, so that no burn can move across one."""
    return with_windows(problem, jnp.stack([times, times + pause], axis=1))
