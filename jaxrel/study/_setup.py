"""Turn a scenario into the library's objects, in SI units."""

import contextlib
import functools
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import formats, guidance, orbits, relative, truth
from .._core import SolverError, Status
from ..guidance._problem import NEAR_CIRCULAR, chief_states, too_near_equator
from ..guidance._solution import MOST_ORBITS
from ._schema import FEEDBACK, REFINED_TOLERANCE, Relative, Scenario

# An element set drifts by some kilometres a day.
_STALE = timedelta(days=3)
# Below this sine of inclination a small error in δi would already make `roe` misleading.
_NEAR_EQUATOR = 0.01
_LOOSE_TOLERANCE = 1.0

# The library's remedies for these name arguments that a scenario does not have.
_REMEDIES = [
    (
        Status.inaccurate,
        "The flight cannot be integrated to its tolerance, since the orbit is too eccentric or too "
        "large for so long a flight. Shorten the duration.",
    ),
    (Status.max_steps_reached, "The flight needs too many steps. Shorten the duration."),
    (
        Status.unresolved,
        "The path bends too sharply to find its closest approach. Under feedback, lower the gains "
        "or sample more often.",
    ),
    (
        Status.not_certified,
        "The plan could not be proved optimal. Lengthen the duration a little, or use "
        'method = "closed_form".',
    ),
    (
        Status.not_circular,
        "This method needs a near-circular chief, with e below 0.01. Use "
        'method = "finite_burns" with impulses = "optimal".',
    ),
    (
        Status.no_phasing,
        "The deputy does not drift to the right phase for a Hohmann transfer within the duration. "
        'Lengthen it if the deputy is closing, or use impulses = "optimal".',
    ),
]
_IN_SCENARIO_TERMS = {Status[status]: text for status, text in _REMEDIES}


class Setup(NamedTuple):
    """`scenario` has its defaults filled in, and its paths made absolute."""

    scenario: Scenario
    problem: guidance.Reconfiguration
    forces: truth.Forces
    frame: str
    warnings: list[str]


def in_scenario_terms(message: str) -> str:
    return _IN_SCENARIO_TERMS.get(message, message)


