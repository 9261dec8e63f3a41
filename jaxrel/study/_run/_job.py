"""A scenario's dispersion as a job that any machine can do a chunk of."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import pyarrow as pa

from ... import dispersion, guidance, safety, truth
from ..._core import ROE_NAMES, Field, status_names
from ...dispersion._internal import Flyable, separations
from ...guidance._internal import NEAR_CIRCULAR, allowed_intervals
from ...maneuvers import Burns, Impulses
from ...maneuvers._internal import Plan, with_unused_slots
from ...navigation import Filter
from .._planning._keeping import keeping_of
from .._scenario._constraints import constraints_of
from .._scenario._messages import prefix_errors
from .._scenario._schema import KEEPING, Dispersion
from .._scenario._setup import Setup, forbidden_windows, period_of
from .._scenario._shapes import is_padding, pad_slots
from ._navigation import filter_of, fly_quietly, navigation_columns

MISS_COLUMNS = [f"miss_{name}_m" for name in ROE_NAMES]
RTN_MISS_COLUMNS = [f"miss_{axis}_{unit}" for unit in ("m", "m_s") for axis in "rtn"]
STATE_COLUMNS = ["x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s"]
_DRIFT_SAMPLES = 10_000


class ApproachSearch(NamedTuple):
    """How each sample's closest approach is sought. These are arguments of `monte_carlo`."""

    keep_out: safety.KeepOut
    coast: float
    drift: float
    cone: safety.Cone | None
    separation: Literal["coast", "passive"] | None


class Job(NamedTuple):
    """The first `drift_samples` samples also have their free drifts flown."""

    problem: guidance.Reconfiguration
    plan: Flyable
    errors: dispersion.Errors
    forces: truth.Forces
    seed: int
    approach: ApproachSearch | None
    drift_samples: int
    navigation: Filter | None
    forbidden: Field  # the scenario's own windows, which the problem's have a margin about

    @property
    def watch(self) -> dict[str, Any]:
        """The arguments with which `monte_carlo` seeks the closest approach, if any."""
        return self.approach._asdict() if self.approach else {}

    def chunk_size(self, first: int) -> int:
        """Some seconds of a CPU's work, so that little is lost and a cluster has much to share."""
        if isinstance(self.plan, truth.Feedback) or self.navigation:
            return 2**9
        if isinstance(self.plan, dispersion.StationKeeping):
            return 2**8
        if first < self.drift_samples:
            return 2**11
        return 2**14 if self.approach or isinstance(self.plan, dispersion.Replanning) else 2**16


def _diagonal_covariance(
    position: list[float] | None, velocity: list[float] | None
) -> np.ndarray | None:
    if position is None and velocity is None:
        return None
    return np.diag(np.square([*(position or [0.0] * 3), *(velocity or [0.0] * 3)]))


def errors_of(table: Dispersion) -> dispersion.Errors:
    def times(value: float | None, unit: float) -> float | None:
        return None if value is None else value * unit

    percent, degree = 0.01, np.pi / 180
    for key in table.given_keys("covariance_si", "chief_covariance_si"):
        with prefix_errors(f"dispersion.{key}"):
            dispersion.Errors(covariance=getattr(table, key))
    return dispersion.Errors(
        table.position_sigma_m,
        table.velocity_sigma_m_s,
        table.magnitude_sigma_percent * percent,
        table.pointing_sigma_deg * degree,
        table.timing_sigma_s,
        covariance=table.covariance_si,
        chief_covariance=table.chief_covariance_si
        or _diagonal_covariance(table.chief_position_sigma_m, table.chief_velocity_sigma_m_s),
        magnitude_bias_sigma=times(table.magnitude_bias_sigma_percent, percent),
        pointing_bias_sigma=times(table.pointing_bias_sigma_deg, degree),
        timing_bias_sigma=table.timing_bias_sigma_s,
        missed_probability=table.missed_probability,
        ballistic_sigma=times(table.ballistic_sigma_percent, percent),
        density_sigma=times(table.density_sigma_percent, percent),
        navigation_covariance=_diagonal_covariance(
            table.navigation_position_sigma_m, table.navigation_velocity_sigma_m_s
        ),
    )


def trim_times(setup: Setup, table: Dispersion) -> np.ndarray:
    problem = setup.problem
    times = np.array(table.trim_s or period_of(problem) * np.array(table.trim_orbits or []))
    if not len(times):
        return times
    given = allowed_intervals(
        forbidden_windows(setup.scenario, period_of(problem)), problem.duration
    )
    if not np.all(given.allow(jnp.asarray(times), 1e-6)):
        key = table.given_keys("trim_s", "trim_orbits")[0]
        raise ValueError(
            f"dispersion.{key} has a time after the end, or in a forbidden window. Move it."
        )
    # Trims keep the same margin from the windows as the plan does.
    return np.asarray(
        allowed_intervals(problem.forbidden, problem.duration).clamp(jnp.asarray(times))
    )


