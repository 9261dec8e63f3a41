"""`study.conjunction` on NASA CARA's published conjunctions, beside their Monte Carlo values.

Give it the folder of their messages, with `real_expected.csv` and `alfano_expected.csv`. Exits 1
if a chance is 15 % off, or a real case's 2-D value 1e-3.
"""

import csv
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from jaxrel import study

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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(Path(sys.argv[1])))
