"""The flight and the plan, as files for other programs."""

from pathlib import Path
from typing import Any

from .. import formats, truth
from ..maneuvers import Burns, Impulses
from ..maneuvers._plans import Plan
from ._folder import REPORT
from ._methods import thruster_of
from ._path import FlownPath
from ._setup import Setup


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


def export(folder: Path, setup: Setup, plan: Any, path: FlownPath) -> list[str]:
    """Returns any warnings."""
    names, files, epoch = setup.names, files_of(setup, plan), setup.scenario.epoch
    if "plan.csv" in files:
        formats.write_csv(folder / "plan.csv", names["deputy"], epoch, plan)
    if epoch is None or "chief.oem" not in files:
        return []
    if "plan.opm" in files:
        start, thruster = setup.problem.initial_states()[1], thruster_of(setup.scenario.actuator)
        formats.write_opm(
            folder / "plan.opm", names["deputy"], epoch, start, plan, thruster=thruster
        )
    if path.coarse:
        return ["The flight is too long to store as an ephemeris, so no OEM was written."]
    for role, states in (("chief", path.flight.chief), ("deputy", path.flight.deputies)):
        stamped = path.at_stamps(states, setup.problem.body.mu)
        formats.write_oem(folder / f"{role}.oem", names[role], epoch, path.stamps, stamped)
    return []
