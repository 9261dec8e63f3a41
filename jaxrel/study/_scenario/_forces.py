"""The `[forces]` table as `truth.Forces`."""

import functools
import importlib
from collections.abc import Callable
from datetime import datetime
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ... import earth, orbits, truth
from ...formats._internal import Orbit, coefficient_per_mass
from ._force_files import ForceFiles
from ._messages import prefix_errors
from ._schema import KEEPING, Drag, Forces, Radiation

FULL_DEGREE = 70
# The parts of the full model that a key can turn off.
_SWITCHES = "solid_tides", "sun", "moon"
_MODERATE_ACTIVITY = {"f107_sfu": 150.0, "ap": 15.0}
_BODIES = {"earth": orbits.EARTH, "moon": orbits.MOON, "mars": orbits.MARS}
# For each table of forces, the word in its keys and how an OPM's keys for it start.
COEFFICIENTS = {"drag": ("ballistic", "DRAG"), "radiation": ("reflecting", "SOLAR_RAD")}


def _coefficient_in(source: Orbit | None, name: str) -> float | None:
    kind, force = COEFFICIENTS[name]
    return source and getattr(source, kind, coefficient_per_mass(source.parameters, force))


def _with_coefficients(forces: Forces, name: str, objects: dict[str, Orbit]) -> Any:
    """Those that the scenario leaves out come from the files, and two there turn the force on."""
    table, found = getattr(forces, name), {}
    in_files = {role: _coefficient_in(objects.get(role), name) for role in ("chief", "deputy")}
    if table is None:
        # A zero in a file says only that its maker did not fit that force.
        if not (all(in_files.values()) and forces.coefficients_from_files):
            return None
        table = {"drag": Drag, "radiation": Radiation}[name]()
    for role, in_file in in_files.items():
        key = f"{role}_{COEFFICIENTS[name][0]}_m2_kg"
        found[key] = in_file if getattr(table, key) is None else getattr(table, key)
        if found[key] is None:
            raise ValueError(
                f"forces.{name}.{key} is missing. Add it, or take the {role} from an OPM or OCM "
                "that has its mass, area and coefficient."
            )
    return table.model_copy(update=found)


def _with_defaults(table: Any, defaults: dict[str, Any]) -> Any:
    missing = {key: value for key, value in defaults.items() if getattr(table, key) is None}
    return table.model_copy(update=missing)


def _with_model_defaults(table: Forces, files: ForceFiles) -> Forces:
    defaults: dict[str, Any] = {"sun": bool(table.is_real_earth), "moon": bool(table.is_real_earth)}
    if table.is_real_earth:
        defaults |= {"solid_tides": True, "gravity_degree": FULL_DEGREE}
    if files.field:
        defaults["gravity_degree"] = min(FULL_DEGREE, files.field.degree)
    elif not table.is_real_earth:
        defaults["zonal_degree"] = 2
    if (drag := table.drag) and table.atmosphere == "nrlmsise00":
        indices = {} if drag.space_weather_file else _MODERATE_ACTIVITY
        drag = _with_defaults(drag, {"atmosphere": "nrlmsise00", **indices})
    return _with_defaults(table, defaults).model_copy(update={"drag": drag})


def resolve_forces(table: Forces, objects: dict[str, Orbit], files: ForceFiles) -> Forces:
    """With its defaults and coefficients filled in."""
    filled = {name: _with_coefficients(table, name, objects) for name in COEFFICIENTS}
    return _with_model_defaults(table.model_copy(update=filled), files)


def is_lesser_earth_model(table: dict[str, Any]) -> bool:
    """Whether a resolved table is about the Earth, and lacks some of its full model's gravity."""
    whole = all(table.get(key) for key in _SWITCHES) and table["gravity_degree"] >= FULL_DEGREE
    return table["body"] == "earth" and not whole


def is_checked_under_earth(scenario: dict[str, Any]) -> bool:
    """Whether a resolved scenario's plan is flown again under the full model."""
    # Station keeping would answer other forces with other burns, so its plan shows nothing.
    forces, is_kept = scenario["forces"], scenario["guidance"]["method"] == KEEPING
    is_wanted = forces.get("earth_check") is not False and not is_kept
    return is_wanted and scenario.get("epoch") is not None and is_lesser_earth_model(forces)


