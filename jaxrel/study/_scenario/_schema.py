"""The scenario format. Each key names its unit."""

import math
import re
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

FORMAT = 1
REFINED_TOLERANCE = 0.01
_MOST_SAMPLES = 10**9
_MOST_WINDOWS, _MOST_WAYPOINTS, _MOST_SENSORS = 1000, 100, 8
MOST_BURNS = 1000
# Below this, the planner's Gaussian tail is too far from any sample that could correct it.
_LEAST_ENFORCED = 1e-9

Method = Literal[
    "optimal",
    "closed_form",
    "finite_burns",
    "input_shaping",
    "on_off",
    "lroe_feedback",
    "euler_feedback",
    "low_thrust",
    "station_keeping",
]
ALONG_TRACK = ("on_off", "input_shaping")
FEEDBACK = ("lroe_feedback", "euler_feedback")
_IMPULSIVE = ("optimal", "closed_form")
_CONSTRAINED = (*_IMPULSIVE, "finite_burns", "low_thrust")
_WITH_CONSTRAINTS = 'guidance.method = "optimal", "closed_form", "finite_burns" or "low_thrust"'
KEEPING = "station_keeping"
LIMIT_KEYS = "max_delta_v_m_s", "min_spacing_s", "max_burns", "min_delta_v_m_s"
SAFETY_LIMITS = "keep_out_m", "min_radial_normal_m", "cone"
# The keys of [guidance] that only some methods take.
_OWN_KEYS = {
    "impulses": ("finite_burns",),
    "wait_s": ("input_shaping",),
    "reset_orbits": ("lroe_feedback",),
    **dict.fromkeys(("gains", "start_s", "sample_period_s", "dead_band_m_s2"), FEEDBACK),
    **dict.fromkeys(("forbidden_orbits", "forbidden_s", *LIMIT_KEYS), (*_CONSTRAINED, KEEPING)),
    **dict.fromkeys(("objective", "thrust_in_eclipse"), ("low_thrust",)),
    **dict.fromkeys(("box_m", "cycle_orbits"), (KEEPING,)),
}


def as_utc(value: Any) -> datetime:
    example = "such as 2026-06-01T00:00:00Z"
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            raise ValueError(f"must be a date and time, {example}") from None
    if not isinstance(value, datetime) or value.tzinfo is None:
        raise ValueError(f"must be a date and time with its zone, {example}")
    try:
        return value.astimezone(UTC)
    except OverflowError:
        raise ValueError(f"is out of range. Give a date and time {example}") from None


def _one_or_three(value: Any) -> Any:
    return value if isinstance(value, list) else [value] * 3


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _version_text(value: Any) -> Any:
    return str(float(value)) if type(value) in (int, float) and 0 < value < 10 else value


