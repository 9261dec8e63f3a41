"""The `[forces]` table as `truth.Forces`."""

import functools
import importlib
from collections.abc import Callable
from datetime import datetime
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import orbits, truth
from ..formats._internal import Orbit, coefficient_per_mass
from ._schema import Forces

_BODIES = {"earth": orbits.EARTH, "moon": orbits.MOON, "mars": orbits.MARS}
# For each table of forces, the word in its keys and how an OPM's keys for it start.
COEFFICIENTS = {"drag": ("ballistic", "DRAG"), "radiation": ("reflecting", "SOLAR_RAD")}


def _fill_coefficients(table: Any, name: str, objects: dict[str, Orbit]) -> Any:
    """A coefficient that the scenario leaves out comes from the craft's file."""
    (kind, force), found = COEFFICIENTS[name], {}
    for role in ("chief", "deputy"):
        key, source = f"{role}_{kind}_m2_kg", objects.get(role)
        found[key] = getattr(table, key)
        if found[key] is None and source:
            found[key] = coefficient_per_mass(source.parameters, force)
        if found[key] is None:
            raise ValueError(
                f"forces.{name}.{key} is missing. Add it, or take the {role} from an OPM or OCM "
                "that has its mass, area and coefficient."
            )
    return table.model_copy(update=found)


def fill_forces_from_files(table: Forces, objects: dict[str, Orbit]) -> Forces:
    drag = table.drag and _fill_coefficients(table.drag, "drag", objects)
    radiation = table.radiation and _fill_coefficients(table.radiation, "radiation", objects)
    return table.model_copy(update={"drag": drag, "radiation": radiation})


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


def _drag(table: Any) -> truth.Drag:
    atmosphere: Any = truth.StandardAtmosphere(
        1.0 if table.density_scale is None else table.density_scale
    )
    if table.density_kg_m3 is not None:
        atmosphere = truth.ExponentialAtmosphere(
            table.density_kg_m3, 1e3 * table.altitude_km, 1e3 * table.scale_height_km
        )
    return truth.Drag(atmosphere, table.chief_ballistic_m2_kg, table.deputy_ballistic_m2_kg)


def forces_of(table: Forces, epoch: datetime | None) -> truth.Forces:
    body, radiation = _BODIES[table.body], table.radiation
    if epoch is None and (
        dated := [key for key in ("sun", "moon", "radiation") if getattr(table, key)]
    ):
        raise ValueError(
            f"forces.{dated[0]} needs the date. Add an epoch at the top of the scenario."
        )
    return truth.Forces(
        body if table.j2 else eqx.tree_at(lambda body: body.j2, body, np.zeros(())),
        drag=table.drag and _drag(table.drag),
        zonals=truth.EARTH_ZONALS[: table.zonal_degree - 2],
        sun=table.sun,
        moon=table.moon,
        radiation=radiation
        and truth.Radiation(
            radiation.chief_reflecting_m2_kg or 0.0, radiation.deputy_reflecting_m2_kg or 0.0
        ),
        epoch=epoch,
        extra=_import_force(table.extra) if table.extra else None,
    )
