"""The truth model against the precise orbits of GRACE and GRACE-FO, with nothing fitted.

Exits 1 if a median at degree 70 is over its target.

Give it the files. Each has a line "# epoch_utc: 2021-07-16T23:59:42", then a row for each minute
of a day: the seconds, the chief's state and the deputy's, in the GCRF and SI units.
"""

import argparse
import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxrel import earth, formats, truth

from .timing import print_setting


class Mission(NamedTuple):
    name: str
    ballistic: float
    reflecting: float
    f107: float
    ap: float
    target: float  # m


# By the year of the file. The indices are those recorded for 2010-07-27 and 2021-07-17.
MISSIONS = {
    2010: Mission("GRACE", 0.0048, 0.008, 81, 19, 1.0),
    2021: Mission("GRACE-FO", 0.0038, 0.0065, 78, 3, 0.25),
}
STARTS, MINUTES = range(0, 9 * 120, 120), 360


def epoch_of(path: Path) -> datetime:
    stamp = re.findall(r"# epoch_utc: (\S+)", path.read_text(encoding="utf-8"))[0]
    return datetime.fromisoformat(stamp).replace(tzinfo=UTC)


def errors_after_six_hours(path: Path, degree: int | None) -> np.ndarray:
    """In relative position, m, from starts two hours apart. With no degree the model is J2."""
    rows, first = np.loadtxt(path, delimiter=","), epoch_of(path)
    _, ballistic, reflecting, f107, ap, _ = MISSIONS[first.year]
    craft = {"ballistic": [ballistic] * 2, "reflecting": [reflecting] * 2, "f107": f107, "ap": ap}
    errors = []
    for start in STARTS:
        epoch, pair = first + timedelta(seconds=rows[start, 0]), rows[[start, start + MINUTES]]
        before, after = formats.change_frame(pair[:, 1:].reshape(2, 2, 6), epoch, "GCRF")
        forces = earth.forces(epoch, degree=degree, **craft) if degree else truth.Forces()
        flight = truth.propagate(*before, np.diff(pair[:, 0]), forces)
        off = np.asarray(flight.deputies[0] - flight.chief[0]) - (after[1] - after[0])
        errors.append(np.linalg.norm(off[:3]))
    return np.array(errors)


def main(paths: list[Path]) -> int:
    missed = 0
    print("| Median, and worst, after 6 h, m | J2 | Degree 20 | 40 | 70 | 120 |")
    print("|---" * 6 + "|")
    for path in paths:
        mission = MISSIONS[epoch_of(path).year]
        errors = {each: errors_after_six_hours(path, each) for each in (None, 20, 40, 70, 120)}
        cells = [f"{np.median(each):.3g}, {each.max():.3g}" for each in errors.values()]
        print(f"| {mission.name} | {' | '.join(cells)} |", flush=True)
        missed += np.median(errors[70]) > mission.target
    return int(missed > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.flown_orbits", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    files = parser.parse_args().files
    jax.config.update("jax_enable_x64", True)
    print_setting()
    sys.exit(main(files))
