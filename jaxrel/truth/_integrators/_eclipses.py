"""The edges of eclipses as events: each ends a span over which the light is held constant.

An edge is foreseen on the osculating orbit, with a margin for what perturbs it. The span runs a
short window past that time, and `_shadow_edge` makes up for what the true light did in the window.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import Status, fail, materialize, one_kernel, succeeded
from ...orbits._internal import dot
from .._engine._batching import Mask, anywhere, pick_lanes
from .._engine._fleet import Shared
from .._forces._dynamics import Dynamics, sunlit_share
from .._forces._sky import PRESSURE, SUN_RADIUS
from .._forces._terms import FlownCraft, Lanes, Light, PerLane
from ._lagrange import Osculating
from ._leg import Integrator, Leg
from ._regularised import minus_energy_of
from ._shadow_edge import MOST_MISMATCH
from ._stops import IntegratorState, Times, final_time
from ._stormer import PositionVelocity

# Chosen. The window is this many radians of the local orbit, and at most this many seconds. The
# response across it is then good to a part in 100,000.
_WINDOW, _LONGEST_WINDOW = 0.1, 300.0
# Chosen. How far ahead an edge is sought, in radians of eccentric anomaly. The Sun moves straight
# for these seconds.
_STORMER_HORIZON, _ADAPTIVE_HORIZON, _LONGEST_HORIZON = 2 * np.pi, 0.5, 1e5
# Derived. J2 turns an orbit by up to 3 J2 (R / p)² a radian. The fourth is for its swings.
_OBLATENESS_MARGIN = 4.0
# Derived. The gravity gradient of the Sun and the Moon together, 1/s².
_TIDAL_GRADIENT = 2.5e-13
# The fastest that the Sun goes round the sky, rad/s.
_SUN_RATE = 2.06e-7
# Chosen. A continuous law's thrust is not known beforehand, and is taken as this share of gravity.
_STEERING_SHARE = 1e-3


class _Search(NamedTuple):
    """How far ahead the light is sure to hold."""

    anomaly: PerLane  # the change of eccentric anomaly to try next
    clear: PerLane  # seconds
    window: PerLane  # seconds, at that point
    going: Mask


def _window_at(state: PositionVelocity, mu: Any) -> PerLane:
    per_radius = jax.lax.rsqrt(dot(state[0], state[0]))
    speed_squared = jnp.maximum(dot(state[1], state[1]), mu * per_radius)
    return jnp.minimum(_WINDOW * jax.lax.rsqrt(speed_squared) / per_radius, _LONGEST_WINDOW)


def _gap_to_penumbra(
    state: PositionVelocity, sun: Lanes, is_lit: Mask, radius: Any, pull: PerLane
) -> tuple[PerLane, PerLane, PerLane]:
    """A distance to the penumbra, its rate, and how fast that can fall under an acceleration."""
    position, velocity = state
    per_distance = jax.lax.rsqrt(dot(sun, sun))
    behind = materialize(jnp.maximum(-dot(position, sun) * per_distance, 0.0))
    squared = materialize(jnp.maximum(dot(position, position) - behind**2, 1.0))
    closing = dot(position, velocity) + behind * dot(velocity, sun) * per_distance
    outer = radius * (1 + 1e-4) + behind * (SUN_RADIUS + radius) * per_distance
    inner = radius - behind * (SUN_RADIUS - radius) * per_distance
    off_axis = jnp.sqrt(squared)
    outside = off_axis - outer, closing / off_axis, pull
    bend = pull + dot(velocity, velocity) / inner
    inside = (inner**2 - squared) / (2 * inner), -closing / inner, bend
    gap, rate, bend = pick_lanes(is_lit, outside, inside)
    # The shadow is a cone, and turns with the Sun.
    spread = 1.5 * SUN_RADIUS * per_distance * jnp.sqrt(dot(velocity, velocity))
    return gap, rate - spread - 1.5 * _SUN_RATE * behind, bend


def _light_ahead(
    dynamics: Dynamics,
    t: PerLane,
    state: PositionVelocity,
    limit: PerLane,
    horizon: float,
    is_steered: bool,
) -> tuple[Light, PerLane]:
    """The light now, for as long as it is sure to hold up to `limit` seconds, and the window then.

    The search steps along the orbit, each time by the least time in which it could reach an edge.
    """
    environment, position = dynamics.environment, state[0]
    body, source = environment.body, environment.sun
    assert source is not None
    orbit = Osculating.of(state, body.mu)
    a, e = orbit.a, materialize(jnp.sqrt(orbit.e_cos**2 + orbit.e_sin**2))
    perigee = a * (1 - e)
    # J2 changes the osculating period by up to 1 % near perigee, but not the energy.
    twice_energy = 2 * minus_energy_of(state, body)
    seconds_per_radian = materialize(body.mu * jax.lax.rsqrt(twice_energy) / twice_energy)
    limit = jnp.minimum(limit, jnp.minimum(horizon * seconds_per_radian, _LONGEST_HORIZON))
    span = jnp.where(limit > 1, limit, 1.0)
    times = environment.time_for_terms(jnp.stack([t, t + span]))
    sun, later_sun = materialize(jax.lax.map(source.position, times))
    share = materialize(sunlit_share(position, sun, body))

    push = _TIDAL_GRADIENT * a + is_steered * _STEERING_SHARE * body.mu / perigee**2
    if dynamics.thrust is not None:
        push += jnp.sqrt(dot(dynamics.thrust, dynamics.thrust))
    drift = _OBLATENESS_MARGIN * abs(body.j2) * (body.radius / (perigee * (1 + e))) ** 2 * a
    # Through one passage of perigee the craft keeps to the osculating period all the same.
    period_error = abs(a**2 / (orbit.momentum * seconds_per_radian) - 1)
    slip = e * period_error * jnp.sqrt(2 * body.mu / perigee)
    passage = 4 * jnp.sqrt(perigee**3 / body.mu)
    push, drift, slip, passage = materialize((push, drift, slip, passage))

    def try_next(search: _Search) -> _Search:
        ahead, r, mean_anomaly = materialize(orbit.after_turn(search.anomaly))
        seconds = mean_anomaly * seconds_per_radian
        then = materialize(sun + (seconds / span)[None] * (later_sun - sun))
        longest = materialize(0.5 * r * jax.lax.rsqrt(dot(ahead[1], ahead[1])))
        pull = body.mu / jnp.maximum(perigee, r / 2) ** 2 + push
        gap, rate, bend = _gap_to_penumbra(ahead, then, share > 0.5, body.radius, pull)
        # A push moves a craft along its orbit by three times as far as it would in free space.
        gap -= drift * search.anomaly + 1.5 * push * seconds**2
        gap = materialize(gap - slip * jnp.minimum(seconds, passage))
        rate = rate - drift * a / (r * seconds_per_radian) - 3 * push * seconds - slip
        safe = (rate + jnp.sqrt(rate**2 + 2 * bend * jnp.maximum(gap, 0))) / bend
        step = materialize(jnp.minimum(0.99 * safe, longest))
        is_clear = search.going & (gap > 0)
        reaches = seconds + step >= limit
        clear = jnp.where(is_clear, jnp.minimum(seconds + step, limit), search.clear)
        window = materialize(jnp.where(is_clear, _window_at(ahead, body.mu), search.window))
        going = is_clear & ~reaches & (step > 0.1 * window)
        turn = step / seconds_per_radian * a / (r * (1 + e / 2))
        return _Search(jnp.where(going, search.anomaly + turn, 0.0), clear, window, going)

    start = _Search(0 * t, 0 * t, _window_at(state, body.mu), (share == 0) | (share == 1))
    found = jax.lax.while_loop(lambda search: anywhere(search.going), try_next, start)
    return Light(share, t + found.clear), found.window


def _has_missed_edge(dynamics: Dynamics, t: PerLane, position: Lanes) -> Mask:
    environment, light = dynamics.environment, dynamics.craft.light
    assert environment.sun is not None and light is not None
    sun = materialize(environment.sun.position(environment.time_for_terms(t)))
    share = sunlit_share(position, sun, environment.body)
    return (t <= light.true_until + 1e-6) & (abs(share - light.share) > MOST_MISMATCH)


def _window_for_error(craft: FlownCraft, error: Array) -> PerLane:
    """Laws and monitors see the state before the edge is made up for, so that must err little."""
    pressure = PRESSURE * abs(craft.reflecting) + 1e-30
    return jnp.maximum(jnp.sqrt(2 * error / pressure), 1.0)


@dataclasses.dataclass(frozen=True)
class ThroughEclipses:
    """An integrator that flies a leg from one edge of a shadow to the next, by another."""

    integrator: Integrator
    takes_long_spans: bool

    def __call__(
        self, integration: IntegratorState, leg: Leg, shared: Shared, times: Times
    ) -> IntegratorState:
        is_steered = leg.steering is not None
        horizon = _STORMER_HORIZON if self.takes_long_spans else _ADAPTIVE_HORIZON

        def foresee(start: PerLane, members: Any, dynamics: Any, end: Array) -> tuple:
            lights, ends = [], []
            for own, member in zip(dynamics, members, strict=True):
                light, window = _light_ahead(own, start, member, end - start, horizon, is_steered)
                if is_steered or shared.monitors is not None:
                    error = (0.01 if is_steered else 0.25) * shared.tolerance
                    window = jnp.minimum(window, _window_for_error(own.craft, error))
                lights.append(light)
                ends.append(light.true_until + window)
            return lights, jnp.min(jnp.stack(ends), axis=0)

        def fly_span(carry: tuple[PerLane, Mask, IntegratorState]) -> tuple:
            start, unfinished, integration = carry
            known = (
                start,
                integration.state.members,
                leg.dynamics(shared),
                jnp.minimum(leg.end, times[-1]),
            )
            lights, end = one_kernel(foresee)(*jax.lax.stop_gradient(known))
            is_last = ~(end < leg.end)
            crafts = [
                dataclasses.replace(craft, light=light)
                for craft, light in zip(leg.crafts, lights, strict=True)
            ]
            end = jnp.where(is_last, leg.end, end)
            span = leg._replace(start=start, end=end, crafts=tuple(crafts))
            integration = self.integrator(
                integration._replace(flying=unfinished), span, shared, times
            )
            reached = jnp.where(unfinished, jnp.minimum(end, final_time(integration, times)), start)
            # Past the time up to which the light was foreseen, `correct_for_edge` has checked it.
            for dynamics, member in zip(
                span.dynamics(shared), integration.state.members, strict=True
            ):
                known = jax.lax.stop_gradient((dynamics, reached, member[0]))
                missed = unfinished & one_kernel(_has_missed_edge)(*known)
                integration = integration._replace(
                    status=fail(integration.status, missed, Status.inaccurate)
                )
            unfinished &= (
                ~is_last & succeeded(integration.status) & (integration.cursor < len(times))
            )
            return jnp.where(unfinished, end, reached), unfinished, integration

        first = leg.start, integration.flying, integration
        return jax.lax.while_loop(lambda carry: anywhere(carry[1]), fly_span, first)[2]
