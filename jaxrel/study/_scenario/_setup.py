"""Turn a scenario into the library's objects, in SI units."""

import functools
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import dispersion, formats, guidance, orbits, relative, truth
from ...formats._internal import Orbit, covariance_warnings
from ...guidance._internal import MOST_ORBITS, NEAR_CIRCULAR, chief_states, too_near_equator
from ...relative._internal import rtn_covariance
from ...truth._internal import alone_under
from .._inspect import NEAR_EQUATOR, epoch_warnings
from ._force_files import ForceFiles, read_force_files, require_weather_for, with_absolute_paths
from ._forces import forces_of, resolve_forces
from ._messages import collect_warnings, prefix_errors
from ._scenario import resolve_path
from ._schema import (
    ALONG_TRACK,
    FEEDBACK,
    KEEPING,
    LIMIT_KEYS,
    REFINED_TOLERANCE,
    Dispersion,
    Relative,
    Scenario,
)
from ._shapes import pad_windows

_LOOSE_TOLERANCE = 1.0
# A share of the radius at perigee.
_LINEAR_RANGE = 0.01
_SHORT_ORBITS = 64
# Burns keep clear of a forbidden window by this many standard deviations of their timing.
_WINDOW_SIGMAS = 4


class Setup(NamedTuple):
    """`scenario` has its defaults filled in, and its paths made absolute.

    `objects` has the craft that come from files, by role.
    """

    scenario: Scenario
    problem: guidance.Reconfiguration
    forces: truth.Forces
    frame: str
    names: dict[str, str]
    warnings: list[str]
    objects: dict[str, Orbit]
    force_files: ForceFiles


def period_of(problem: guidance.Reconfiguration) -> float:
    return float(orbits.period(problem.chief[0], problem.body))


def _objects(scenario: Scenario, folder: Path) -> dict[str, tuple[formats.Catalogue, Orbit]]:
    found, read = {}, functools.cache(formats.read)
    for role, table in (("chief", scenario.chief), ("deputy", scenario.deputy)):
        if table.file is not None:
            if scenario.forces.body != "earth":
                raise ValueError(
                    f"{role}.file: orbit files are read only about the Earth. Give elements."
                )
            with prefix_errors(f"{role}.file"):
                catalogue = read(resolve_path(table.file, folder))
            with prefix_errors(f"{role}.object"):
                found[role] = catalogue, catalogue.find(table.object, scenario.epoch)
    return found


def _chief_elements(scenario: Scenario, state: np.ndarray | None, body: orbits.Body) -> np.ndarray:
    if state is not None:
        with prefix_errors("chief.file"):
            mean = orbits.osculating_to_mean_state(state, body)
            return np.asarray(orbits.state_to_elements(mean, body))
    table = scenario.chief.model_dump()
    a_km, e, radius_km = table["a_km"], table["e"], float(body.radius) / 1e3
    if a_km * (1 - e) <= radius_km:
        raise ValueError(
            f"chief.a_km and chief.e put the perigee {radius_km - a_km * (1 - e):.0f} km "
            "underground. a_km counts from the body's centre: raise it above "
            f"{radius_km / (1 - e):.0f}, or lower e."
        )
    angles = [table[f"{name}_deg"] for name in ("i", "raan", "argp", "mean_anomaly")]
    return np.array([1e3 * a_km, e, *np.radians(angles)])


def duration_key(scenario: Scenario) -> str:
    return "target." + scenario.target.given_keys("duration_orbits", "duration_s")[0]


def _duration(scenario: Scenario, period: float) -> float:
    duration = scenario.target.duration_s or period * (scenario.target.duration_orbits or 0.0)
    if not duration <= MOST_ORBITS * period:
        raise ValueError(
            f"{duration_key(scenario)} is over the limit of {MOST_ORBITS} orbits. Shorten it."
        )
    return duration


def forbidden_windows(scenario: Scenario, period: float) -> Any:
    """As the scenario gives them, in seconds."""
    table = scenario.guidance
    return pad_windows(
        np.array(table.forbidden_s or period * np.array(table.forbidden_orbits or []))
    )


def _windows_to_plan_for(scenario: Scenario, period: float) -> np.ndarray:
    """Widened, so that a timing error seldom puts a burn inside one."""
    windows, table = forbidden_windows(scenario, period), scenario.dispersion
    sigma = np.hypot(table.timing_sigma_s, table.timing_bias_sigma_s or 0.0) if table else 0.0
    return windows + _WINDOW_SIGMAS * sigma * (np.diff(windows) > 0) * np.array([[-1, 1]])


def _time_flown(scenario: Scenario, chief: np.ndarray, body: orbits.Body) -> float:
    """The duration, and the longest time for which `[safety]` watches after it."""
    with prefix_errors("chief.a_km"):
        period = float(orbits.period(chief[0], body))
    after = scenario.safety.drift_time(period) if scenario.safety else 0.0
    return _duration(scenario, period) + after