def full_earth_model(table: Forces, files: ForceFiles) -> tuple[Forces, ForceFiles]:
    """A resolved table, raised to the full model. An atmosphere that the user chose is kept."""
    full = {"model": "earth", "j2": True, "zonal_degree": None, **dict.fromkeys(_SWITCHES, True)}
    if (table.gravity_degree or 0) < FULL_DEGREE:
        full |= {"gravity_file": None, "gravity_degree": FULL_DEGREE}
        files = files._replace(field=None)
    return _with_model_defaults(table.model_copy(update=full), files), files


def _import_force(name: str) -> Callable[..., Any]:
    module, _, attribute = name.partition(":")
    try:
        function: Any = functools.reduce(
            getattr, attribute.split("."), importlib.import_module(module)
        )
        shape = jax.eval_shape(lambda *at: jax.numpy.asarray(function(*at)), 0.0, np.zeros(6)).shape
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise ValueError(
            f"forces.extra: {name!r} cannot be used ({cause}). It must be a JAX function of (t, "
            "state), in a module that is installed or on PYTHONPATH."
        ) from None
    if shape != (3,):
        raise ValueError(f"forces.extra: {name!r} returns the shape {shape}. Return three numbers.")
    return function


def _atmosphere(
    kind: str | None, table: Any, weather: earth.SpaceWeather | None, epoch: Any
) -> truth.AbstractAtmosphere:
    scale = 1.0 if table.density_scale is None else table.density_scale
    if kind == "standard":
        return truth.StandardAtmosphere(scale)
    if kind == "exponential":
        return truth.ExponentialAtmosphere(
            table.density_kg_m3, 1e3 * table.altitude_km, 1e3 * table.scale_height_km
        )
    if weather:
        with prefix_errors("epoch and forces.drag.space_weather_file"):
            return earth.NRLMSISE00(epoch, space_weather=weather, scale=scale)
    with prefix_errors("forces.drag.f107_sfu and ap"):
        return earth.NRLMSISE00(epoch, f107=table.f107_sfu, ap=table.ap, scale=scale)


def _coefficients(table: Forces, name: str) -> tuple[float, float] | None:
    """The chief's and the deputy's, if that force is on."""
    if (force := getattr(table, name)) is None:
        return None
    kind = COEFFICIENTS[name][0]
    return getattr(force, f"chief_{kind}_m2_kg"), getattr(force, f"deputy_{kind}_m2_kg")


def _require_epoch_if_needed(table: Forces, epoch: datetime | None) -> None:
    dated = ["model"] * table.is_real_earth
    dated += [key for key in ("sun", "moon", "radiation") if getattr(table, key)]
    dated += ["drag.atmosphere"] * (table.atmosphere == "nrlmsise00")
    dated += ["earth_check"] * bool(table.earth_check)
    if epoch is None and dated:
        raise ValueError(
            f"forces.{dated[0]} needs the date. Add an epoch at the top of the scenario."
        )


def forces_of(table: Forces, files: ForceFiles, epoch: Any) -> truth.Forces:
    """`table` is resolved, and `epoch` is a `datetime` or `None`."""
    _require_epoch_if_needed(table, epoch)
    body, field = _BODIES[table.body], files.field
    ballistic, reflecting = _coefficients(table, "drag"), _coefficients(table, "radiation")
    atmosphere = table.drag and _atmosphere(table.atmosphere, table.drag, files.weather, epoch)
    drag = truth.Drag(atmosphere, *ballistic) if atmosphere and ballistic else None
    extra = _import_force(table.extra) if table.extra else None
    if table.is_real_earth:
        with prefix_errors("epoch and forces.gravity_degree" + " and gravity_file" * bool(field)):
            return earth.forces(
                epoch,
                degree=table.gravity_degree or FULL_DEGREE,
                ballistic=ballistic,
                reflecting=reflecting,
                atmosphere=atmosphere,
                field=field,
                extra=extra,
                **{key: getattr(table, key) for key in _SWITCHES},
            )
    if field:
        with prefix_errors("forces.body, gravity_file and gravity_degree"):
            return earth.body_forces(
                body,
                field,
                degree=table.gravity_degree,
                prime_meridian=np.radians(table.prime_meridian_deg or 0.0),
                drag=drag,
                extra=extra,
            )
    return truth.Forces(
        body if table.j2 else eqx.tree_at(lambda body: body.j2, body, np.zeros(())),
        drag=drag,
        zonals=truth.EARTH_ZONALS[: (table.zonal_degree or 2) - 2],
        sun=bool(table.sun),
        moon=bool(table.moon),
        radiation=truth.Radiation(*reflecting) if reflecting else None,
        epoch=epoch,
        extra=extra,
    )
