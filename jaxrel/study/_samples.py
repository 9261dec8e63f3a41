"""Run a scenario's dispersion chunk by chunk, and keep running statistics."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from .. import dispersion, truth
from ..maneuvers._plans import Plan
from ._schema import Dispersion
from ._setup import Setup, errors_of

_CHUNK = 8192
_MISS_COLUMNS = [f"miss_{name}_m" for name in ("da", "dlambda", "dex", "dey", "dix", "diy")]
_STATE_COLUMNS = ["x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s"]


class _Moments:
    """Mean and spread of rows that arrive in chunks, by Chan's update."""

    def __init__(self, columns: int) -> None:
        self.count, self.mean, self.squares = 0, np.zeros(columns), np.zeros(columns)

    def add(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        total, shift = self.count + len(rows), rows.mean(axis=0) - self.mean
        self.squares += len(rows) * (rows.var(axis=0) + shift**2 * self.count / total)
        self.mean += shift * len(rows) / total
        self.count = total


def _table(flown: dispersion.Samples, first: int) -> pa.Table:
    ok = np.asarray(flown.ok)
    return pa.table(
        {
            "sample": first + np.arange(len(ok)),
            "failed": ~ok,
            **dict(zip(_MISS_COLUMNS, np.asarray(flown.miss).T, strict=True)),
            "total_delta_v_m_s": np.asarray(flown.total_delta_v),
            "clipped_burns": np.asarray(flown.clipped),
            **dict(zip(_STATE_COLUMNS, np.asarray(flown.final_states).T, strict=True)),
        }
    )


def disperse(
    setup: Setup, plan: Plan | truth.Feedback, table: Dispersion, keep: Callable[[pa.Table], None]
) -> tuple[dict[str, Any], list[str]]:
    """The result's `dispersion` entry, and any warnings. Each chunk goes to `keep`."""
    moments, clipped, first_failure = _Moments(7), 0, ""
    for first in range(0, table.samples, _CHUNK):
        flown = dispersion.monte_carlo(
            setup.problem,
            plan,
            errors_of(table),
            samples=min(_CHUNK, table.samples - first),
            seed=table.seed,
            forces=setup.forces,
            first=first,
        )
        keep(_table(flown, first))
        moments.add(np.column_stack([flown.miss, flown.total_delta_v])[np.asarray(flown.ok)])
        clipped += int(np.count_nonzero(flown.clipped))
        first_failure = first_failure or flown.message.split("\n")[0].split(": ", 1)[-1]

    count, failed = moments.count, table.samples - moments.count
    mean, std = moments.mean, np.sqrt(moments.squares / max(count - 1, 1))
    summary = {
        "samples": table.samples,
        "seed": table.seed,
        "failed": failed,
        "clipped": clipped,
        "miss_mean_roe_m": mean[:6].tolist() if count else None,
        "miss_std_roe_m": std[:6].tolist() if count > 1 else None,
        "delta_v_mean_m_s": float(mean[6]) if count else None,
        "delta_v_std_m_s": float(std[6]) if count > 1 else None,
    }
    warning = f"{failed} samples failed, and are left out of the statistics. {first_failure}"
    return summary, [warning] if failed else []
