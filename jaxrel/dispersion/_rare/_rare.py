"""A chance too small to count, from full flights."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike

from ..._cache import cached_jit
from ..._core import (
    AbstractOutcome,
    Numbers,
    Status,
    StatusItem,
    as_count,
    is_eager,
    require_type,
    throw_if_failed,
)
from ...guidance import Reconfiguration
from ...maneuvers._internal import Plan
from ...navigation import Filter
from ...relative._internal import rtn_from_offset
from ...safety import AbstractRegion, Cone, KeepOut
from ...safety._internal import DRIFT, panel_count, span_times, stretch_of
from ...truth import Forces
from ...truth._internal import Paths, as_options
from .._sampling._batches import as_seed, on_one_device
from .._sampling._draw import Draw, DrawnErrors, only_for
from .._sampling._errors import Errors
from .._sampling._flight import Controller, Flyable, dispersion_of
from .._sampling._samples import Samples
from .._sampling._watch import Watch
from ._collision_times import likely_collisions
from ._failure_search import Flights, Outcomes, Slopes
from ._importance import Estimate, estimate_chance
from ._inputs import Inputs

MOST_FLIGHTS, _FEWEST_FLIGHTS = 100_000, 10_000
# Standard deviations, by which each error is tried alone.
_PROBE = 1.0
_REGION = "keep_out"


class RareRisk(AbstractOutcome):
    """What `rare_risk` returns. If the status is a failure, the three chances are NaN.

    Attributes:
        estimate: The chance. It is zero if no failure was found, even at a chance of 1e-14,
            and `high` is then a bound.
        low: The lower end of its 95 % interval.
        high: The upper end, which is the figure to quote.
        flights: How many were flown in all.
        method: How the failures were found: by "counting", "gradient", "subset" simulation, or
            "gradient and subset". All but the first are then sampled by importance.
        likeliest: The `Draw` of the likeliest failure that was found, or `None`. Give
            `dispersion.replay` the sampler `lambda key, burns: risk.likeliest` to see that flight.
        distance: How unlikely that draw is, in standard deviations of all the errors together.
        status: A `Status`. See also `.ok` and `.message`.
    """

    estimate: float
    low: float
    high: float
    flights: int
    method: str = eqx.field(static=True)
    likeliest: Draw | None
    distance: float
    status: StatusItem


def result_of(found: Estimate, flights: Flights, likeliest: Draw | None) -> RareRisk:
    chances = found[:3] if found.is_trusted else (np.nan,) * 3
    distance = np.nan if found.likeliest is None else float(np.linalg.norm(found.likeliest))
    status = Status.successful if found.is_trusted else Status.risk_not_trusted
    return RareRisk(
        chances[0], chances[1], chances[2], flights.count, found.method, likeliest, distance, status
    )


def _outcomes(flown: Samples, zone: KeepOut | None, reserve: float) -> Outcomes:
    """In the zone, or else in the one region, or else in the cone."""
    drifts = [flown.free_drift.missed, flown.free_drift.abandoned] if flown.free_drift else []
    flights, count = [flown.approach, *drifts], len(flown.miss)

    def columns(read: Callable[[Any], Any], *shape: int) -> np.ndarray:
        return np.hstack([np.reshape(read(each), (count, -1, *shape)) for each in flights])

    if zone is not None:
        margins, times = columns(lambda x: x.clearance - 1), columns(lambda x: x.time)
    elif flown.margins:
        margins = columns(lambda x: x.margins[_REGION])
        times = columns(lambda x: x.margin_times[_REGION])
    else:
        margins, times = columns(lambda x: x.cone_margin - reserve), columns(lambda x: x.cone_time)
    rows = np.arange(count), np.argmin(np.nan_to_num(margins, nan=np.inf), axis=1)
    least = np.where(margins[rows] < 0, margins[rows], margins.min(axis=1))
    if zone is None:
        return Outcomes(least, None, times[rows])
    scale, centre = map(np.asarray, stretch_of(zone))
    # The closest point is where the clearance is least only for a sphere about the chief.
    if scale.min() < scale.max() or centre.any():
        return Outcomes(least, None, times[rows])
    return Outcomes(least, columns(lambda x: x.position, 3)[rows] * scale[None], times[rows])


@cached_jit
def _relative_states(paths: Paths) -> Array:
    return jax.vmap(jax.vmap(rtn_from_offset))(paths.chiefs, paths.deputies - paths.chiefs)


def _passes(rtn: np.ndarray, times: np.ndarray, zone: KeepOut) -> list[Slopes]:
    """The likely ways into the zone at every time, from flights with no error and with each alone.

    A flight's closest approach shows only its nearest pass, and another may be likelier to hit.
    """
    scale, centre = map(np.asarray, stretch_of(zone))
    rtn = (rtn - np.pad(centre, (0, 3))[None, None]) * np.tile(scale, 2)[None, None]
    path, slopes = (
        scipy.interpolate.PchipInterpolator(times, each, axis=1)
        for each in (rtn[:1], (rtn[1:] - rtn[:1]) / _PROBE)
    )

    def offsets(normals: np.ndarray, at: np.ndarray) -> np.ndarray:
        distinct, rows = np.unique(at, return_inverse=True)
        return path(distinct)[0, rows] + np.einsum("dni,nd->ni", slopes(distinct)[:, rows], normals)

    return likely_collisions(offsets, len(rtn) - 1, 0.0, times[-1])


def rare_risk(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Errors,
    keep_out: AbstractRegion,
    *,
    seed: ArrayLike,
    forces: Forces | None = None,
    coast: Numbers = 0.0,
    free_drift: bool = False,
    panels: int | None = None,
    control: Controller | None = None,
    navigation: Filter | None = None,
    max_flights: int = MOST_FLIGHTS,
    progress: Callable[[int, int], None] | None = None,
    throw: bool = False,
    drift: Numbers = DRIFT,
) -> RareRisk:
    """The chance of a negative margin in a region, however small, with its interval.

    It seeks the likeliest errors that fail, from many starts and with each burn and pair of burns
    missed, and samples about them by importance. Where the gradient does not lead to a failure,
    subset simulation looks too. The estimate is unbiased, and aims at a standard error of 5 %.
    But no search can prove that it found every way to fail.

    Every random number of a flight takes part, each of its navigation errors and sensor readings
    too. A flight may have up to 65,536 of those.

    This drives many compiled calls, and so cannot itself be traced.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: As for `monte_carlo`.
        errors: `Errors`.
        keep_out: Any region, such as a `safety.KeepOut` or a `safety.Cone`.
        seed: A non-negative integer.
        forces: By default those of the problem's `body` and `drag`.
        coast: Watch the zone for this many seconds past the problem's end.
        free_drift: A flight also fails if any of its free drifts does.
        panels: As for `monte_carlo`.
        control: The same.
        navigation: The same.
        max_flights: About the most to fly, and at least 10,000.
        progress: Called with the flights flown, and a guess at their final number.
        throw: Raise if the estimate is not to be trusted. By default the status says so.
        drift: As for `monte_carlo`.
    """
    require_type(errors, "errors", Errors)
    require_type(keep_out, "keep_out", AbstractRegion)
    if not is_eager(problem, plan, errors, keep_out, forces, seed):
        raise TypeError("`rare_risk` cannot be traced. Call it outside jit, vmap and grad.")
    found = risk_of_failing(
        problem,
        plan,
        errors,
        seed=seed,
        forces=forces,
        control=control,
        navigation=navigation,
        most=as_count(max_flights, "max_flights", _FEWEST_FLIGHTS),
        progress=progress,
        keep_out=keep_out if isinstance(keep_out, KeepOut) else None,
        cone=keep_out if isinstance(keep_out, Cone) else None,
        regions=None if isinstance(keep_out, KeepOut | Cone) else {_REGION: keep_out},
        coast=coast,
        free_drift=free_drift,
        panels=panels,
        drift=drift,
    )
    return throw_if_failed(found, throw)


def risk_of_failing(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Errors,
    *,
    seed: ArrayLike,
    forces: Forces | None,
    navigation: Filter | None,
    control: Controller | None = None,
    most: int = MOST_FLIGHTS,
    progress: Callable[[int, int], None] | None = None,
    margins: Callable[[Samples], np.ndarray] | None = None,
    reserve: float = 0.0,
    **watch: Any,
) -> RareRisk:
    """The chance that a flight fails. `watch` holds `monte_carlo`'s zone, cone and their options.

    A flight fails where `margins` is negative. Without `margins`, it fails by entering the zone,
    or else by breaking the region, or else by coming within `reserve` metres of leaving the cone.
    """
    seed, zone = int(as_seed(seed)), None if margins else watch["keep_out"]
    is_open_loop = isinstance(plan, Plan) and control is None
    # A filter that nothing acts on changes no flight.
    navigation = None if is_open_loop else navigation
    how = forces, as_options(), Watch(**watch), control, navigation
    shared = dispersion_of(problem, plan, errors, seed, *how)
    mission, size, span = shared.mission, shared.batch_size, (problem.body.mu, shared.horizon)
    inputs, chief = Inputs.of(mission, plan, errors, float(shared.horizon)), mission.starts[0]
    times = np.asarray(span_times(chief, *span, panel_count(chief, *span)))

    def in_batches(work: Callable[[DrawnErrors], Any], numbers: np.ndarray) -> Any:
        def batch(numbers: np.ndarray, first: Any, size: int) -> Any:
            rows = first + np.arange(size)
            drawn = inputs.drawn(np.take(numbers, rows, 0, mode="clip"))
            return work(only_for(rows < len(numbers), drawn))

        return on_one_device(batch, numbers, len(numbers), size)

    def fly(numbers: np.ndarray) -> Outcomes:
        flown = in_batches(lambda drawn: shared.samples(*shared.burns(drawn)), numbers)
        return Outcomes(margins(flown)) if margins else _outcomes(flown, zone, reserve)

    probed = []

    def relative_states(drawn: DrawnErrors) -> Array:
        return _relative_states(mission.without_loop().fly(shared.burns(drawn)[0], times, True))

    def paths(numbers: np.ndarray) -> np.ndarray:
        probed.append(len(numbers))
        return in_batches(relative_states, numbers)

    flights = Flights(fly, inputs.size, progress, inputs.basis(paths, seed), is_open_loop)
    switches, hints = inputs.switches_of(flights.size), []
    if zone is not None:
        probes = _PROBE * np.eye(flights.size + 1, flights.size, -1) * np.isinf(switches)[None]
        rtn = paths(flights.numbers(probes))
        hints = _passes(rtn, times, zone) if np.isfinite(rtn).all() else []
    flights.count += sum(probed)
    found = estimate_chance(flights, seed, most, switches, hints)
    likeliest = None if found.likeliest is None else inputs.draw(flights.numbers(found.likeliest))
    return result_of(found, flights, likeliest)
