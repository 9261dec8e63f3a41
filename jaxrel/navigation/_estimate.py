"""Run a filter over recorded measurements."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    all_finite,
    fail,
    is_concrete,
    nan_unless,
    require_type,
    succeeded,
    throw_if_failed,
)
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._internal import Plan, require_one_plan
from ..orbits._internal import as_state
from ..truth import Forces
from ..truth._internal import (
    DEFAULT_FORCES,
    Paths,
    Spacecraft,
    as_options,
    fly,
    require_atmosphere_for,
)
from ._filter import Assumptions, Filter, Knowledge
from ._measurements import Measurements, as_measurements
from ._navigator import Sensing, navigator_for, report_of


class Estimates(AbstractOutcome):
    """The result of `estimate`: the filter's state just after each measurement.

    Attributes:
        times: (T,) the times of all the measurements, in order, s.
        rtn: (T, 6) the estimated relative state, m and m/s.
        covariance: (T, 6, 6) the formal covariance of `rtn`.
        parameters: (T, P) the other estimated parameters, in this order: any correction to the
            deputy's Cd A / m; under `Burns`, the current burn's magnitude error and its pointing
            error as a rotation vector; and any sensor biases.
        parameter_sigmas: (T, P) the formal standard deviations of `parameters`.
        normalised_innovation: The mean normalised innovation squared (NIS). It is about 1 if the
            filter is consistent, and more if it is overconfident.
        status: A `Status`. See also `.ok` and `.message`.
    """

    times: Float[Array, " times"]
    rtn: Float[Array, "times 6"]
    covariance: Float[Array, "times 6 6"]
    parameters: Float[Array, "times parameters"]
    parameter_sigmas: Float[Array, "times parameters"]
    normalised_innovation: Scalar
    status: StatusItem


@cached_jit
def _estimates_of(paths: Paths, times: Any) -> Estimates:
    assert paths.records is not None
    memory, status = jax.tree.map(lambda leaf: leaf[0], (paths.records.memory, paths.status))
    found = jax.vmap(report_of)(memory)
    status = fail(status, ~all_finite(found), Status.diverged)
    total, count = found.innovations[-1]
    numbers = found.estimate, found.covariance, found.mean[:, 6:], found.sigmas[:, 6:]
    numbers = nan_unless(succeeded(status), (*numbers, total / jnp.maximum(count, 1)))
    return Estimates(times, *numbers, status)


def estimate(
    onboard: Filter,
    chief_state: Numbers,
    deputy_state: Numbers,
    measurements: Sequence[Measurements] | Measurements,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Plan | None = None,
    throw: bool = True,
) -> Estimates:
    """Run a filter through recorded measurements.

    Args:
        onboard: The filter. It needs a `covariance`.
        chief_state: (6,) inertial at t = 0, m and m/s. The chief is flown from it under `forces`.
        deputy_state: (6,) the initial estimate of the deputy's inertial state.
        measurements: The `Measurements` of one sensor, or a list of them for several.
        forces: Point mass and J2 by default.
        plan: The burns that were commanded.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.
    """
    require_type(onboard, "onboard", Filter)
    require_type(forces, "forces", Forces)
    if plan is not None:
        require_one_plan(plan, "plan", Impulses, Burns, DragSwitches)
        require_atmosphere_for(plan, forces)
    chief, deputy = (
        as_state(state, name, forces.body)
        for state, name in ((chief_state, "chief_state"), (deputy_state, "deputy_state"))
    )
    measurements = as_measurements(measurements)
    recorded = tuple((each.times, each.values) for each in measurements)
    times: Any = [each.times for each in measurements]
    times = (
        np.sort(np.concatenate(times)) if is_concrete(times) else jnp.sort(jnp.concatenate(times))
    )
    model = Assumptions.of(
        onboard, tuple(each.sensor for each in measurements), forces, Knowledge()
    )
    navigator = navigator_for(model, (chief, deputy), times[-1, ...], plan, recorded)
    control = navigator.before(None, Sensing(None, np.ones(1), plan and plan.start_times[None]))
    options = navigator.options_for(as_options().with_max_events(0), times[-1])
    paths = fly(
        Spacecraft(chief[None]), Spacecraft(deputy[None], plan), times, forces, options, control
    )
    return throw_if_failed(_estimates_of(paths, times), throw)
