"""A scenario's dispersion as a job that any machine can do a chunk of."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pyarrow as pa

from .. import dispersion, guidance, safety, truth
from .._core import ROE_NAMES, status_names
from ..dispersion._internal import Flyable
from ..guidance._internal import NEAR_CIRCULAR, allowed_intervals, linearise
from ..maneuvers import Impulses
from ..maneuvers._internal import Plan
from ..navigation import Filter
from ..refine._internal import with_unused_slots
from ._keeping import keeping_of
from ._messages import prefix_errors
from ._navigation import filter_of, fly_quietly, navigation_columns
from ._schema import KEEPING, Dispersion
from ._setup import Setup, period_of
from ._shapes import is_padding, pad_slots

MISS_COLUMNS = [f"miss_{name}_m" for name in ROE_NAMES]
_STATE_COLUMNS = ["x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s"]
_DRIFT_SAMPLES = 10_000


class ApproachSearch(NamedTuple):
    """How each sample's closest approach is sought. These are arguments of `monte_carlo`."""

    keep_out: safety.KeepOut
    coast: float
    panels: int
    cone: safety.Cone | None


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
    if len(times):
        allowed = allowed_intervals(problem.forbidden, problem.duration)
        if not np.all(allowed.allow(jnp.asarray(times), 1e-6)):
            key = table.given_keys("trim_s", "trim_orbits")[0]
            raise ValueError(
                f"dispersion.{key} has a time after the end, or in a forbidden window. Move it."
            )
    return np.minimum(times, problem.duration)


def job_of(setup: Setup, plan: Plan | truth.Feedback, approach: ApproachSearch | None) -> Job:
    table, limits, flown = setup.scenario.dispersion, setup.scenario.safety, pad_slots(plan)
    assert table is not None
    if table.replan and isinstance(plan, Impulses):
        trims = trim_times(setup, table)
        with prefix_errors("dispersion.replan and trim_orbits"):
            # The check that some slot is left to replan must not count the padding.
            slots = pad_slots(dispersion.Replanning(with_unused_slots(plan, trims)).plan)
        flown = dispersion.Replanning(slots, fixed=is_padding(slots))
    drift_samples = 0
    if setup.scenario.guidance.method == KEEPING:
        flown = keeping_of(setup)
    elif limits and isinstance(plan, Plan) and plan.start_times.size:
        default = table.samples if limits.passive else _DRIFT_SAMPLES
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
    )


def radial_normal_separations(problem: guidance.Reconfiguration, states: np.ndarray) -> np.ndarray:
    """For rows in the problem's coordinates, whose δi must be converted if it is equinoctial."""
    if problem.coordinates != "roe":
        states = states @ np.asarray(linearise(problem).from_coordinates).T
    # Blocks of one shape, so that another number of rows compiles nothing.
    blocks = np.pad(states, [(0, -len(states) % 1024), (0, 0)]).reshape(-1, 1024, 6)
    return np.concatenate([safety.radial_normal_separation(each) for each in blocks])[: len(states)]


def final_separations(problem: guidance.Reconfiguration, flown: dispersion.Samples) -> np.ndarray:
    """Each sample's radial-normal separation at the target's time, m. NaN if it failed."""
    reached = np.nan_to_num(flown.miss) + np.asarray(problem.target)[None]
    is_known = np.isfinite(flown.miss).all(axis=1)
    return np.where(is_known, radial_normal_separations(problem, reached), np.nan)


def _safety_columns(job: Job, flown: dispersion.Samples, ok: np.ndarray) -> dict[str, np.ndarray]:
    def nan_if_failed(values: Any) -> np.ndarray:
        return np.where(ok, values, np.nan)

    assert flown.approach is not None
    columns = {
        "distance_m": nan_if_failed(flown.approach.distance),
        "closest_time_s": nan_if_failed(flown.approach.time),
        "clearance": nan_if_failed(flown.approach.clearance),
    }
    if flown.approach.cone_margin is not None:
        columns["cone_margin_m"] = nan_if_failed(flown.approach.cone_margin)
    if job.problem.chief[1] < NEAR_CIRCULAR:
        columns["radial_normal_m"] = nan_if_failed(final_separations(job.problem, flown))
    if job.drift_samples:
        columns |= dict.fromkeys(("drift_distance_m", "drift_clearance"), np.full(len(ok), np.nan))
    if drift := flown.free_drift:
        cases: list[Any] = [flown.approach, drift.missed, drift.abandoned]
        distances, clearances = (
            np.column_stack([getattr(case, name) for case in cases])
            for name in ("distance", "clearance")
        )
        # A drift that fails leaves the outcome unknown, unless another has entered the zone.
        entered = (clearances < 1).any(axis=1)
        for column, values in (("drift_distance_m", distances), ("drift_clearance", clearances)):
            columns[column] = nan_if_failed(
                np.where(entered, np.fmin.reduce(values, 1), values.min(axis=1))
            )
    return columns


def fly_chunk(job: Job, indices: range) -> pa.Table:
    """A row for each of these samples. Either all of them have their free drifts flown, or none."""
    flown = fly_quietly(
        *(job.problem, job.plan, job.errors),
        samples=len(indices),
        seed=job.seed,
        forces=job.forces,
        first=indices.start,
        navigation=job.navigation,
        free_drift=indices.start < job.drift_samples,
        **job.watch,
    )
    names, codes = status_names(flown.status)
    ok = codes == 0
    return pa.table(
        {
            "sample": np.arange(indices.start, indices.stop),
            "failed": ~ok,
            **dict(zip(MISS_COLUMNS, np.asarray(flown.miss).T, strict=True)),
            "total_delta_v_m_s": np.asarray(flown.total_delta_v),
            "clipped_burns": np.asarray(flown.clipped),
            **dict(zip(_STATE_COLUMNS, np.asarray(flown.final_states).T, strict=True)),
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
