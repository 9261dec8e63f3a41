"""Fly a plan many times through the truth model, with random errors."""

import dataclasses
import warnings
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ..._core import (
    Numbers,
    as_count,
    first_failure,
    is_concrete,
    nan_unless,
    succeeded,
    throw_if_failed,
)
from ...guidance import Reconfiguration
from ...navigation import Filter
from ...navigation._internal import FilterWarning
from ...safety import AbstractRegion, Cone, KeepOut
from ...safety._internal import DRIFT
from ...truth import Forces, Trajectory, propagate
from ...truth._internal import MAX_STEPS, TOLERANCE, Solver, as_options, with_ballistics
from ._batches import as_indices, in_batches
from ._draw import Sampler
from ._flight import Controller, Dispersion, Flyable, dispersion_of
from ._samples import Samples
from ._watch import Separation, Watch


def monte_carlo(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Sampler,
    *,
    samples: int,
    seed: ArrayLike,
    forces: Forces | None = None,
    first: int = 0,
    keep_out: KeepOut | None = None,
    coast: Numbers = 0.0,
    free_drift: bool = False,
    panels: int | None = None,
    solver: Solver | None = None,
    control: Controller | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    cone: Cone | None = None,
    navigation: Filter | None = None,
    drift: Numbers = DRIFT,
    separation: Separation | None = None,
    forbidden: Numbers | None = None,
    regions: Mapping[str, AbstractRegion] | None = None,
    times: Numbers | None = None,
    until: AbstractRegion | None = None,
) -> Samples:
    """Fly `plan` through the truth model, once for each draw of `errors`.

    Sample k depends only on `seed` and k, not on how many are asked for nor on the other samples.
    One that fails gets a status and is left out of the statistics. A burn is flown when its
    timing error puts it, before t = 0 or after the end too. Outside `jit`, the work is spread over
    all local devices, or over the CPU's cores.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: `Impulses`, `Burns` or `DragSwitches`, flown open loop; `Replanning`;
            `StationKeeping`; or a feedback law or controller.
        errors: `Errors`, or your own sampler: see `Draw`. The result is differentiable in it, and
            in the rest.
        samples: How many to fly.
        seed: A non-negative integer.
        forces: By default those of the problem's `body` and `drag`. Another body is an error.
        first: The index of the first sample, to continue a study or fly one sample again.
        keep_out: Also find each sample's closest approach, and its clearance of this zone.
        coast: Fly and watch for this many seconds past the problem's end, and in any case until
            the sample's last burn. Feedback stays on.
        free_drift: Also fly each sample's `safety.free_drift`, from its state at each burn.
            The burns that fire are those that the sample flew, and are not planned again.
        panels: As for `safety.closest_approach`.
        solver: As for `truth.propagate`. `truth.Float32Differences()` takes no `keep_out`.
        control: A law or controller to fly together with a plan. Its slots of errors come
            after the plan's, and its delta-v adds to the plan's.
        tolerance: Of the integration, as for `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take.
        cone: Also find each sample's closest approach, and its least margin in this corridor. With
            no `end`, it applies to the problem's end and not through the `coast`.
        navigation: A `navigation.Filter` to fly in each sample. Any closed loop then acts on its
            estimate. Outside `jit` there is a warning if it is overconfident or diverges.
        drift: Watch each free drift for this many seconds past the problem's end, or through the
            `coast` if that is longer. By default a day.
        separation: With a zone, also find each flight's least radial-normal `.separation`:
            from the problem's end through the "coast", or if "passive" from the start and in the
            free drifts too. The chief must be near-circular.
        forbidden: (W, 2) the windows in which `.forbidden` counts burns, s. By default the
            problem's. Give the true ones if you planned around wider ones.
        regions: By name, any regions whose least `.margins` are wanted, in any free drifts too.
        times: (T,) seconds in any order, at which to keep each sample's `.rtn`.
        until: A region. Each sample stops where its margin first turns negative, within the
            duration and the `coast`. Its later burns do not fire, and nothing later is watched.

    Returns:
        A row for each sample, and their statistics.

    Examples:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250], duration=20_000
        ... )
        >>> plan = guidance.closed_form(problem).plan
        >>> errors = dispersion.Errors(magnitude_sigma=0.01)
        >>> flown = dispersion.monte_carlo(problem, plan, errors, samples=1000, seed=0)
        >>> int(flown.failed), round(float(flown.miss_std[5]), 1)
        (0, 1.5)
    """
    indices = as_indices(samples, first)
    options = as_options(solver, tolerance, max_steps)
    watch = Watch(
        *(keep_out, cone, regions, coast, free_drift, drift, separation, panels, until, times),
        forbidden,
    )
    shared = dispersion_of(problem, plan, errors, seed, forces, options, watch, control, navigation)
    shared = shared._replace(wanted=np.array([indices.start, indices.stop]))
    flown = in_batches(Dispersion.batch, shared, indices, shared.batch_size)
    if flown.navigation is not None and is_concrete(flown):
        for text in flown.navigation.warnings:
            warnings.warn(text, FilterWarning, stacklevel=2)
    return flown


def replay(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Sampler,
    times: Numbers,
    *,
    sample: int,
    seed: ArrayLike,
    forces: Forces | None = None,
    throw: bool = True,
    solver: Solver | None = None,
    control: Controller | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    navigation: Filter | None = None,
) -> Trajectory:
    """Fly one sample of `monte_carlo` alone, and save it along the way.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: As for `monte_carlo`.
        errors: `Errors`, or your own sampler.
        times: (T,) seconds, in any order.
        sample: Its index.
        seed: That of the dispersion.
        forces: By default those of the problem's `body` and `drag`.
        throw: Raise if it fails. Otherwise the status says so.
        solver: As for `monte_carlo`.
        control: The same.
        tolerance: The same.
        max_steps: The same.
        navigation: The same.

    Returns:
        Its trajectory, in m and m/s.
    """
    index = as_indices(1, as_count(sample, "sample", 0)).start
    options = as_options(solver, tolerance, max_steps)
    how = forces, options, Watch(), control, navigation
    shared = dispersion_of(problem, plan, errors, seed, *how, is_one_flight=True)
    shared = shared._replace(wanted=index + np.arange(2))
    mission, size = shared.mission.without_loop(), shared.batch_size
    actual, tally, replanned = shared.burns(shared.drawn(np.asarray(index - index % size), size))
    loop = mission.control(actual)
    status = replanned and first_failure(replanned.status, tally.status)
    chief, deputy, own, status = jax.tree.map(
        lambda leaf: leaf[index % size],
        (*mission.spacecraft(actual, True), loop and loop.own, status),
    )
    flight = propagate(
        chief.states,
        deputy.states,
        times,
        with_ballistics(mission.forces, chief.ballistic, deputy.ballistic),
        plan=deputy.plan,
        control=loop and eqx.combine(own, loop.controller.unbox()),
        solver=solver,
        tolerance=tolerance,
        max_steps=max_steps,
        throw=throw and replanned is None,
    )
    if replanned is None:
        return flight
    deputies, rtn = nan_unless(succeeded(status), (flight.deputies, flight.rtn))
    status = first_failure(status, flight.status)
    return throw_if_failed(
        dataclasses.replace(flight, deputies=deputies, rtn=rtn, status=status), throw
    )
