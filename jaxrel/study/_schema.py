"""The scenario format. Each key names its unit."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

FORMAT = 1
REFINED_TOLERANCE = 0.01
_MOST_SAMPLES = 10**9
_MOST_WINDOWS = 1000
_MOST_BURNS = 100

Method = Literal[
    "optimal", "closed_form", "finite_burns", "input_shaping", "lroe_feedback", "euler_feedback"
]
FEEDBACK = ("lroe_feedback", "euler_feedback")
_IMPULSIVE = ("optimal", "closed_form")
# The keys of [guidance] that only some methods take.
_OWN_KEYS = {
    "impulses": ("finite_burns",),
    "wait_s": ("input_shaping",),
    "reset_orbits": ("lroe_feedback",),
    **dict.fromkeys(("gains", "start_s", "sample_period_s", "dead_band_m_s2"), FEEDBACK),
    **dict.fromkeys(
        ("forbidden_orbits", "forbidden_s", "max_burns"), (*_IMPULSIVE, "finite_burns")
    ),
}


def _as_utc(value: Any) -> datetime:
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


Positive = Annotated[float, Field(gt=0)]
Sigma = Annotated[float, Field(ge=0)]
Three = Annotated[list[float], Field(min_length=3, max_length=3)]
Six = Annotated[list[float], Field(min_length=6, max_length=6)]
Sigmas = Annotated[list[Sigma], Field(min_length=3, max_length=3), BeforeValidator(_one_or_three)]
Window = Annotated[list[float], Field(min_length=2, max_length=2)]
Windows = Annotated[list[Window], Field(max_length=_MOST_WINDOWS)]
_AnyCase = BeforeValidator(_lower_case)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def require_one_form(self, *forms: tuple[str, ...], optional: bool = False) -> None:
        """Exactly one of these groups of keys, and the whole of it."""
        present = [form for form in forms if self.given(*form)]
        choices = ", or ".join(" with ".join(form) for form in forms)
        if len(present) > 1:
            clash = " and ".join(self.given(*form)[0] for form in present)
            raise ValueError(f"has both {clash}. Give only {choices}")
        if not present and not optional:
            raise ValueError(f"needs {choices}")
        for form in present:
            if missing := [key for key in form if getattr(self, key) is None]:
                raise ValueError(f"has {self.given(*form)[0]}, so add {' and '.join(missing)}")


class FromFile(Table):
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
    max_burns: Annotated[int, Field(ge=1, le=_MOST_BURNS)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Guidance":
        self.require_one_form(("forbidden_orbits",), ("forbidden_s",), optional=True)
        self.require_one_form(("max_delta_v_m_s", "min_spacing_s", "max_burns"), optional=True)
        for key in self.given("forbidden_orbits", "forbidden_s"):
            if backward := [window for window in getattr(self, key) if window[0] > window[1]]:
                raise ValueError(f"has the window {backward[0]} in {key}. Put its start first")
        if not self.axes or set(self.axes) - set("rtn"):
            raise ValueError(f'has axes = {self.axes!r}. Use letters from "rtn", such as "tn"')
        for key in self.given(*_OWN_KEYS):
            if self.method not in _OWN_KEYS[key]:
                methods = " or ".join(f'"{method}"' for method in _OWN_KEYS[key])
                raise ValueError(f"has {key}, which needs method = {methods}. Change or remove one")
        if self.method in FEEDBACK and (set(self.axes) != set("rtn") or self.in_plane):
            raise ValueError("has a feedback law, which uses every axis. Remove axes and in_plane")
        if self.method == "input_shaping":
            if "t" not in self.axes:
                raise ValueError(
                    'has method = "input_shaping", which fires along "t". Add that axis'
                )
            if "in_plane" in self.model_fields_set and not self.in_plane:
                raise ValueError(
                    'has method = "input_shaping", which works in the plane. Remove in_plane'
                )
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
        self.require_one_form(("acceleration_m_s2",), ("thrust_n", "mass_kg", "specific_impulse_s"))
        self.require_one_form(("chief_range_m2_kg", "deputy_range_m2_kg"), optional=True)
        if self.thrust_n and self.chief_range_m2_kg:
            raise ValueError(
                "has both a thruster and drag ranges. For drag, give acceleration_m_s2"
            )
        return self


class Drag(Table):
    density_kg_m3: Sigma
    altitude_km: float
    scale_height_km: Positive
    chief_ballistic_m2_kg: Sigma
    deputy_ballistic_m2_kg: Sigma


class Forces(Table):
    j2: bool = True
    drag: Drag | None = None


class Dispersion(Table):
    samples: Annotated[int, Field(ge=1, le=_MOST_SAMPLES)] = 10_000
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    position_sigma_m: Sigmas = [0.0, 0.0, 0.0]
    velocity_sigma_m_s: Sigmas = [0.0, 0.0, 0.0]
    magnitude_sigma_percent: Sigma = 0.0
    pointing_sigma_deg: Sigma = 0.0
    timing_sigma_s: Sigma = 0.0


class Scenario(Table):
    format: Literal[1] = FORMAT
    epoch: Annotated[datetime, BeforeValidator(_as_utc)] | None = None
    chief: Chief
    deputy: Deputy
    target: Target
    guidance: Guidance = Guidance()
    actuator: Actuator | None = None
    forces: Forces = Forces()
    dispersion: Dispersion | None = None

    @model_validator(mode="after")
    def _equipped(self) -> "Scenario":
        method = f'guidance.method = "{self.guidance.method}"'
        if self.guidance.method in _IMPULSIVE:
            if self.actuator:
                raise ValueError(f'{method} ignores [actuator]. Remove that, or use "finite_burns"')
        elif not self.actuator:
            if self.guidance.method in FEEDBACK:
                return self
            raise ValueError(f"{method} needs an [actuator] table. Add one, with acceleration_m_s2")
        elif self.actuator.chief_range_m2_kg:
            if self.guidance.method != "input_shaping":
                raise ValueError(
                    'actuator.chief_range_m2_kg needs guidance.method = "input_shaping"'
                )
            if not self.forces.drag:
                raise ValueError("actuator.chief_range_m2_kg needs a [forces.drag] table. Add one")
        return self