@contextlib.contextmanager
def blaming(keys: str) -> Iterator[None]:
    """Put the scenario's keys in front of the library's complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{keys}: {error}") from None
    except SolverError as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{keys}: {in_scenario_terms(cause)}") from None


def _forces(scenario: Scenario) -> truth.Forces:
    body = orbits.EARTH if scenario.forces.j2 else orbits.Body(j2=0.0)
    if (drag := scenario.forces.drag) is None:
        return truth.Forces(body)
    with blaming("forces.drag"):
        air = truth.ExponentialAtmosphere(
            drag.density_kg_m3, 1e3 * drag.altitude_km, 1e3 * drag.scale_height_km
        )
        coefficients = drag.chief_ballistic_m2_kg, drag.deputy_ballistic_m2_kg
        return truth.Forces(body, drag=truth.Drag(air, *coefficients))


def period_of(problem: guidance.Reconfiguration) -> float:
    return float(orbits.period(problem.chief[0], problem.body))


def _element_sets(scenario: Scenario, folder: Path) -> dict[str, tuple[Path, formats.ElementSet]]:
    found, read = {}, functools.cache(formats.read)
    for role, table in (("chief", scenario.chief), ("deputy", scenario.deputy)):
        if table.file is not None:
            with blaming(f"{role}.file"):
                path = (folder / Path(table.file).expanduser()).resolve()
                catalogue = read(path)
            with blaming(f"{role}.object"):
                found[role] = path, catalogue.find(table.object, scenario.epoch)
    return found


def _chief_elements(scenario: Scenario, state: np.ndarray | None, body: orbits.Body) -> np.ndarray:
    if state is not None:
        with blaming("chief.file"):
            mean = orbits.osculating_to_mean_state(state, body)
            return np.asarray(orbits.state_to_elements(mean, body))
    table = scenario.chief.model_dump()
    a_km, e, radius_km = table["a_km"], table["e"], float(body.radius) / 1e3
    if a_km * (1 - e) <= radius_km:
        raise ValueError(
            f"chief.a_km and chief.e put the perigee {radius_km - a_km * (1 - e):.0f} km "
            "underground. a_km counts from the Earth's centre: raise it above "
            f"{radius_km / (1 - e):.0f}, or lower e."
        )
    angles = [table[f"{name}_deg"] for name in ("i", "raan", "argp", "mean_anomaly")]
    return np.array([1e3 * a_km, e, *np.radians(angles)])


def duration_key(scenario: Scenario) -> str:
    return "target." + scenario.target.given("duration_orbits", "duration_s")[0]


def _timing(scenario: Scenario, period: float) -> tuple[float, np.ndarray]:
    """The duration and the forbidden windows, in seconds."""
    target, table = scenario.target, scenario.guidance
    duration = target.duration_s or period * (target.duration_orbits or 0.0)
    if not duration <= MOST_ORBITS * period:
        raise ValueError(
            f"{duration_key(scenario)} is over the limit of {MOST_ORBITS} orbits. Shorten it."
        )
    return duration, np.array(table.forbidden_s or period * np.array(table.forbidden_orbits or []))


def _osculating_state(table: Relative, chief_state: Any, n: float, t: float) -> Any:
    if table.lroe_m:
        return relative.rtn_to_state(chief_state, relative.lroe_to_rtn(table.lroe_m, n, t))
    return relative.rtn_to_state(chief_state, [*(table.rtn_m or ()), *(table.rtn_m_s or ())])


def _problem(
    scenario: Scenario, chief: np.ndarray, deputy_state: np.ndarray | None, forces: truth.Forces
) -> guidance.Reconfiguration:
    table, ends = scenario.guidance, {"deputy": scenario.deputy, "target": scenario.target}
    with blaming("chief.a_km"):
        period = float(orbits.period(chief[0], forces.body))
    duration, forbidden = _timing(scenario, period)
    limits = None
    if table.max_delta_v_m_s and table.min_spacing_s and table.max_burns:
        limits = guidance.BurnLimits(table.max_delta_v_m_s, table.min_spacing_s, table.max_burns)

    def problem(coordinates: str, initial: Any, target: Any) -> guidance.Reconfiguration:
        retrograde = coordinates == "equinoctial" and bool(chief[2] > np.pi / 2)
        return guidance.Reconfiguration(
            *(chief, initial, target, duration, forces.body, forbidden, coordinates),
            retrograde=retrograde,
            axes=table.axes,
            in_plane=table.in_plane or table.method == "input_shaping",
            limits=limits,
        )

    def mean_ends(coordinates: str) -> list[Any]:
        with blaming("chief.i_deg and guidance.coordinates"):
            blank = problem(coordinates, np.zeros(6), np.zeros(6))
        values = [end.roe_m for end in ends.values()]
        if None not in values:
            return values
        with blaming(f"chief and {duration_key(scenario)}"):
            chiefs = np.asarray(chief_states(blank, forces))
        for k, (role, end) in enumerate(ends.items()):
            if end.roe_m is None:
                key = next(iter(end.given("rtn_m", "lroe_m")), "file")
                if key == "lroe_m" and chief[1] >= NEAR_CIRCULAR:
                    raise ValueError(
                        f"{role}.lroe_m needs a near-circular chief, with e below {NEAR_CIRCULAR}. "
                        "Give roe_m, or rtn_m with rtn_m_s."
                    )
                with blaming(f"{role}.{key}"):
                    state = deputy_state
                    if key != "file":
                        state = _osculating_state(end, chiefs[k], 2 * np.pi / period, k * duration)
                    values[k] = np.asarray(blank.measure(chiefs[k], np.asarray(state)))
        return values

    # `roe_m` means different things in the two coordinates, so it is never reinterpreted unasked.
    free = table.coordinates is None and not any(end.roe_m for end in ends.values())
    equatorial = free and np.sin(chief[2]) < _NEAR_EQUATOR
    coordinates = table.coordinates or ("equinoctial" if equatorial else "roe")
    values = mean_ends(coordinates)
    if free and coordinates == "roe" and too_near_equator(chief, values[0], values[1], np):
        coordinates, values = "equinoctial", mean_ends("equinoctial")
    with blaming("deputy, target and guidance.coordinates"):
        return problem(coordinates, *values)


def _staleness(element_set: formats.ElementSet, epoch: datetime) -> str:
    days = abs(epoch - element_set.epoch) / timedelta(days=1)
    return (
        f"The element set of {element_set.name!r} is {days:.1f} days from the epoch, so its "
        "position may be off by many kilometres."
    )


def _default_tolerance(method: str, refine: bool) -> float | None:
    if not refine and method not in FEEDBACK:
        return None
    return _LOOSE_TOLERANCE if method in ("input_shaping", *FEEDBACK) else REFINED_TOLERANCE


def set_up(scenario: Scenario, folder: Path) -> Setup:
    """`folder` is where the scenario's relative paths start."""
    forces, sources = _forces(scenario), _element_sets(scenario, folder)
    epoch = scenario.epoch or max((each.epoch for _, each in sources.values()), default=None)
    states, warnings = {}, []
    resolved: dict[str, Any] = {"epoch": epoch}
    for role, (path, each) in sources.items():
        with blaming("epoch" if scenario.epoch else f"{role}.object"):
            states[role] = each.state_at(epoch)
        if epoch and abs(epoch - each.epoch) > _STALE:
            warnings.append(_staleness(each, epoch))
        resolved[role] = getattr(scenario, role).model_copy(update={"file": str(path)})
    if "deputy" in sources:
        warnings.append("Element sets are good to about a kilometre, and so is the initial state.")

    chief = _chief_elements(scenario, states.get("chief"), forces.body)
    problem = _problem(scenario, chief, states.get("deputy"), forces)
    method, refine = scenario.guidance.method, scenario.guidance.refine
    refine = method not in FEEDBACK if refine is None else refine
    tolerance = scenario.target.tolerance_m or _default_tolerance(method, refine)
    resolved["target"] = scenario.target.model_copy(update={"tolerance_m": tolerance})
    resolved["guidance"] = scenario.guidance.model_copy(
        update={"coordinates": problem.coordinates, "in_plane": problem.in_plane, "refine": refine}
    )
    frame = "TEME" if sources else "inertial"
    return Setup(scenario.model_copy(update=resolved), problem, forces, frame, warnings)
