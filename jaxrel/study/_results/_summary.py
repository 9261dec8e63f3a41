"""`result.json` as typed fields, in the order in which it is written. The manual explains each."""

from typing import Any, Literal, TypeVar

import pydantic

RESULT_FORMAT = 2

Outcome = Literal["unsafe", "missed", "not_shown", "caution", "passed"]
Vector = list[float]
Matrix = list[list[float]]
_Kind = TypeVar("_Kind", bound=pydantic.BaseModel)


class _Entry(pydantic.BaseModel):
    @classmethod
    def from_json(cls: type[_Kind], entry: Any) -> _Kind:
        try:
            return cls.model_validate(entry)
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
            raise ValueError(
                f"The stored result is damaged at {'.'.join(map(str, fault['loc']))} "
                f"({fault['msg'].lower()}). Run its scenario again."
            ) from None


class Impulse(_Entry):
    time_s: float
    delta_v_rtn_m_s: Vector


class Burn(_Entry):
    start_s: float
    duration_s: float
    acceleration_rtn_m_s2: Vector
    arc: int | None = None


class DragSwitch(_Entry):
    start_s: float
    duration_s: float
    chief_change_m2_kg: float
    deputy_change_m2_kg: float


class FeedbackEntry(_Entry):
    gains: Vector
    start_s: float
    target_state: Vector


class PlanEntry(_Entry):
    """Under feedback the delta-v is `None` until the loop has been flown."""

    total_delta_v_m_s: float | None = None
    impulses: list[Impulse] = []
    burns: list[Burn] | None = None
    eclipses_s: list[Vector] | None = None
    drag_switches: list[DragSwitch] | None = None
    feedback: FeedbackEntry | None = None
    propellant_kg: float | None = None


class ApproachEntry(_Entry):
    distance_m: float
    time_s: float
    position_rtn_m: Vector
    clearance: float | None

    @property
    def enters_zone(self) -> bool:
        return self.clearance is not None and self.clearance < 1


class HistoryEntry(_Entry):
    total_delta_v_m_s: Vector
    miss_m: Vector


class WaypointEntry(_Entry):
    time_s: float
    miss_m: float
    hold_margin_m: float | None = None

    def is_met(self, tolerance: float) -> bool:
        return self.miss_m <= tolerance and (self.hold_margin_m or 0.0) >= 0


class KeepingEntry(_Entry):
    cycles: int
    delta_v_per_year_m_s: float
    box_margin_m: Vector

    @property
    def stays_inside(self) -> bool:
        return min(self.box_margin_m) >= 0


class GuidanceEntry(_Entry):
    method: str
    total_delta_v_m_s: float | None = None
    linear_lower_bound_m_s: float | None = None
    wait_s: float | None = None
    unrefined_miss_m: float | None = None
    history: HistoryEntry | None = None
    closest_before: ApproachEntry | None = None
    least_duration_s: float | None = None
    waypoints: list[WaypointEntry] | None = None
    station_keeping: KeepingEntry | None = None


class Planning(_Entry):
    """What `study.json` keeps of the planning, so that a resumed run need not plan again."""

    plan: PlanEntry
    guidance: GuidanceEntry
    warnings: list[str] = []


class DriftEntry(ApproachEntry):
    radial_normal_m: float | None = None


class FreeDriftEntry(_Entry):
    """`None` for a drift that cannot be flown to its horizon."""

    missed: DriftEntry | None
    abandoned: DriftEntry | None


class Separation(_Entry):
    time_s: float
    separation_m: float


class Risk(_Entry):
    estimate: float
    low: float
    high: float
    events: int
    samples: int
    unknown: int


class RareEntry(_Entry):
    estimate: float
    low: float
    high: float
    flights: int
    method: str
    distance: float | None
    likeliest: dict[str, Any] | None


class SampledDistance(_Entry):
    least_m: float | None
    risk: Risk | None
    worst: list[int]
    rare: RareEntry | None = None


