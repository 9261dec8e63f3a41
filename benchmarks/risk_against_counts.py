"""A study's rare-risk estimate against a plain count, on 60 seeded scenarios of six kinds.

Each scenario's samples are flown once, and its limit is set between two of their worst, so that the
count gives a risk of 1e-5 to 1e-4. The estimator has no part in that. Exits 1 if fewer than nine in
ten of the 95 % intervals overlap, or if an estimate is ten times too low.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrel
from jaxrel import dispersion
from jaxrel.dispersion._internal import risk_of_failing
from jaxrel.study._planning._nominal import plan_scenario
from jaxrel.study._planning._safety import approach_search
from jaxrel.study._results._result import restore_plan_or_loop
from jaxrel.study._run._job import fly_chunk, job_of
from jaxrel.study._run._limits import LIMITS
from jaxrel.study._run._rare import failure_of
from jaxrel.study._scenario._scenario import validate_scenario
from jaxrel.study._scenario._setup import set_up

# How many scenarios each kind has, and the samples counted in each. Loops cost the most.
KINDS = {
    "open loop": (12, 300_000),
    "cone": (12, 150_000),
    "missed burn": (14, 150_000),
    "replanning": (10, 100_000),
    "filter": (6, 100_000),
    "feedback": (6, 100_000),
}
_FEWEST_EVENTS, _CHUNK = 8, 2**15


def scenario(kind: str, seed: int) -> tuple[dict[str, Any], str]:
    """Its tables, and the name of the limit that is tuned."""
    random = np.random.default_rng([seed, list(KINDS).index(kind)])

    def about(value: float) -> float:
        return float(value * 2 ** random.uniform(-1, 1))

    chief = {"a_km": 6883.5, "e": 0.00125, "i_deg": random.uniform(30, 100), "raan_deg": 95}
    chief |= {"argp_deg": 90, "mean_anomaly_deg": random.uniform(0, 360)}
    limit = "cone" if kind == "cone" else ("closest", "radial_normal", "cone")[seed % 3]
    limit = "closest" if limit == "cone" and kind in ("open loop", "missed burn") else limit
    helix = [about(60), about(60)] if limit == "radial_normal" else random.normal(0, 10, 2).tolist()
    errors: dict[str, Any] = {
        "seed": seed,
        "position_sigma_m": about(0.3),
        "velocity_sigma_m_s": about(3e-4),
        "magnitude_sigma_percent": about(1),
        "pointing_sigma_deg": about(0.5),
        "timing_sigma_s": about(3),
    }
    tables: dict[str, Any] = {
        "chief": chief,
        "deputy": {"roe_m": [0, -300 - about(300), 0, 1.2 * helix[0], 0, 1.2 * helix[1]]},
        "target": {"roe_m": [0, -about(180), 0, helix[0], 0, helix[1]], "duration_orbits": 1.5},
        "guidance": {"refine": False},
        "dispersion": errors,
        "safety": {"keep_out_m": 1, "coast_orbits": 0.4, "drift_samples": 0},
    }
    if limit == "cone":
        tables["safety"]["cone"] = {"axis": [0, -1, 0], "half_angle_deg": 20, "from_s": 6000}
    if limit == "radial_normal":
        tables["safety"]["min_radial_normal_m"] = 1
    if kind == "missed burn":
        errors["missed_probability"] = 10 ** random.uniform(-3.5, -2)
    if kind in ("replanning", "filter"):
        errors |= {"replan": True, "trim_orbits": [0.7, 1.1]}
    if kind == "feedback":
        tables["guidance"] = {"method": "euler_feedback", "sample_period_s": 120, "start_s": 10}
    if kind == "filter":
        sensor = {"kind": "position", "sigma_m": about(1), "period_s": (400, 200)[seed % 2]}
        tables["navigation"] = {"process_noise_m2_s3": about(3e-9), "sensor": [sensor]}
    elif kind in ("replanning", "feedback"):
        errors["navigation_position_sigma_m"] = about(0.5)
        errors["navigation_velocity_sigma_m_s"] = about(7e-4)
    return tables, limit


class Comparison(NamedTuple):
    limit: str
    count: dispersion.Probability
    rare: dispersion.RareRisk

    @property
    def overlaps(self) -> bool:
        return bool(self.rare.low <= self.count.high and self.count.low <= self.rare.high)

    @property
    def is_far_too_low(self) -> bool:
        return bool(self.rare.estimate < self.count.estimate / 10)


def compare(kind: str, seed: int, samples: int) -> Comparison:
    tables, limit = scenario(kind, seed)
    setup = set_up(validate_scenario(tables), Path())
    plan = restore_plan_or_loop(setup, plan_scenario(setup, lambda *_: None).plan)
    job = job_of(setup, plan, search := approach_search(setup))
    chunks = (range(samples)[first : first + _CHUNK] for first in range(0, samples, _CHUNK))
    values = np.sort(
        np.concatenate([fly_chunk(job, each)[LIMITS[limit].tested] for each in chunks])
    )
    events = int(np.random.default_rng(seed).integers(_FEWEST_EVENTS, samples // 10_000 + 1))
    threshold = float(values[events - 1 : events + 1].mean())
    count = dispersion.probability(events, samples, unknown=np.isnan(values).sum())
    options = {"seed": seed, "forces": job.forces, "navigation": job.navigation}
    failure = failure_of(search, limit, threshold)
    return Comparison(limit, count, risk_of_failing(*job[:3], **options | failure))


def main(kinds: list[str]) -> int:
    print("| Kind | Seed | Limit | Count | Estimate | Flights | Method | Overlap | Seconds |")
    found = []
    for kind, seed in [(each, seed) for each in kinds for seed in range(KINDS[each][0])]:
        start = time.perf_counter()
        found.append(each := compare(kind, seed, KINDS[kind][1]))
        both = [f"{x.estimate:.2g} ({x.low:.2g} to {x.high:.2g})" for x in (each.count, each.rare)]
        cells = kind, seed, each.limit, *both, each.rare.flights, each.rare.method, each.overlaps
        print(
            "|", " | ".join(map(str, cells)), f"| {time.perf_counter() - start:.0f} |", flush=True
        )
    overlaps, low = sum(x.overlaps for x in found), sum(x.is_far_too_low for x in found)
    print(
        f"{overlaps} of {len(found)} intervals overlap, and {low} estimates are ten times too low."
    )
    return int(overlaps < 0.9 * len(found) or low > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.risk_against_counts", description=__doc__
    )
    parser.add_argument("--kind", action="append", choices=KINDS, help="by default all")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jaxrel.enable_cache()
    sys.exit(main(arguments.kind or list(KINDS)))
