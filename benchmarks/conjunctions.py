"""`study.conjunction` on NASA CARA's published conjunctions, beside their Monte Carlo values.

Give it the folder of their messages, with `real_expected.csv` and `alfano_expected.csv`. Exits 1
if a probability is 15 % off, or a real case's 2-D value 1e-3.

With `day` after the folder, it compares each real slow pair's probability within a day with that
under the Earth's field to degree 20, the tides, the Sun and the Moon, and with that under J2 alone.
"""

import csv
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxrel import dispersion, earth, formats, study, truth
from jaxrel.study._conjunction_forces import forces_for_a_day

# In the others, his Monte Carlo and CARA's differ.
ALFANO = "1", "2", "3", "4", "5", "6", "7", "8", "10"


class Case(NamedTuple):
    path: Path
    window: float | None
    chance: float
    straight: float


def cases(folder: Path) -> Iterator[Case]:
    def rows(name: str) -> list[dict[str, str]]:
        return list(csv.DictReader((folder / name).read_text(encoding="utf-8-sig").splitlines()))

    for row in rows("real_expected.csv"):
        path = folder / f"{row['Conjunction_ID']}.cdm"
        yield Case(path, None, float(row["PcSDMC"]), float(row["Pc2D"]))
    for row in (row for row in rows("alfano_expected.csv") if row["Case"] in ALFANO):
        path, window = (
            folder / f"AlfanoTestCase{row['Case']:0>2}.cdm",
            float(row["A09_FinalTime_s"]),
        )
        yield Case(path, window, float(row["CARA_PcMC"]), float(row["CARA_Pc2D"]))


def main(folder: Path) -> int:
    missed = 0
    print(
        "| Case | Published | Over it | 2-D over published | Method | Flights | Window | Seconds |"
    )
    for case in cases(folder):
        began = time.perf_counter()
        found = study.conjunction(case.path, window=case.window)
        ratio, straight = (
            (found["probability"] or 0.0) / case.chance,
            found["probability_2d"] / case.straight,
        )
        how = f"{found['method']} | {found['flights']:,} | {sum(found['window_s']):.0f}"
        figures = f"{case.chance:.3g} | {ratio:.3f} | {straight:.5f} | {how}"
        print(
            f"| {case.path.stem[:33]} | {figures} | {time.perf_counter() - began:.1f} |", flush=True
        )
        missed += abs(ratio - 1) > 0.15 or abs(straight - 1) > 1e-3
    return int(missed > 0)


def compare_days(folder: Path) -> int:
    missed = 0
    print("| Case | Within a day | Real Earth over it | J2 alone over it |")
    for case in (case for case in cases(folder) if case.window is None):
        if not (found := study.conjunction(case.path))["stays_together"]:
            continue
        objects = [o for o in formats.read(case.path).objects if isinstance(o, formats.StateVector)]
        day = forces_for_a_day(objects)
        real = earth.forces(
            objects[0].epoch,
            degree=20,
            ballistic=np.array([each.ballistic for each in objects]),
            reflecting=np.array([each.reflecting for each in objects]),
            atmosphere=day.forces.drag and day.forces.drag.atmosphere,
        )
        ratios = [
            dispersion.conjunction_risk(
                np.array([each.state_at() for each in objects]),
                np.array([each.covariance for each in objects]),
                found["radius_m"],
                seed=1,
                window=(found["window_s"][0], 86_400),
                forces=forces,
                drag_sigmas=sigmas,
            ).estimate
            / found["probability_within_day"]
            for forces, sigmas in ((real, day.drag_sigmas), (truth.Forces(), (0, 0, 0)))
        ]
        figures = f"{found['probability_within_day']:.3g} | {ratios[0]:.3f} | {ratios[1]:.3f}"
        print(f"| {case.path.stem[:40]} | {figures} |", flush=True)
        missed += not abs(ratios[0] - 1) < 0.15
    return int(missed > 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit((compare_days if sys.argv[2:] == ["day"] else main)(Path(sys.argv[1])))