class SampledApproach(SampledDistance):
    quantiles_m: Vector | None


class SampledSafety(_Entry):
    closest: SampledApproach | None = None
    free_drift: SampledDistance | None = None
    radial_normal: SampledDistance | None = None
    cone: SampledDistance | None = None
    drift_radial_normal: SampledDistance | None = None


class ConeEntry(_Entry):
    margin_m: float
    time_s: float


class SafetyEntry(_Entry):
    closest: ApproachEntry
    free_drift: list[FreeDriftEntry]
    radial_normal: list[Separation] | None
    horizon_s: float
    drift_horizon_s: float
    samples: SampledSafety | None = None
    broken: list[str] = []
    doubts: list[str] = []
    cautions: list[str] = []
    cone: ConeEntry | None = None
    panels: int | None = None  # only in a result of format 1


class VarianceShares(_Entry):
    miss: Vector
    delta_v: float


class WorstSamples(_Entry):
    miss: list[int]
    delta_v: list[int]


class NavigationHistory(_Entry):
    samples: int
    times_s: list[float | None]
    error_rms_rtn: list[list[float | None]]
    sigma_rtn: list[list[float | None]]
    normalised_error: list[float | None]


class NavigationEntry(_Entry):
    """A number is `None` if no sample gave one."""

    error_rms_rtn: list[float | None]
    sigma_rtn: list[float | None]
    normalised_error: float | None
    normalised_innovation: float | None
    diverged: int
    history: NavigationHistory


class DispersionEntry(_Entry):
    """A statistic is `None` if too few samples succeeded."""

    samples: int
    seed: int
    failed: int
    clipped: int
    forbidden: Risk | None = None
    quantile_levels: Vector
    miss_mean_roe_m: Vector | None = None
    miss_quantiles_roe_m: Matrix | None = None
    delta_v_mean_m_s: float | None = None
    delta_v_quantiles_m_s: Vector | None = None
    delta_v_99_m_s: float | None = None
    miss_std_roe_m: Vector | None = None
    miss_covariance_roe_m2: Matrix | None = None
    miss_mean_rtn: Vector | None = None
    miss_std_rtn: Vector | None = None
    miss_quantiles_rtn: Matrix | None = None
    delta_v_std_m_s: float | None = None
    sources: dict[str, VarianceShares] | None = None
    worst: WorstSamples
    box: SampledDistance | None = None
    delta_v_per_year_quantiles_m_s: Vector | None = None
    navigation: NavigationEntry | None = None


class EarthCheckEntry(_Entry):
    """The end under the full Earth model. A shift is that end less the nominal one."""

    miss_roe_m: Vector
    shift_roe_m: Vector
    shift_rtn_m: Vector
    safety: SafetyEntry | None = None


class OmittedForce(_Entry):
    cause: str
    shift_m: float


class BodyEntry(_Entry):
    mu: float
    radius: float
    j2: float


class States(_Entry):
    chief_state: Vector
    deputy_state: Vector


class Summary(_Entry):
    """`scenario` stays as it was stored, since `_schema.Scenario` would fill in later defaults."""

    format: int
    jaxrel_version: str
    scenario: dict[str, Any]
    force_file_checksums: dict[str, str] | None = None
    body: BodyEntry
    epoch: str | None
    frame: str
    names: dict[str, str]
    coordinates: str
    duration_s: float
    outcome: Outcome = "not_shown"
    target_met: bool | None
    safe: bool | None = None
    chief_mean_elements: Vector
    initial_roe_m: Vector
    target_roe_m: Vector
    initial: States
    final: States
    guidance: GuidanceEntry
    plan: PlanEntry
    miss_roe_m: Vector
    target_rtn: Vector | None = None
    miss_rtn: Vector | None = None
    earth_check: EarthCheckEntry | None = None
    omitted_forces: list[OmittedForce] = []
    safety: SafetyEntry | None = None
    dispersion: DispersionEntry | None = None
    warnings: list[str]
