"""Give a mission a table of its costly forces, along the flights that it makes with no errors."""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import Field, is_concrete
from ..safety._internal import firing_in_failures
from ..truth._internal import Control, Spacecraft, count_segments, gains_from_table, tabulate
from ._mission import Mission

# A study calls for one table again with each chunk of its samples.
_latest: dict[Any, Any] = {}


def failure_paths(count: int) -> np.ndarray:
    """The table's paths are the chief's, the deputy's, and then one for each failure."""
    return np.arange(2, 2 + count, dtype=np.int32)


def _most_ballistic(mission: Mission) -> Any:
    if (drag := mission.forces.drag) is None:
        return None
    changes = None if mission.plan is None else mission.plan._actuation().ballistic_changes
    added = 0.0 if changes is None else jnp.max(abs(changes), initial=0.0)
    return jnp.maximum(drag.chief_ballistic, drag.deputy_ballistic) + added


def _table_of(mission: Mission, until: Field, free_drift: bool) -> Any:
    problem, plan, forces, options = mission.problem, mission.plan, mission.forces, mission.options
    (chief, deputy), plans, count = mission.starts, plan, 1
    if free_drift and plan is not None:
        firing = jnp.pad(firing_in_failures(plan.start_times), [(1, 0), (0, 0)], constant_values=1)
        plans, count = jax.vmap(plan.scale)(firing), len(firing)
    with jax.ensure_compile_time_eval():
        known = problem.initial_states()[0] if is_concrete(problem) else chief
    control = mission.controller and Control.of(mission.controller.unbox().controller)
    return tabulate(
        Spacecraft(chief[None], plan._for_chief() if plan and control is None else None),
        Spacecraft(jnp.tile(deputy, (count, 1)), plans),
        until,
        forces,
        options,
        control,
        count_segments(forces, known, until, options.tolerance),
        _most_ballistic(mission),
    )


def _fingerprint(tree: Any) -> tuple[Any, bytes]:
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.blake2b()
    for leaf in map(np.asarray, leaves):
        digest.update(repr((leaf.shape, leaf.dtype)).encode() + leaf.tobytes())
    return structure, digest.digest()


def with_table(mission: Mission, until: Field, free_drift: bool = False) -> Mission:
    """For flights of `until` seconds, and with `free_drift` for those after each failure too."""
    if not gains_from_table(mission.forces, mission.options):
        return mission
    needs = mission, until, free_drift
    if not is_concrete(needs, jax.device_put(0)):
        table = _table_of(*needs)
    else:
        key, known = _fingerprint(needs), _latest.get("table")
        if known is None or known[0] != key:
            known = _latest["table"] = key, _table_of(*needs)
        table = known[1]
    return mission._replace(options=dataclasses.replace(mission.options, table=table))
