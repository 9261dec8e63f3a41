"""Give a mission a table of its costly forces, along the flight that it makes with no errors."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._cache import cached_jit
from ..._core import Field, is_concrete, is_eager
from ...safety._internal import firing_in_failures_of
from ...truth._internal import (
    MOST_SEGMENTS,
    Control,
    ForceTable,
    Spacecraft,
    count_segments,
    gains_from_table,
    tabulate,
)
from ._mission import Mission

# What each kind of call last gave. A study asks for the same again with each chunk of its samples.
_latest: dict[Callable, tuple[Any, Any]] = {}


def _most_ballistic(mission: Mission) -> Any:
    if (drag := mission.forces.drag) is None:
        return None
    changes = None if mission.plan is None else mission.plan._actuation().ballistic_changes
    added = 0.0 if changes is None else jnp.max(abs(changes), initial=0.0)
    return jnp.maximum(drag.chief_ballistic, drag.deputy_ballistic) + added


def _segments(mission: Mission, until: Field) -> int:
    with jax.ensure_compile_time_eval():
        chief = mission.problem.initial_states()[0] if is_concrete(mission.problem) else None
    return count_segments(mission.forces, chief, until, mission.options.tolerance)


def _table_of(mission: Mission, until: Field, count: int | None = None) -> ForceTable | None:
    if (count := count or _segments(mission, until)) > MOST_SEGMENTS:
        return None
    chief, deputy = (state[None] for state in mission.starts)
    crafts = Spacecraft(chief), Spacecraft(deputy, mission.plan)
    control = mission.controller and Control.of(mission.controller.unbox().controller)
    how = mission.forces, mission.options, control
    return tabulate(crafts, until, *how, count, _most_ballistic(mission))


@cached_jit
def _stack(trees: list) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _failure_tables(mission: Mission, until: Field) -> ForceTable | None:
    plan, count = mission.plan, _segments(mission, until)
    assert plan is not None
    failures = firing_in_failures_of(plan)
    if count * len(failures) > MOST_SEGMENTS:
        return None

    def of_failure(firing: Any) -> ForceTable | None:
        return _table_of(mission._replace(plan=plan.scale(firing)), until, count)

    if not is_concrete(mission, until, failures):
        return jax.lax.map(of_failure, failures)
    # Failures fly alike if they differ only in unused slots, or both lose the last burn.
    fired = np.asarray(failures) * np.asarray(plan._in_use())[None]
    distinct, rows = np.unique(fired, axis=0, return_inverse=True)
    tables = [of_failure(firing) for firing in distinct]
    return _stack([tables[row] for row in rows.ravel()])


def _fingerprint(tree: Any) -> tuple[Any, bytes]:
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.blake2b()
    for leaf in leaves:
        is_key = jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
        leaf = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(repr((leaf.shape, leaf.dtype)).encode() + leaf.tobytes())
    return structure, digest.digest()


def _recall_or_make(make: Callable, mission: Mission, until: Field) -> ForceTable | None:
    if not gains_from_table(mission.forces, mission.options):
        return None
    if not is_eager(mission, until):
        return make(mission, until)
    key, known = _fingerprint((mission, until)), _latest.get(make)
    if known is None or known[0] != key:
        known = _latest[make] = key, make(mission, until)
    return known[1]


def nominal_table(mission: Mission, until: Field) -> ForceTable | None:
    """For flights of `until` seconds. `None` if the forces are cheap, or it would be too large."""
    return _recall_or_make(_table_of, mission, until)


def failure_tables(mission: Mission, until: Field) -> ForceTable | None:
    """One for each row of `firing_in_failures`, stacked."""
    return _recall_or_make(_failure_tables, mission, until)


def with_table(mission: Mission, table: ForceTable | None) -> Mission:
    return mission._replace(options=dataclasses.replace(mission.options, table=table))