def _rtn_state(table: Relative, n: float, t: float) -> Any:
    """`None` unless the table gives one, or `lroe_m`."""
    if table.lroe_m:
        return relative.lroe_to_rtn(table.lroe_m, n, t)
    return table.rtn_m and [*table.rtn_m, *(table.rtn_m_s or ())]


def _problem(
    scenario: Scenario, chief: np.ndarray, deputy_state: np.ndarray | None, forces: truth.Forces
) -> guidance.Reconfiguration:
    table, ends = scenario.guidance, {"deputy": scenario.deputy, "target": scenario.target}
    with prefix_errors("chief.a_km"):
        period = float(orbits.period(chief[0], forces.body))
    duration, forbidden = _duration(scenario, period), _windows_to_plan_for(scenario, period)
    limits = None
    if table.given_keys(*LIMIT_KEYS):
        limits = guidance.BurnLimits(*(getattr(table, key) for key in LIMIT_KEYS))

    def problem(
        coordinates: str, initial: Any, target: Any, rtn: Any = None
    ) -> guidance.Reconfiguration:
        retrograde = coordinates == "equinoctial" and bool(chief[2] > np.pi / 2)
        return guidance.Reconfiguration(
            *(chief, initial, target, duration, forces.body, forbidden, coordinates),
            retrograde=retrograde,
            axes=table.axes,
            in_plane=table.in_plane or table.method in ALONG_TRACK,
            limits=limits,
            drag=None if table.method in ("input_shaping", *FEEDBACK) else forces.drag,
            target_rtn=rtn,
        )

    def mean_ends(coordinates: str) -> list[Any]:
        with prefix_errors("chief.i_deg and guidance.coordinates"):
            blank = problem(coordinates, np.zeros(6), np.zeros(6))
        values = [end.roe_m for end in ends.values()]
        if None not in values:
            return values
        with prefix_errors(f"chief and {duration_key(scenario)}"):
            chiefs = np.asarray(chief_states(blank, forces))
        for k, (role, end) in enumerate(ends.items()):
            if end.roe_m is None:
                key = next(iter(end.given_keys("rtn_m", "lroe_m")), "file")
                if key == "lroe_m" and chief[1] >= NEAR_CIRCULAR:
                    raise ValueError(
                        f"{role}.lroe_m needs a near-circular chief, with e below {NEAR_CIRCULAR}. "
                        "Give roe_m, or rtn_m with rtn_m_s."
                    )
                with prefix_errors(f"{role}.{key}"):
                    state = deputy_state
                    if key != "file":
                        rtn = _rtn_state(end, 2 * np.pi / period, k * duration)
                        state = relative.rtn_to_state(chiefs[k], rtn)
                    values[k] = np.asarray(blank.measure(chiefs[k], np.asarray(state)))
        return values

    # `roe_m` means different things in the two coordinates, so it is never reinterpreted unasked.
    free = table.coordinates is None and not any(end.roe_m for end in ends.values())
    equatorial = free and np.sin(chief[2]) < NEAR_EQUATOR
    coordinates = table.coordinates or ("equinoctial" if equatorial else "roe")
    initial, target = mean_ends(coordinates)
    if free and coordinates == "roe" and too_near_equator(chief, initial, target, np):
        coordinates, (initial, target) = "equinoctial", mean_ends("equinoctial")
    with prefix_errors("deputy, target and guidance.coordinates"):
        rtn = _rtn_state(scenario.target, 2 * np.pi / period, duration)
        return problem(coordinates, initial, target, rtn)


def ending_at(setup: Setup, duration: float | None) -> Setup:
    """With the problem for another duration, if one is given. The scenario stays as it was."""
    if duration is None:
        return setup
    scenario, problem = setup.scenario, setup.problem
    timed = {"duration_s": duration, "duration_orbits": None}
    ends = {
        "deputy": scenario.deputy.model_copy(update={"roe_m": problem.initial.tolist()}),
        "target": scenario.target.model_copy(update=timed),
    }
    problem = _problem(
        scenario.model_copy(update=ends), np.asarray(problem.chief), None, setup.forces
    )
    return setup._replace(problem=problem)


def _file_covariance(
    role: str, each: Orbit, epoch: datetime, forces: truth.Forces
) -> np.ndarray | None:
    if isinstance(each, formats.Ephemeris):
        return each.covariance_at(epoch)
    if isinstance(each, formats.StateVector) and each.covariance_fault:
        raise ValueError(
            f"{each.covariance_fault} Ask its maker for a whole covariance, or give the errors in "
            "[dispersion] in place of this key."
        )
    if isinstance(each, formats.ElementSet):
        return None
    return each.covariance_at(epoch, alone_under(forces, role))


