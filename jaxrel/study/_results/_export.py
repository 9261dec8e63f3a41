"""The flight and the plan, as files for other programs."""

from pathlib import Path
from typing import Any

from ... import formats, truth
from ...formats._internal import coefficient_per_mass
from ...maneuvers import Burns, Impulses
from ...maneuvers._internal import Plan
from .._planning._methods import thruster_of
from .._planning._path import FlownPath
from .._scenario._forces import COEFFICIENTS
from .._scenario._schema import Export
from .._scenario._setup import Setup
from ._folder import REPORT


def files_of(setup: Setup, plan: Plan | truth.Feedback) -> list[str]:
    """CCSDS messages need an epoch, and are written only about the Earth."""
    dated = setup.scenario.epoch is not None and setup.scenario.forces.body == "earth"
    wanted = {
        REPORT: True,
        "plan.csv": isinstance(plan, Plan),
        "plan.opm": dated and isinstance(plan, Impulses | Burns),
        "chief.oem": dated,
        "deputy.oem": dated,
    }
    return [name for name, written in wanted.items() if written]


def _deputy_parameters(setup: Setup) -> dict[str, float]:
    """Those of its file. If the scenario flies another Cd A / m or Cr A / m, the area follows."""
    source, thruster = setup.objects.get("deputy"), thruster_of(setup.scenario.actuator)
    parameters = dict(source.parameters) if source else {}
    if thruster:
        parameters["MASS"] = float(thruster.mass)
    for name, (kind, force) in COEFFICIENTS.items():
        flown = getattr(getattr(setup.scenario.forces, name), f"deputy_{kind}_m2_kg", None)
        if flown not in (None, coefficient_per_mass(parameters, force)) and "MASS" in parameters:
            coefficient = parameters[f"{force}_COEFF"] = parameters.get(f"{force}_COEFF") or 1.0
            parameters[f"{force}_AREA"] = flown * parameters["MASS"] / coefficient
    return parameters


def export(folder: Path, setup: Setup, plan: Any, path: FlownPath) -> list[str]:
    """Returns any warnings."""
    names, files, epoch = setup.names, files_of(setup, plan), setup.scenario.epoch
    if "plan.csv" in files:
        formats.write_csv(folder / "plan.csv", names["deputy"], epoch, plan)
    if epoch is None or "chief.oem" not in files:
        return []
    table = setup.scenario.export or Export()
    designators = {role: each.designator for role, each in setup.objects.items()}
    if "plan.opm" in files:
        formats.write_opm(
            *(folder / "plan.opm", names["deputy"], epoch, setup.problem.initial_states()[1], plan),
            thruster=thruster_of(setup.scenario.actuator),
            frame=table.frame,
            designator=designators.get("deputy", ""),
            parameters=_deputy_parameters(setup),
        )
    if path.coarse:
        return ["The flight is too long to store as an ephemeris, so no OEM was written."]
    for role, states in (("chief", path.flight.chief), ("deputy", path.flight.deputies)):
        stamped = path.at_timestamps(states, setup.problem.body.mu)
        formats.write_oem(
            *(folder / f"{role}.oem", names[role], epoch, path.timestamps, stamped),
            frame=table.frame,
            designator=designators.get(role, ""),
            version=table.oem_version,
            interpolation=table.interpolation,
        )
    return []