Positive = Annotated[float, Field(gt=0)]
Sigma = Annotated[float, Field(ge=0)]
Three = Annotated[list[float], Field(min_length=3, max_length=3)]
Six = Annotated[list[float], Field(min_length=6, max_length=6)]
Sigmas = Annotated[list[Sigma], Field(min_length=3, max_length=3), BeforeValidator(_one_or_three)]
Window = Annotated[list[float], Field(min_length=2, max_length=2)]
Windows = Annotated[list[Window], Field(max_length=_MOST_WINDOWS)]
Covariance = Annotated[list[Six], Field(min_length=6, max_length=6)]
Times = Annotated[list[Sigma], Field(max_length=MOST_BURNS)]
Sizes = Annotated[list[Positive], Field(min_length=3, max_length=3), BeforeValidator(_one_or_three)]
FileName = Annotated[str, Field(min_length=1)]
_AnyCase = BeforeValidator(_lower_case)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    def given_keys(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def require_one_form(self, *forms: tuple[str, ...], optional: bool = False) -> None:
        """Exactly one of these groups of keys, and the whole of it."""
        present = [form for form in forms if self.given_keys(*form)]
        choices = ", or ".join(" with ".join(form) for form in forms)
        if len(present) > 1:
            clash = " and ".join(self.given_keys(*form)[0] for form in present)
            raise ValueError(f"has both {clash}. Give only {choices}")
        if not present and not optional:
            raise ValueError(f"needs {choices}")
        for form in present:
            if missing := [key for key in form if getattr(self, key) is None]:
                raise ValueError(f"has {self.given_keys(*form)[0]}, so add {' and '.join(missing)}")


class FromFile(Table):
    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    file: str | None = None
    object: Annotated[str, BeforeValidator(lambda v: str(v) if type(v) is int else v)] | None = None

    @model_validator(mode="after")
    def _object_needs_file(self) -> "FromFile":
        if self.object is not None and self.file is None:
            raise ValueError("has object, so add the file that holds it")
        return self


class Chief(FromFile):
    a_km: Positive | None = None
    e: Annotated[float, Field(ge=0, lt=1)] | None = None
    i_deg: Annotated[float, Field(ge=0, le=180)] | None = None
    raan_deg: float | None = None
    argp_deg: float | None = None
    mean_anomaly_deg: float | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "Chief":
        elements = ("a_km", "e", "i_deg", "raan_deg", "argp_deg", "mean_anomaly_deg")
        self.require_one_form(elements, ("file",))
        return self


class Relative(Table):
    roe_m: Six | None = None
    rtn_m: Three | None = None
    rtn_m_s: Three | None = None
    lroe_m: Six | None = None


class Deputy(Relative, FromFile):
    @model_validator(mode="after")
    def _one_form(self) -> "Deputy":
        self.require_one_form(("roe_m",), ("rtn_m", "rtn_m_s"), ("lroe_m",), ("file",))
        return self


class Target(Relative):
    duration_orbits: Positive | None = None
    duration_s: Positive | None = None
    tolerance_m: Positive | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "Target":
        self.require_one_form(("roe_m",), ("rtn_m", "rtn_m_s"), ("lroe_m",))
        self.require_one_form(("duration_orbits",), ("duration_s",))
        return self


class Waypoint(Table):
    time_orbits: Sigma | None = None
    time_s: Sigma | None = None
    rtn_m: Three | None = None
    rtn_m_s: Three | None = None
    roe_m: Six | None = None
    hold_orbits: Positive | None = None
    hold_s: Positive | None = None
    hold_radius_m: Positive | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "Waypoint":
        self.require_one_form(("time_orbits",), ("time_s",))
        self.require_one_form(("rtn_m",), ("roe_m",))
        self.require_one_form(("hold_orbits",), ("hold_s",), optional=True)
        holds = self.given_keys("hold_orbits", "hold_s")
        if self.roe_m and (keys := [*self.given_keys("rtn_m_s"), *holds]):
            raise ValueError(f"has {keys[0]}, which goes with rtn_m. Give that in place of roe_m")
        if holds and not self.hold_radius_m:
            raise ValueError(f"has {holds[0]}, so add hold_radius_m")
        if self.hold_radius_m and not holds:
            raise ValueError("has hold_radius_m, so add hold_orbits or hold_s")
        return self


class Guidance(Table):
    method: Annotated[Method, _AnyCase] = "optimal"
    impulses: Annotated[Literal["optimal", "closed_form", "phased_hohmann"], _AnyCase] | None = None
    wait_s: Sigma | None = None
    gains: Annotated[list[Sigma], Field(min_length=6, max_length=6)] | None = None
    start_s: Sigma | None = None
    reset_orbits: Positive | None = None
    sample_period_s: Positive | None = None
    dead_band_m_s2: Sigma | None = None
    refine: bool | None = None
    coordinates: Annotated[Literal["roe", "equinoctial"], _AnyCase] | None = None
    forbidden_orbits: Windows | None = None
    forbidden_s: Windows | None = None
    axes: Annotated[str, _AnyCase] = "rtn"
    in_plane: bool = False
    max_delta_v_m_s: Positive | None = None
    min_spacing_s: Positive | None = None
    max_burns: Annotated[int, Field(ge=1, le=MOST_BURNS)] | None = None
    min_delta_v_m_s: Positive | None = None
    objective: Annotated[Literal["delta_v", "time"], _AnyCase] | None = None
    thrust_in_eclipse: bool | None = None
    box_m: Annotated[list[Positive], Field(min_length=6, max_length=6)] | None = None
    cycle_orbits: Annotated[float, Field(ge=0.5)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Guidance":
        self.require_one_form(("forbidden_orbits",), ("forbidden_s",), optional=True)
        if (self.min_delta_v_m_s or 0.0) >= (self.max_delta_v_m_s or math.inf):
            raise ValueError("has min_delta_v_m_s at or above max_delta_v_m_s. Lower it")
        if self.method == KEEPING and not self.box_m:
            raise ValueError(f'has method = "{KEEPING}", so add box_m')
        if self.method == KEEPING and self.refine:
            raise ValueError(f'has method = "{KEEPING}", which corrects itself. Remove refine')
        for key in self.given_keys("forbidden_orbits", "forbidden_s"):
            if backward := [window for window in getattr(self, key) if window[0] > window[1]]:
                raise ValueError(f"has the window {backward[0]} in {key}. Put its start first")
        if not self.axes or set(self.axes) - set("rtn"):
            raise ValueError(f'has axes = {self.axes!r}. Use letters from "rtn", such as "tn"')
        for key in self.given_keys(*_OWN_KEYS):
            if self.method not in _OWN_KEYS[key]:
                methods = " or ".join(f'"{method}"' for method in _OWN_KEYS[key])
                raise ValueError(f"has {key}, which needs method = {methods}. Change or remove one")
        if self.method in FEEDBACK and (set(self.axes) != set("rtn") or self.in_plane):
            raise ValueError("has a feedback law, which uses every axis. Remove axes and in_plane")
        if self.method in ALONG_TRACK:
            method = f'has method = "{self.method}"'
            if "t" not in self.axes:
                raise ValueError(f'{method}, which fires along "t". Add that axis')
            if "in_plane" in self.model_fields_set and not self.in_plane:
                raise ValueError(f"{method}, which works in the plane. Remove in_plane")
        return self


class Actuator(Table):
    acceleration_m_s2: Positive | None = None
    thrust_n: Positive | None = None
    mass_kg: Positive | None = None
    specific_impulse_s: Positive | None = None
    chief_range_m2_kg: Window | None = None
    deputy_range_m2_kg: Window | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "Actuator":
        self.require_one_form(("chief_range_m2_kg", "deputy_range_m2_kg"), optional=True)
        forms = ("acceleration_m_s2",), ("thrust_n", "mass_kg", "specific_impulse_s")
        self.require_one_form(*forms, optional=bool(self.chief_range_m2_kg))
        if self.thrust_n and self.chief_range_m2_kg:
            raise ValueError("has both a thruster and drag ranges. Remove one of them")
        return self


class Drag(Table):
    atmosphere: Annotated[Literal["nrlmsise00", "standard", "exponential"], _AnyCase] | None = None
    f107_sfu: Positive | None = None
    ap: Sigma | None = None
    space_weather_file: FileName | None = None
    density_kg_m3: Sigma | None = None
    altitude_km: float | None = None
    scale_height_km: Positive | None = None
    density_scale: Sigma | None = None
    chief_ballistic_m2_kg: Sigma | None = None
    deputy_ballistic_m2_kg: Sigma | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "Drag":
        exponential = "density_kg_m3", "altitude_km", "scale_height_km"
        self.require_one_form(exponential, ("density_scale",), optional=True)
        if self.atmosphere == "exponential":
            self.require_one_form(exponential)
        elif self.atmosphere and self.density_kg_m3 is not None:
            raise ValueError(
                'has density_kg_m3, which is for atmosphere = "exponential". Change or remove one'
            )
        if self.space_weather_file and (indices := self.given_keys("f107_sfu", "ap")):
            raise ValueError(f"has both space_weather_file and {indices[0]}. Remove one")
        return self


class Radiation(Table):
    chief_reflecting_m2_kg: Sigma | None = None
    deputy_reflecting_m2_kg: Sigma | None = None


class Forces(Table):
    """A key whose default depends on `model` is `None` until `_forces.resolve_forces` fills it."""

    body: Annotated[Literal["earth", "moon", "mars"], _AnyCase] = "earth"
    model: Annotated[Literal["earth", "j2"], _AnyCase] | None = None
    gravity_file: FileName | None = None
    gravity_degree: Annotated[int, Field(ge=2)] | None = None
    prime_meridian_deg: float | None = None
    solid_tides: bool | None = None
    j2: bool = True
    zonal_degree: Annotated[int, Field(ge=2, le=6)] | None = None
    sun: bool | None = None
    moon: bool | None = None
    extra: str | None = None
    earth_check: bool | None = None
    coefficients_from_files: bool = True
    drag: Drag | None = None
    radiation: Radiation | None = None

    @property
    def is_real_earth(self) -> bool:
        return self.model == "earth"

    @property
    def atmosphere(self) -> str | None:
        """The one that is flown, whether or not it is named."""
        if self.drag is None:
            return None
        if self.drag.density_kg_m3 is not None:
            return "exponential"
        return self.drag.atmosphere or ("nrlmsise00" if self.is_real_earth else "standard")

    @model_validator(mode="after")
    def _suits_the_body(self) -> "Forces":
        earths = {
            'model = "earth"': self.is_real_earth,
            "solid_tides": self.solid_tides is not None,
            "zonal_degree": (self.zonal_degree or 2) > 2,
            "sun": self.sun,
            "moon": self.moon,
            "earth_check": self.earth_check,
            "radiation": self.radiation,
            "drag with no density_kg_m3": self.drag and self.drag.density_kg_m3 is None,
        }
        if self.body != "earth" and (keys := [key for key, given in earths.items() if given]):
            raise ValueError(f'has {keys[0]}, which is for body = "earth". Change or remove one')
        if self.body == "earth" and self.prime_meridian_deg is not None:
            raise ValueError(
                "has prime_meridian_deg, but the epoch sets the Earth's rotation. Remove it"
            )
        return self

    @model_validator(mode="after")
    def _has_one_gravity(self) -> "Forces":
        if (self.zonal_degree or 2) > 2 and not self.j2:
            raise ValueError("has zonal_degree, which includes J2. Remove that, or j2 = false")
        keys = self.given_keys(
            "gravity_file", "gravity_degree", "solid_tides", "prime_meridian_deg"
        )
        if self.body == "earth":
            field, has_field = 'model = "earth"', self.is_real_earth
        else:
            field, has_field = "gravity_file", self.gravity_file
        if keys and not has_field:
            raise ValueError(f"has {keys[0]}, which needs {field}. Add that, or remove it")
        if has_field and self.zonal_degree is not None:
            raise ValueError(f"has both {field} and zonal_degree. Use gravity_degree in its place")
        if has_field and not self.j2:
            raise ValueError(f"has {field}, whose gravity includes J2. Remove that, or j2 = false")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> "Forces":
        if self.extra is not None and not re.fullmatch(r"[\w.]+:[\w.]+", self.extra):
            raise ValueError(f'has extra = {self.extra!r}. Write it as "module:function"')
        indices = self.drag and self.drag.given_keys("f107_sfu", "ap", "space_weather_file")
        if indices and self.atmosphere != "nrlmsise00":
            raise ValueError(
                f"has drag.{indices[0]}, which the {self.atmosphere} atmosphere does not use. "
                'Remove it, or use drag.atmosphere = "nrlmsise00"'
            )
        return self


class Dispersion(Table):
    samples: Annotated[int, Field(ge=1, le=_MOST_SAMPLES)] = 10_000
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    position_sigma_m: Sigmas = [0.0, 0.0, 0.0]
    velocity_sigma_m_s: Sigmas = [0.0, 0.0, 0.0]
    magnitude_sigma_percent: Sigma = 0.0
    pointing_sigma_deg: Sigma = 0.0
    timing_sigma_s: Sigma = 0.0
    covariance_si: Covariance | None = None
    covariance_from_files: bool = False
    chief_position_sigma_m: Sigmas | None = None
    chief_velocity_sigma_m_s: Sigmas | None = None
    chief_covariance_si: Covariance | None = None
    magnitude_bias_sigma_percent: Sigma | None = None
    pointing_bias_sigma_deg: Sigma | None = None
    timing_bias_sigma_s: Sigma | None = None
    missed_probability: Annotated[float, Field(ge=0, le=1)] | None = None
    ballistic_sigma_percent: Sigma | None = None
    density_sigma_percent: Sigma | None = None
    navigation_position_sigma_m: Sigmas | None = None
    navigation_velocity_sigma_m_s: Sigmas | None = None
    replan: bool = False
    trim_orbits: Times | None = None
    trim_s: Times | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Dispersion":
        for craft in ("", "chief_"):
            keys = f"{craft}position_sigma_m", f"{craft}velocity_sigma_m_s"
            if self.given_keys(f"{craft}covariance_si") and any(
                any(getattr(self, k) or ()) for k in keys
            ):
                raise ValueError(f"has {craft}covariance_si, so remove {' and '.join(keys)}")
            if self.covariance_from_files and (
                self.given_keys(f"{craft}covariance_si")
                or any(any(getattr(self, k) or ()) for k in keys)
            ):
                raise ValueError(
                    "has covariance_from_files, so remove the other errors of the initial states"
                )
        self.require_one_form(("trim_orbits",), ("trim_s",), optional=True)
        if (trims := self.given_keys("trim_orbits", "trim_s")) and not self.replan:
            raise ValueError(f"has {trims[0]}, so add replan = true")
        return self


class Sensor(Table):
    kind: Annotated[Literal["position", "range", "angles"], _AnyCase]
    period_s: Positive
    sigma_m: Sizes | None = None
    sigma_arcsec: Annotated[float, Field(gt=0, le=36_000)] | None = None
    sigma_growth_per_km: Sigma | None = None
    bias_sigma_m: Positive | None = None
    bias_sigma_arcsec: Positive | None = None
    estimate_bias: bool | None = None
    outages_s: Windows | None = None
    blind_in_eclipse: bool | None = None
    sun_exclusion_deg: Annotated[float, Field(gt=0, lt=180)] | None = None

    @model_validator(mode="after")
    def _suits_its_kind(self) -> "Sensor":
        lengths = "sigma_m", "bias_sigma_m"
        angles = "sigma_arcsec", "bias_sigma_arcsec", "blind_in_eclipse", "sun_exclusion_deg"
        own, others = (angles, lengths) if self.kind == "angles" else (lengths, angles)
        if keys := self.given_keys(*others):
            raise ValueError(f'has {keys[0]}, which is not for kind = "{self.kind}". Remove it')
        self.require_one_form(own[:1])
        if self.kind == "range" and len(set(self.sigma_m or ())) > 1:
            raise ValueError("measures one range, so its sigma_m must be one number")
        if self.estimate_bias is not None and not self.given_keys(own[1]):
            raise ValueError(f"has estimate_bias, so add {own[1]}")
        if backward := [window for window in self.outages_s or [] if window[0] > window[1]]:
            raise ValueError(f"has the window {backward[0]} in outages_s. Put its start first")
        return self


class Navigation(Table):
    filter: Annotated[Literal["extended", "unscented"], _AnyCase] = "extended"
    model: Annotated[Literal["simple", "full"], _AnyCase] = "simple"
    process_noise_m2_s3: Sigma = 0.0
    drag_sigma_m2_kg: Sigma | None = None
    sensor: Annotated[list[Sensor], Field(min_length=1, max_length=_MOST_SENSORS)]


class Cone(Table):
    axis: Three
    half_angle_deg: Annotated[float, Field(gt=0, le=90)]
    from_s: Sigma | None = None
    within_m: Positive | None = None
    reserve_deg: Sigma | None = None

    @model_validator(mode="after")
    def _has_an_inside(self) -> "Cone":
        if not any(self.axis):
            raise ValueError("has an axis of zero. Give the direction from the chief")
        if (self.reserve_deg or 0.0) >= self.half_angle_deg:
            raise ValueError("has reserve_deg at or above half_angle_deg. Lower it")
        return self


class Safety(Table):
    keep_out_m: Sizes | None = None
    centre_m: Three | None = None
    min_radial_normal_m: Positive | None = None
    max_probability: Annotated[float, Field(gt=0, lt=0.5)] | None = None
    coast_orbits: Sigma = 1.0
    drift_hours: Sigma = 24.0
    passive: bool = False
    enforce: bool = False
    drift_samples: Annotated[int, Field(ge=0, le=_MOST_SAMPLES)] | None = None
    cone: Cone | None = None

    def drift_time(self, period: float) -> float:
        """How long after the end the free drifts are watched, s."""
        return max(self.coast_orbits * period, 3600 * self.drift_hours)

    @property
    def is_set(self) -> bool:
        """Whether there is any limit."""
        return bool(self.given_keys(*SAFETY_LIMITS))

    @model_validator(mode="after")
    def _has_a_limit(self) -> "Safety":
        if self.passive and self.drift_samples == 0:
            raise ValueError(
                "has passive, which drift_samples = 0 would leave untested. Remove one"
            )
        if self.enforce and self.keep_out_m and (self.max_probability or 1) < _LEAST_ENFORCED:
            raise ValueError(
                f"has enforce, which takes a max_probability of {_LEAST_ENFORCED:g} or more. For "
                "less, enforce a larger zone, and see the risk that the run then shows"
            )
        needs = {
            "centre_m": ("keep_out_m",),
            "enforce": ("keep_out_m", "cone"),
            "passive": ("keep_out_m", "min_radial_normal_m"),
            "max_probability": SAFETY_LIMITS,
        }
        for key, others in needs.items():
            if getattr(self, key) and not self.given_keys(*others):
                raise ValueError(f"has {key}, so add {' or '.join(others)}")
        if self.cone and self.cone.reserve_deg and not self.enforce:
            raise ValueError("has cone.reserve_deg, which is for planning. Add enforce = true")
        return self


class Export(Table):
    frame: Annotated[Literal["gcrf", "icrf", "eme2000"], _AnyCase] = "gcrf"
    oem_version: Annotated[Literal["1.0", "2.0", "3.0"], BeforeValidator(_version_text)] = "2.0"
    interpolation: Annotated[Literal["hermite", "lagrange"], _AnyCase] = "hermite"


class Scenario(Table):
    format: Literal[1] = FORMAT
    epoch: Annotated[datetime, BeforeValidator(as_utc)] | None = None
    chief: Chief
    deputy: Deputy
    target: Target
    guidance: Guidance = Guidance()
    actuator: Actuator | None = None
    forces: Forces = Forces()
    dispersion: Dispersion | None = None
    safety: Safety | None = None
    export: Export | None = None
    waypoint: Annotated[list[Waypoint], Field(max_length=_MOST_WAYPOINTS)] | None = None
    navigation: Navigation | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_default_model(cls, tables: dict[str, Any]) -> dict[str, Any]:
        """The real Earth if there is a date, unless a key that only J2's model has is given."""
        forces = tables.get("forces", {})
        if not isinstance(forces, dict) or forces.get("model") is not None:
            return tables
        if _lower_case(forces.get("body", "earth")) != "earth":
            return tables
        crafts = [each for each in map(tables.get, ("chief", "deputy")) if isinstance(each, dict)]
        is_dated = tables.get("epoch") or any(each.get("file") for each in crafts)
        is_lesser = forces.get("zonal_degree") is not None or forces.get("j2") is False
        return tables | {
            "forces": forces | {"model": "earth" if is_dated and not is_lesser else "j2"}
        }

    def keys_that_need_drag(self) -> list[str]:
        keys = {
            "navigation": ["drag_sigma_m2_kg"],
            "dispersion": ["ballistic_sigma_percent", "density_sigma_percent"],
            "actuator": ["chief_range_m2_kg"],
        }
        tables = {name: table for name in keys if (table := getattr(self, name))}
        return [f"{name}.{key}" for name in tables for key in tables[name].given_keys(*keys[name])]

    @model_validator(mode="after")
    def _filter_can_fly(self) -> "Scenario":
        if (table := self.navigation) is None:
            return self
        if self.dispersion is None:
            raise ValueError("[navigation] flies in the samples, so it needs [dispersion]. Add it")
        fixes = "navigation_position_sigma_m", "navigation_velocity_sigma_m_s"
        if keys := self.dispersion.given_keys(*fixes):
            raise ValueError(
                f"dispersion.{keys[0]} is for single fixes, whose place the filter in "
                '[navigation] takes. Remove it, and give a sensor of kind = "position"'
            )
        if self.guidance.method in FEEDBACK and not self.guidance.sample_period_s:
            raise ValueError("[navigation] needs guidance.sample_period_s under feedback. Add it")
        for index, each in enumerate(table.sensor):
            if (each.blind_in_eclipse or each.sun_exclusion_deg) and not self._is_dated:
                raise ValueError(
                    f"navigation.sensor[{index}] is blinded by the Sun or the shadow, which needs "
                    "an epoch and the Earth. Add an epoch"
                )
        return self

    @property
    def _is_refined_with_constraints(self) -> bool:
        return self.guidance.method in _CONSTRAINED and self.guidance.refine is not False

    @model_validator(mode="after")
    def _waypoints_are_kept(self) -> "Scenario":
        if not self.waypoint:
            return self
        if not self._is_refined_with_constraints:
            raise ValueError(
                f"[[waypoint]] needs {_WITH_CONSTRAINTS}, and refine. Change or remove one"
            )
        if self.guidance.objective == "time":
            raise ValueError(
                '[[waypoint]] fixes times, so it needs guidance.objective = "delta_v". Change that'
            )
        return self

    @model_validator(mode="after")
    def _suits_the_method(self) -> "Scenario":
        if self.guidance.thrust_in_eclipse is False and not self._is_dated:
            raise ValueError(
                "guidance.thrust_in_eclipse needs an epoch and the Earth, to place the Sun. Add an "
                "epoch, or remove it"
            )
        if self.guidance.method == KEEPING and self.target.tolerance_m:
            raise ValueError("Station keeping is judged by its box. Remove target.tolerance_m")
        return self

    @property
    def _is_dated(self) -> bool:
        dated = self.epoch or self.chief.file or self.deputy.file
        return bool(dated) and self.forces.body == "earth"

    @model_validator(mode="after")
    def _errors_can_act(self) -> "Scenario":
        if (table := self.dispersion) is None:
            return self
        if table.replan and self.guidance.method not in _CONSTRAINED:
            raise ValueError(
                f"dispersion.replan needs burns that it can steer: {_WITH_CONSTRAINTS}. Change or "
                "remove one"
            )
        for key in table.given_keys("navigation_position_sigma_m", "navigation_velocity_sigma_m_s"):
            if not (table.replan or self.guidance.sample_period_s or self.guidance.box_m):
                raise ValueError(
                    f"dispersion.{key} needs a loop that makes estimates. Set dispersion.replan "
                    "for burns, or guidance.sample_period_s for feedback"
                )
        return self

    @model_validator(mode="after")
    def _limits_can_hold(self) -> "Scenario":
        if (limits := self.safety) is None:
            return self
        if limits.max_probability and not self.dispersion:
            raise ValueError("safety.max_probability needs a [dispersion] table. Add one")
        if limits.passive and self.guidance.method in FEEDBACK:
            raise ValueError(
                "safety.passive needs burns that can fail, and feedback has none. Remove it"
            )
        if limits.enforce:
            if not self._is_refined_with_constraints:
                raise ValueError(
                    f"safety.enforce needs {_WITH_CONSTRAINTS}, and refine. Change or remove one"
                )
            if self.dispersion and limits.keep_out_m and not limits.max_probability:
                raise ValueError("safety.enforce needs safety.max_probability, to aim at. Add it")
        return self

    @model_validator(mode="after")
    def _can_export(self) -> "Scenario":
        if self.export and not self._is_dated:
            raise ValueError(
                "[export] is for CCSDS files, which need an epoch and the Earth. Add an epoch, or "
                "remove the table"
            )
        return self

    @model_validator(mode="after")
    def _has_actuator_if_needed(self) -> "Scenario":
        method = f'guidance.method = "{self.guidance.method}"'
        by_drag = self.actuator and self.actuator.chief_range_m2_kg
        if by_drag and self.guidance.method not in ALONG_TRACK:
            raise ValueError(
                'actuator.chief_range_m2_kg needs guidance.method = "on_off" or "input_shaping"'
            )
        if self.guidance.method in (*_IMPULSIVE, KEEPING):
            if self.actuator:
                raise ValueError(f'{method} ignores [actuator]. Remove that, or use "finite_burns"')
        elif not self.actuator and self.guidance.method not in FEEDBACK:
            raise ValueError(f"{method} needs an [actuator] table. Add one, with acceleration_m_s2")
        return self
