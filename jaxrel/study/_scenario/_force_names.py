"""The forces of a stored scenario, in words."""

from pathlib import PureWindowsPath
from typing import Any

from ._forces import FULL_DEGREE

_BODIES = {"earth": "", "moon": "the Moon's ", "mars": "Mars's "}
_DRAG = {"nrlmsise00": "NRLMSISE-00 drag", "standard": "standard-atmosphere drag"}
_SWITCHES = {"solid_tides": "solid tides", "sun": "the Sun", "moon": "the Moon"}


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _gravity(table: dict[str, Any]) -> list[str]:
    body = _BODIES[table["body"]]
    if degree := table.get("gravity_degree"):
        # The result may come from any system, and this kind of path takes both separators.
        field = PureWindowsPath(table.get("gravity_file", "EGM2008")).name
        return [f"{body}{field} to degree {degree}"]
    last = table["zonal_degree"]
    return [f"{body}point mass", *["J2" + f" to J{last}" * (last > 2)] * table["j2"]]


def name_forces(table: dict[str, Any]) -> str:
    """`table` is `[forces]` with its defaults filled in."""
    names = _gravity(table) + [name for key, name in _SWITCHES.items() if table.get(key)]
    if drag := table.get("drag"):
        exponential = "density_kg_m3" in drag
        names += ["exponential drag" if exponential else _DRAG[drag.get("atmosphere", "standard")]]
    names += ["radiation"] * ("radiation" in table)
    names += [table["extra"]] if "extra" in table else []
    return _listed(names)


def name_omitted(table: dict[str, Any]) -> str:
    """The forces that matter and that `name_forces` does not name. It may be empty."""
    degree, is_earth = table.get("gravity_degree") or 0, table["body"] == "earth"
    names = ["the rest of the gravity field"] * (degree < (FULL_DEGREE if is_earth else 1))
    if is_earth:
        names += [name for key, name in _SWITCHES.items() if not table.get(key)]
    else:
        names += ["the Earth"] * (table["body"] == "moon") + ["the Sun"]
    names += ["drag"] * ("drag" not in table and table["body"] != "moon")
    return _listed(names + ["radiation"] * ("radiation" not in table))
