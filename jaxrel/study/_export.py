"""The flight and the plan, as files for other programs."""

from pathlib import Path

from .. import formats, truth
from ..maneuvers import Burns, Impulses
from ..maneuvers._plans import Plan
from ._methods import thruster_of
from ._path import Path as FlownPath
from ._setup import Setup


def export(folder: Path, setup: Setup, plan: Plan | truth.Feedback, path: FlownPath) -> list[str]:
    """Returns any warnings. CCSDS messages need an epoch, and are written only about the Earth."""
    scenario, names, flight = setup.scenario, setup.names, path.flight
    if isinstance(plan, Plan):
        formats.write_csv(folder / "plan.csv", names["deputy"], scenario.epoch, plan)
    if scenario.epoch is None or scenario.forces.body != "earth":
        return []
    if isinstance(plan, Impulses | Burns):
        start, thruster = setup.problem.initial_states()[1], thruster_of(scenario.actuator)
        formats.write_opm(
            folder / "plan.opm", names["deputy"], scenario.epoch, start, plan, thruster=thruster
        )
    if path.coarse:
        return ["The flight is too long to store as an ephemeris, so no OEM was written."]
    for role, states in (("chief", flight.chief), ("deputy", flight.deputies)):
        formats.write_oem(
            folder / f"{role}.oem",
            names[role],
            scenario.epoch,
            flight.times,
            states,
            breaks=path.breaks,
        )
    return []