def job_of(setup: Setup, plan: Plan | truth.Feedback, approach: ApproachSearch | None) -> Job:
    table, limits, flown = setup.scenario.dispersion, setup.scenario.safety, pad_slots(plan)
    assert table is not None
    if table.replan and isinstance(plan, Impulses | Burns):
        trims = trim_times(setup, table)
        with prefix_errors("dispersion.replan and trim_orbits"):
            # The check that some slot is left to replan must not count the padding.
            slots = pad_slots(dispersion.Replanning(with_unused_slots(plan, trims)).plan)
        constraints = list(constraints_of(setup, with_zone=True).values())
        flown = dispersion.Replanning(slots, fixed=is_padding(slots), constraints=constraints)
    drift_samples = 0
    if is_kept := setup.scenario.guidance.method == KEEPING:
        flown = keeping_of(setup)
    if limits and isinstance(plan, Plan) and (plan.start_times.size or is_kept):
        # Station keeping has too many burns to fail each of them unasked.
        default = table.samples if limits.passive else 0 if is_kept else _DRIFT_SAMPLES
        drift_samples = default if limits.drift_samples is None else limits.drift_samples
    return Job(
        setup.problem,
        flown,
        errors_of(table),
        setup.forces,
        table.seed,
        approach,
        drift_samples,
        filter_of(setup),
        forbidden_windows(setup.scenario, period_of(setup.problem)),
    )


def radial_normal_separations(problem: guidance.Reconfiguration, states: Any) -> np.ndarray:
    """For rows in the problem's coordinates. A row of NaN gives NaN."""
    # Blocks of one shape, so that another number of rows compiles nothing.
    blocks = np.pad(states, [(0, -len(states) % 1024), (0, 0)]).reshape(-1, 1024, 6)
    found = np.concatenate([separations(problem, each) for each in blocks])[: len(states)]
    return np.where(np.isfinite(states).all(axis=1), found, np.nan)


def least_of(flown: dispersion.Samples, name: str, limit: float) -> np.ndarray:
    """The least of an `Approach`'s attribute, over each sample's flight and any free drifts.

    A drift that fails leaves that unknown, unless another is under the `limit`.
    """
    drifts = [flown.free_drift.missed, flown.free_drift.abandoned] if flown.free_drift else []
    values = np.column_stack([getattr(each, name) for each in (flown.approach, *drifts)])
    least = np.fmin.reduce(values, 1)
    return np.where(least < limit, least, values.min(axis=1))


def _safety_columns(job: Job, flown: dispersion.Samples, ok: np.ndarray) -> dict[str, np.ndarray]:
    approach = flown.approach
    assert approach is not None
    columns = {
        "distance_m": approach.distance,
        "closest_time_s": approach.time,
        "clearance": approach.clearance,
        "cone_margin_m": approach.cone_margin,
        "least_radial_normal_m": approach.separation,
    }
    if job.problem.chief[1] < NEAR_CIRCULAR:
        reached = np.asarray(flown.miss) + np.asarray(job.problem.target)[None]
        columns["radial_normal_m"] = radial_normal_separations(job.problem, reached)
    if job.drift_samples:
        clearance = least_of(flown, "clearance", 1.0)
        distance = np.where(np.isnan(clearance), np.nan, least_of(flown, "distance", np.inf))
        drifts = {"drift_distance_m": distance, "drift_clearance": clearance}
        if job.approach and job.approach.separation == "passive":
            drifts["drift_radial_normal_m"] = least_of(flown, "separation", 0.0)
        columns |= {name: x if flown.free_drift else np.nan for name, x in drifts.items()}
    return {name: np.where(ok, x, np.nan) for name, x in columns.items() if x is not None}


def fly_chunk(job: Job, indices: range) -> pa.Table:
    """A row for each of these samples. Either all of them have their free drifts flown, or none."""
    flown = fly_quietly(
        *(job.problem, job.plan, job.errors),
        samples=len(indices),
        seed=job.seed,
        forces=job.forces,
        first=indices.start,
        navigation=job.navigation,
        forbidden=job.forbidden,
        free_drift=indices.start < job.drift_samples,
        **job.watch,
    )
    names, codes = status_names(flown.status)
    ok, in_rtn = codes == 0, {}
    if (wanted := job.problem.target_rtn) is not None:
        misses = np.asarray(flown.final_rtn) - np.asarray(wanted)[None]
        in_rtn = dict(zip(RTN_MISS_COLUMNS, misses.T, strict=True))
    return pa.table(
        {
            "sample": np.arange(indices.start, indices.stop),
            "failed": ~ok,
            **dict(zip(MISS_COLUMNS, np.asarray(flown.miss).T, strict=True)),
            **in_rtn,
            "total_delta_v_m_s": np.asarray(flown.total_delta_v),
            "clipped_burns": np.asarray(flown.clipped),
            "forbidden_burns": 0 * codes
            if flown.forbidden is None
            else np.asarray(flown.forbidden),
            **dict(zip(STATE_COLUMNS, np.asarray(flown.final_states).T, strict=True)),
            **(_safety_columns(job, flown, ok) if job.approach else {}),
            **(
                {}
                if flown.box_margin is None
                else {"box_margin_m": np.asarray(flown.box_margin).min(axis=1)}
            ),
            **(navigation_columns(flown.navigation) if flown.navigation else {}),
            "failure": pa.array(names).take(pa.array(codes, mask=ok)),
        }
    )


def chunks_to_do(job: Job, samples: int, done: list[range], least_size: int) -> list[range]:
    """The chunks still to fly. Each ends at a multiple of its size, or where the free drifts do."""
    chunks, first = [], 0
    for finished in [*sorted(done, key=lambda each: each.start), range(samples, samples)]:
        while first < finished.start:
            size = max(job.chunk_size(first), least_size)
            stop = min(first - first % size + size, finished.start)
            chunks.append(
                range(first, job.drift_samples if first < job.drift_samples < stop else stop)
            )
            first = chunks[-1].stop
        first = finished.stop
    return chunks
