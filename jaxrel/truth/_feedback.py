"""What a feedback law sees and returns, and the actuator through which it acts."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import (
    Field,
    Matrix6,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector3,
    Vector6,
    as_positive,
    as_shape,
    require,
    require_type,
    safe_norm,
)
from ..orbits import Body
from ..relative._rtn import offset_from_rtn, rtn_from_offset


class Observation(eqx.Module):
    """What a law is given at one instant.

    Attributes:
        t: Seconds from the start of the flight.
        chief: (6,) inertial state, m and m/s.
        deputy: (6,) inertial state.
        target: (6,) the law's `coasting_target` as it is now; the chief's, if it has none.
        switched: When the control started, or the latest `next_switch` time since, s.
    """

    t: Scalar
    chief: Vector6
    deputy: Vector6
    target: Vector6
    switched: Scalar

    @property
    def rtn(self) -> Vector6:
        """(6,) the deputy in the chief's RTN frame, m and m/s."""
        return rtn_from_offset(self.chief, self.deputy - self.chief)


class Navigation(NamedTuple):
    """Gaussian errors in `rtn`, drawn afresh for each estimate. `root` is the covariance's."""

    root: Matrix6
    key: Array

    def estimate(self, chief: Vector6, deputy: Vector6, count: Array) -> Vector6:
        """The deputy's inertial state, as estimate number `count` has it."""
        noise = jax.random.normal(jax.random.fold_in(self.key, count), (6,), jnp.float64)
        return deputy + offset_from_rtn(chief, self.root @ noise)


class AbstractLaw(eqx.Module):
    """A feedback law. Subclass it and write `__call__`; the other methods are optional.

    Its numbers are fields, so `jax.grad` reaches them. `refine.gains` tunes one named `gains`.

    Examples:
        >>> class Hover(truth.AbstractLaw):
        ...     gains: jax.Array
        ...     def __call__(self, seen):
        ...         return -self.gains[0] * seen.rtn[:3] - self.gains[1] * seen.rtn[3:]
        >>> chief = orbits.elements_to_state([7000e3, 0, 1.7, 0, 0, 0])
        >>> deputy = relative.rtn_to_state(chief, [0, 0, 100, 0, 0, 0])
        >>> law = Hover(jnp.array([1e-4, 2e-2]))
        >>> bool(abs(truth.propagate(chief, deputy, [3000], control=law).rtn).max() < 1e-3)
        True
    """

    @abc.abstractmethod
    def __call__(self, seen: Observation) -> Vector3:
        """The acceleration to command, in m/s² along the deputy's own RTN axes.

        It must be continuous in time, but for jumps at the times that `next_switch` gives.
        """

    def coasting_target(self) -> Numbers | None:
        """An inertial state at t = 0, for the loop to fly without thrust as `seen.target`."""
        return None

    def next_switch(self, switched: Scalar) -> Numbers:
        """When the jump after the one at `switched` is, s. The loop stops exactly there."""
        return np.inf

    def error(self, seen: Observation) -> Vector6:
        """Position and velocity less their goal, m and m/s. By default, `rtn` from the target.

        Tuning bounds it, and the loop watches it for divergence. Write it for any other goal.
        """
        return rtn_from_offset(seen.target, seen.deputy - seen.target)

    def check(self, chief_state: Vector6, body: Body) -> StatusItem:
        """A failed `Status` if the law cannot serve a chief with this inertial state at t = 0."""
        return Status.successful


class Feedback(eqx.Module):
    """A law, and how it is flown. Pass it to `propagate` as `control`.

    Args:
        law: An `AbstractLaw`.
        start: The deputy coasts until this time, s.
        sample_period: Hold each command, in the deputy's RTN axes, for this many seconds. By
            default the control is continuous.
        max_acceleration: A larger command is scaled down to this size, m/s².
        dead_band: A smaller command gives no thrust, and a larger one is less by this much, m/s².
            The thrust thus has no jump, at which a continuous loop would chatter.
    """

    law: AbstractLaw
    start: Field
    sample_period: Field | None
    max_acceleration: Field | None
    dead_band: Field
    # Only a dispersion sets these: what the thruster makes of a command, and what the law sees.
    _mounting: Field
    _navigation: Navigation | None

    def __init__(
        self,
        law: AbstractLaw,
        *,
        start: Numbers = 0.0,
        sample_period: Numbers | None = None,
        max_acceleration: Numbers | None = None,
        dead_band: Numbers = 0.0,
    ) -> None:
        require_type(law, "law", AbstractLaw)
        # As arrays, a law's plain numbers can change without recompiling.
        self.law = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, law)
        self.start = as_shape(start, "start", ())
        self.sample_period = _optional(sample_period, "sample_period", "seconds")
        self.max_acceleration = _optional(max_acceleration, "max_acceleration", "m/s²")
        self.dead_band = as_shape(dead_band, "dead_band", ())
        self._mounting = as_shape(np.eye(3), "mounting", (3, 3))
        self._navigation = None
        for name in ("start", "dead_band"):
            require(np.greater_equal, f"`{name}` must not be negative.", getattr(self, name), 0.0)


def _optional(value: Any, name: str, unit: str) -> Field | None:
    return None if value is None else as_positive(value, name, unit)


def names_its_goal(law: AbstractLaw) -> bool:
    return type(law).error is not AbstractLaw.error or law.coasting_target() is not None


def as_feedback(control: Feedback | AbstractLaw) -> Feedback:
    require_type(control, "control", Feedback, AbstractLaw)
    return control if isinstance(control, Feedback) else Feedback(control)


def thrust_of(feedback: Feedback, seen: Observation) -> Vector3:
    command = jnp.asarray(as_shape(feedback.law(seen), "law(seen)", (3,)))
    size, band = safe_norm(command), feedback.dead_band
    kept = jnp.maximum(size - band, 0.0)
    changed = band > 0
    if feedback.max_acceleration is not None:
        changed |= kept > feedback.max_acceleration
        kept = jnp.minimum(kept, feedback.max_acceleration)
    # A command that passes unchanged keeps its derivative at zero too.
    command *= jnp.where(changed, kept / jnp.where(size > 0, size, 1.0), 1.0)
    return jnp.sum(feedback._mounting * command[None], axis=1)