def _with_file_covariances(
    table: Dispersion,
    objects: dict[str, Orbit],
    pair: np.ndarray,
    epoch: Any,
    forces: truth.Forces,
) -> Dispersion:
    """The two files' errors are taken as independent."""
    found, chiefs = [], None
    for role, each in objects.items():
        if (covariance := _file_covariance(role, each, epoch, forces)) is not None:
            if not all(block.any() for block in (covariance[:3, :3], covariance[3:, 3:])):
                raise ValueError(
                    f"The {role}'s covariance has only zeros for its position or its velocity, "
                    "which is a placeholder. Give the errors in [dispersion] in place of this key."
                )
            found.append(rtn_covariance(pair, covariance, of_chief=role == "chief"))
            # Each is checked alone, since the other could hide its fault in their sum.
            dispersion.Errors(covariance=found[-1])
            if role == "chief":
                chiefs = rtn_covariance(pair[[0, 0]], covariance).tolist()
    if not found:
        raise ValueError(
            "Neither craft comes from an OPM, an OEM, a CDM or a Starlink ephemeris that has a "
            "covariance. Remove this key."
        )
    given = {"covariance_si": np.sum(found, axis=0).tolist(), "chief_covariance_si": chiefs}
    return table.model_copy(update=given | {"covariance_from_files": False})


def _range_warnings(problem: guidance.Reconfiguration) -> list[str]:
    """Warn of a separation too large for the linear model, where only δλ may be large."""
    largest = np.abs(np.delete([problem.initial, problem.target], 1, axis=1)).max()
    if largest < _LINEAR_RANGE * problem.chief[0] * (1 - problem.chief[1]):
        return []
    return [
        f"The two orbits differ by {largest / 1e3:,.0f} km, which is beyond the planners' linear "
        "model. Refinement may fail, or end far from the cheapest plan."
    ]


def _default_tolerance(method: str, refine: bool) -> float | None:
    if not refine and method not in FEEDBACK:
        return None
    return _LOOSE_TOLERANCE if method in (*ALONG_TRACK, *FEEDBACK) else REFINED_TOLERANCE


def set_up(scenario: Scenario, folder: Path) -> Setup:
    """`folder` is where the scenario's relative paths start."""
    sources = _objects(scenario, folder)
    objects = {role: each for role, (_, each) in sources.items()}
    epoch = scenario.epoch or max((each.epoch for each in objects.values()), default=None)
    states, names = {}, {"chief": "chief", "deputy": "deputy"}
    resolved: dict[str, Any] = {"epoch": epoch}
    with collect_warnings() as about_forces:
        given = with_absolute_paths(scenario.forces, folder)
        files = read_force_files(given, epoch)
        resolved["forces"] = resolve_forces(given, objects, files)
        forces = forces_of(resolved["forces"], files, epoch)
    if forces.drag is None and (keys := scenario.keys_that_need_drag()):
        raise ValueError(f"{keys[0]} needs a [forces.drag] table. Add one.")
    for role, (catalogue, each) in sources.items():
        carried = [alone_under(forces, role)] * isinstance(each, formats.StateVector)
        with prefix_errors("epoch" if scenario.epoch else f"{role}.object"):
            states[role], names[role] = each.state_at(epoch, *carried), each.name
        resolved[role] = getattr(scenario, role).model_copy(update={"file": str(catalogue.path)})
    names = {role: getattr(scenario, role).name or name for role, name in names.items()}
    warnings = epoch_warnings(list(objects.values()), epoch, forces) if epoch else []
    warnings += about_forces
    chief = _chief_elements(scenario, states.get("chief"), forces.body)
    require_weather_for(files, epoch, _time_flown(scenario, chief, forces.body))
    problem = _problem(scenario, chief, states.get("deputy"), forces)
    warnings += sorted({text for catalogue, _ in sources.values() for text in catalogue.warnings})
    warnings += _range_warnings(problem)
    if (table := scenario.dispersion) and table.covariance_from_files:
        with prefix_errors("dispersion.covariance_from_files"):
            resolved["dispersion"] = _with_file_covariances(
                table, objects, np.asarray(problem.initial_states()), epoch, forces
            )
        for each in objects.values():
            if epoch and isinstance(each, formats.Ephemeris):
                warnings += covariance_warnings(each, epoch)
    method, refine = scenario.guidance.method, scenario.guidance.refine
    refine = method not in (*FEEDBACK, KEEPING) if refine is None else refine
    tolerance = scenario.target.tolerance_m or _default_tolerance(method, refine)
    resolved["target"] = scenario.target.model_copy(update={"tolerance_m": tolerance})
    resolved["guidance"] = scenario.guidance.model_copy(
        update={"coordinates": problem.coordinates, "in_plane": problem.in_plane, "refine": refine}
    )
    frame = "TEME" if epoch and scenario.forces.body == "earth" else "inertial"
    scenario = scenario.model_copy(update=resolved)
    return Setup(scenario, problem, forces, frame, names, warnings, objects, files)


def is_short(setup: Setup) -> bool:
    """Whether one flight takes so little time that it is not worth compiling well."""
    return bool(setup.problem.duration <= _SHORT_ORBITS * period_of(setup.problem))
