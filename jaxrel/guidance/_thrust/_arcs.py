"""Arcs of full thrust, each in pieces of fixed direction, and the least change that steers them.

Row k of the variables holds the direction of piece k, then the start and the end of arc k. Pieces
keep their shares of their arc, so they touch however it moves. Changes are weighed by what they
waste, as in `_adjust`, but nothing here grows with the square of the number of pieces.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core import Field, Flag, Vector3, Vector6, materialize
from ...maneuvers import Burns, Thruster
from ...maneuvers._internal import mean_accelerations
from .._impulsive._adjust import LARGEST_TURN
from .._impulsive._reductions import (
    count_up_to,
    cumulative,
    largest_of,
    reduce_in_blocks,
    sum_of,
    sums_before,
    unit_vectors,
)
from .._linear import Times
from .._problem import BurnLimits
from .._windows import Intervals
from ._interior_point import primer_of, solve_damped

ArcVariables = Float[Array, "burns 5"]
ArcJacobian = Float[Array, "6 burns 5"]
Mask = Bool[Array, " burns"]
Edges = Float[Array, "burns 2"]

# Seconds within which an edge is on its bound.
_ON_BOUND = 1e-6
# The most that an arc's length changes, as a share, for a unit change of the primer vector.
_STRETCH = 8.0
# In one step an arc keeps at least this share of its length.
_LEAST_KEPT = 0.1
_ACTIVE_SET_PASSES = 4


class Arcs(NamedTuple):
    """Pieces and arcs are in order of time, with those not in use last."""

    owners: Int[Array, " burns"]  # the arc of each piece
    firsts: Int[Array, " burns+1"]  # the first piece of each arc, or else the number of pieces
    shares: Edges  # of its arc, at which each piece starts and ends
    used: Mask
    intervals: Int[Array, " burns"]  # the allowed interval of each arc
    allowed: Intervals
    thruster: Thruster | Field
    axes: Vector3

    @classmethod
    def of(
        cls,
        edges: Edges,
        directions: Float[Array, "burns 3"],
        used: Mask,
        continues: Mask,
        allowed: Intervals,
        thruster: Thruster | Field,
        axes: Vector3,
    ) -> tuple["Arcs", ArcVariables]:
        """From the start and end of each piece, and whether it `continues` the one before."""
        count, edges = len(used), jax.lax.stop_gradient(edges)
        begun, pieces = cumulative(1 * (used & ~continues)), cumulative(1 * used)[-1]
        owners = jnp.where(used, begun - 1, count - 1)
        firsts = materialize(jnp.minimum(count_up_to(begun, jnp.arange(count + 1)), pieces))
        exist = firsts[1:] > firsts[:-1]
        starts = jnp.where(exist, edges[jnp.minimum(firsts[:-1], count - 1), 0], 0.0)
        starts, ends = materialize((starts, jnp.where(exist, edges[firsts[1:] - 1, 1], 0.0)))
        lengths = jnp.maximum(ends - starts, 1e-300)[owners]
        early, late = jnp.where(used[None], (edges.T - starts[owners][None]) / lengths[None], 0.0)
        joined = jnp.append(continues[1:] & used[1:], False)
        shares = jnp.stack([early, jnp.where(joined, jnp.append(early[1:], 0.0), late)], axis=1)
        intervals = allowed.nearest((starts + ends) / 2)
        arcs = cls(owners, firsts, shares, used, intervals, allowed, thruster, axes)
        variables = jnp.column_stack([directions * axes[None] * used[:, None], starts, ends])
        return arcs, jax.lax.stop_gradient(arcs._confine(variables, arcs._windows))

    @property
    def exist(self) -> Mask:
        return self.firsts[1:] > self.firsts[:-1]

    def sums(self, values: Array) -> Array:
        """Over each arc, of values whose first axis runs over the pieces."""
        before = sums_before(values)[self.firsts]
        return before[1:] - before[:-1]

    @property
    def _windows(self) -> Edges:
        return jnp.stack(self.allowed, axis=1)[self.intervals] * self.exist[:, None]

    def _timing(self, variables: ArcVariables) -> tuple[Times, Times, Times]:
        """The start, duration and level of each piece."""
        start, end = variables[:, 3][self.owners], variables[:, 4][self.owners]
        starts, ends = start[None] + self.shares.T * (end - start)[None]
        durations = materialize(jnp.where(self.used, ends - starts, 0.0))
        return starts, durations, mean_accelerations(self.thruster, durations) * self.used

    def burns(self, variables: ArcVariables) -> Burns:
        """An unused slot lies at the end of the allowed time, where it costs a flight nothing."""
        starts, durations, levels = self._timing(variables)
        last = jax.lax.stop_gradient(jnp.maximum(self.allowed.ends.max(), 0.0))
        accelerations = unit_vectors(variables[:, :3].T).T * levels[:, None]
        return Burns(jnp.where(self.used, starts, last), durations, accelerations)

    def _sizes(self, variables: ArcVariables) -> tuple[Times, Times]:
        """The delta-v of each piece, and of each arc."""
        _, durations, levels = self._timing(variables)
        return levels * durations, self.sums(levels * durations)

    def within(self, variables: ArcVariables, limits: BurnLimits | None) -> Flag:
        """Each arc counts as one burn."""
        if limits is None:
            return jnp.array(True)
        sizes = self._sizes(variables)[1]
        sized = (sizes <= limits.max_delta_v) & (sizes >= limits.min_delta_v)
        spaced = variables[1:, 3] - variables[:-1, 4] >= limits.min_spacing - _ON_BOUND
        few = self.exist.sum() <= (limits.max_burns or len(sizes))
        return (sized | ~self.exist).all() & (spaced | ~self.exist[1:]).all() & few

    def _bounds(self, variables: ArcVariables) -> Edges:
        """An arc may take half of the coast on either side, within its interval."""
        halfway = (variables[1:, 3] + variables[:-1, 4]) / 2
        shared = self.exist[1:] & (self.intervals[1:] == self.intervals[:-1])
        earliest, latest = self._windows.T
        earliest = earliest.at[1:].set(jnp.where(shared, halfway, earliest[1:]))
        latest = latest.at[:-1].set(jnp.where(shared, halfway, latest[:-1]))
        return jnp.stack([earliest, latest], axis=1)

    def _confine(self, variables: ArcVariables, bounds: Edges) -> ArcVariables:
        edges = jnp.clip(variables[:, 3:], bounds[:, :1], bounds[:, 1:])
        return jnp.concatenate([unit_vectors(variables[:, :3].T).T, edges], axis=1)

    def on_bounds(self, variables: ArcVariables) -> Bool[Array, "burns 2"]:
        return jnp.abs(variables[:, 3:] - self._bounds(variables)) <= _ON_BOUND

    def follow_windows(self, variables: ArcVariables) -> ArcVariables:
        """The same variables. An edge on that of a window takes its derivative."""
        windows = self._windows
        fixed = jax.lax.stop_gradient(windows)
        touching = jnp.abs(variables[:, 3:] - fixed) <= _ON_BOUND
        return variables.at[:, 3:].add(jnp.where(touching, windows - fixed, 0.0))

    def mobility(self, variables: ArcVariables, rates: Times, held: Array) -> "Mobility":
        """`rates` are those of the phase at each arc."""
        pieces, whole = self._sizes(variables)
        lengths = variables[:, 4] - variables[:, 3]
        per_level = jnp.where(whole > 0, lengths / jnp.where(whole > 0, whole, 1.0), 0.0)
        reach = 1 / (rates * jnp.clip(rates * lengths, 1e-12, 2.0))
        shift, stretch = reach / 2, jnp.minimum(_STRETCH * lengths, 4 * reach) / 4
        alone = 4 * shift * stretch / (shift + stretch)
        is_free = ~held.any(axis=1)
        own = jnp.where(held, 0.0, jnp.where(is_free, shift + stretch, alone)[:, None])
        turning = jnp.where(pieces > 0, 1 / jnp.where(pieces > 0, pieces, 1.0), 0.0)
        both = is_free * (shift - stretch) * per_level
        mobility = Mobility(turning[:, None] * self.axes[None], own * per_level[:, None], both)
        return materialize(mobility)

    def adjust(
        self,
        variables: ArcVariables,
        jacobian: ArcJacobian,
        residual: Vector6,
        rates: Times,
        force: ArcVariables,
    ) -> tuple[ArcVariables, Vector6]:
        """The step under a `force` that cancels `residual`, and its multiplier."""
        on_bounds = self.on_bounds(variables)

        def hold_more(carry: tuple) -> tuple:
            held, _, passes = carry
            found = self.mobility(variables, rates, held).step(jacobian, residual, force)
            pressing = on_bounds & ~held & (found[0][:, 3:] * jnp.array([[-1, 1]]) > 0)
            return held | pressing, found, jnp.where(pressing.any(), passes - 1, 0)

        nothing = jnp.zeros_like(variables), jnp.zeros(6)
        start = jnp.zeros_like(on_bounds), nothing, jnp.asarray(_ACTIVE_SET_PASSES)
        return jax.lax.while_loop(lambda carry: carry[2] > 0, hold_more, start)[1]

    def take_step(self, variables: ArcVariables, step: ArcVariables, rates: Times) -> ArcVariables:
        turns = largest_of(jnp.abs(jnp.concatenate([step[:, :3], step[:, 3:] * rates[:, None]], 1)))
        step = materialize(step / jnp.maximum(turns / LARGEST_TURN, 1.0))
        (starts, ends), bounds = variables[:, 3:].T, materialize(self._bounds(variables))
        loss = jnp.maximum(step[:, 3] - step[:, 4], 1e-300)
        moves = step[:, 3:].T * jnp.minimum((1 - _LEAST_KEPT) * (ends - starts) / loss, 1.0)[None]
        # An arc that slides into its bound stops there, and is not squeezed against it.
        forward = jnp.maximum(jnp.minimum(*moves) - (bounds[:, 1] - ends), 0.0)
        backward = jnp.minimum(jnp.maximum(*moves) - (bounds[:, 0] - starts), 0.0)
        step = jnp.concatenate([step[:, :3], (moves - (forward + backward)[None]).T], axis=1)
        return self._confine(materialize(variables + step), bounds)

    def correction(
        self, variables: ArcVariables, jacobian: ArcJacobian, residual: Vector6, rates: Times
    ) -> ArcVariables:
        """The least step that cancels `residual`, linear in it: an edge on a bound stays there."""
        mobility = self.mobility(variables, rates, self.on_bounds(variables))
        return mobility.step(jacobian, residual, jnp.zeros_like(variables))[0]


class Mobility(NamedTuple):
    """The inverse of the cost's curvature, roughly. It couples only the two edges of an arc."""

    turning: Float[Array, "burns 3"]
    own: Edges
    both: Times

    def __call__(self, force: ArcVariables) -> ArcVariables:
        edges = self.own * force[:, 3:] + self.both[:, None] * force[:, :2:-1]
        return jnp.concatenate([self.turning * force[:, :3], edges], axis=1)

    def step(
        self, jacobian: ArcJacobian, residual: Vector6, force: ArcVariables
    ) -> tuple[ArcVariables, Vector6]:
        rows, moved = materialize(
            (jacobian.reshape(6, -1), jax.vmap(self)(jacobian).reshape(6, -1))
        )
        wanted = -residual - sum_of(moved * force.reshape(1, -1))
        normal = reduce_in_blocks(lambda a, b: a[:, None] * b[None], moved, rows)
        multiplier = materialize(solve_damped(normal, wanted[:, None])[:, 0])
        return self(force) + primer_of(moved, multiplier).reshape(force.shape), multiplier


def middles_of(variables: ArcVariables) -> Times:
    return (variables[:, 3] + variables[:, 4]) / 2
