"""What a scenario leaves out that matters: forces, and the errors of the states in its files."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import formats, orbits, truth
from ..._cache import cached_jit
from ..._core import Field
from ...maneuvers._internal import Plan
from ...truth._internal import SUN_MU, as_keyword, drag_acceleration, tide
from .._results._summary import OmittedForce
from .._scenario._setup import Setup
from .._scenario._shapes import pad_slots

# A fifth of a small satellite's Cd A / m, in m²/kg: two of one design differ so by their attitude.
_UNEQUAL_DRAG = 0.002
# The perigee's height, m, below which an orbit is low.
_LOW = 1e6
# An element set is good to about a kilometre. A standard deviation below this, in m, ignores that.
_ELEMENT_SET_ERROR = 100.0
# For each other body, what pulls on it most, with its μ in m³/s² and its mean distance in m.
_THIRD_BODIES = {
    "moon": ("The Earth", float(orbits.EARTH.mu), 3.844e8),
    "mars": ("The Sun", SUN_MU, 2.279e11),
}
# A scenario's axes do not say where that body is, so these directions are tried.
_DIRECTIONS = np.array(
    [*np.eye(3), [1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]
)


@cached_jit
def _drift_by_drag(chief: Field, duration: Field, body: orbits.Body) -> Array:
    """Drag lowers the orbit at a steady rate, and the deputy gains on the chief by 3 n δa / 2."""
    (a, e), anomaly = chief[:2], np.linspace(-np.pi, np.pi, 256, endpoint=False)
    n, radii, minor = jnp.sqrt(body.mu / a**3), 1 - e * np.cos(anomaly), jnp.sqrt(1 - e**2)
    position = a * jnp.stack([np.cos(anomaly) - e, minor * np.sin(anomaly), 0 * radii])
    velocity = (
        n * a * jnp.stack([-np.sin(anomaly), minor * np.cos(anomaly), 0 * radii]) / radii[None]
    )
    air = 0 * radii + _UNEQUAL_DRAG, truth.StandardAtmosphere(), body
    power = jnp.mean(
        radii * jnp.sum(velocity * drag_acceleration(0 * radii, position, velocity, *air), 0)
    )
    return -1.5 * n * a**2 / body.mu * power * duration**2


class _Tide(truth.AbstractForce):
    place: Any
    mu: Any

    def acceleration(self, t: Any, position: Array, velocity: Array, craft: Any) -> Array:
        return self.mu * tide(position[:, None], jnp.asarray(self.place)[:, None], 1.0)[:, 0]


def _shift_by_third_body(setup: Setup, plan: Any, mu: float, distance: float) -> float:
    problem = setup.problem

    def end(direction: np.ndarray, mu: float) -> np.ndarray:
        term = _Tide(distance * direction / np.linalg.norm(direction), np.asarray(mu))
        forces = truth.Forces(problem.body, drag=setup.forces.drag, terms=[term])
        flight = *problem.initial_states(), problem.duration[None], forces
        return np.asarray(truth.propagate(*flight, throw=False, **as_keyword(pad_slots(plan))).rtn)[
            0, :3
        ]

    ends = np.array([end(each, mu) for each in _DIRECTIONS]) - end(_DIRECTIONS[0], 0.0)[None]
    return float(np.nan_to_num(np.linalg.norm(ends, axis=1)).max())


def omitted_forces(setup: Setup, plan: Plan | truth.Feedback) -> list[OmittedForce]:
    table, problem = setup.scenario.forces, setup.problem
    if table.body in _THIRD_BODIES:
        name, mu, distance = _THIRD_BODIES[table.body]
        unless = ", unless forces.extra has it" * bool(table.extra)
        field = "" if table.gravity_file else ", as is the gravity field beyond J2"
        cause = f"{name}'s pull is left out{unless}{field}. From the worst side, that pull"
        return [OmittedForce(cause=cause, shift_m=_shift_by_third_body(setup, plan, mu, distance))]
    if table.drag or problem.chief[0] * (1 - problem.chief[1]) > problem.body.radius + _LOW:
        return []
    cause = (
        "Drag is left out, for want of the coefficients in [forces.drag]. Uncorrected, a "
        f"difference of {_UNEQUAL_DRAG} m2/kg in Cd A / m"
    )
    shift = float(_drift_by_drag(problem.chief, problem.duration, problem.body))
    return [OmittedForce(cause=cause, shift_m=shift)]


def omitted_errors(setup: Setup) -> list[str]:
    """A caution if the limits are judged from a relative state that is surer than its files."""
    table, limits = setup.scenario.dispersion, setup.scenario.safety
    if not (limits and limits.is_set and "deputy" in setup.objects):
        return []
    variances = np.zeros(6)
    if table:
        sigmas = np.square([*table.position_sigma_m, *table.velocity_sigma_m_s])
        variances = np.diag(table.covariance_si) if table.covariance_si else sigmas
    sources = setup.objects.values()
    if any(isinstance(each, formats.ElementSet) for each in sources):
        text = (
            "An element set is good to about a kilometre, and the limits are judged as if the "
            "start were known far better. Give its error in [dispersion]."
        )
        return [text] * bool(variances[:3].max() < _ELEMENT_SET_ERROR**2)
    text = (
        "The orbit files give a covariance, and the limits are judged as if the start were exact. "
        "Set dispersion.covariance_from_files = true."
    )
    has_covariance = any(getattr(each, "covariance", None) is not None for each in sources)
    return [text] * (has_covariance and not variances.any())
