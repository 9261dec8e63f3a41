"""Map a function of small vectors over many items, with one array for each component.

`vmap` leaves an item's components side by side, where a CPU cannot use its vector instructions.
Here the traced function is run again on grids of components, each a scalar or an array of lanes.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from .._device import on_cpu
from ._kernels import ELEMENTWISE, all_equations, materialize

# A value that is used twice is held in memory if it takes this many operations.
_WORTH_MATERIALIZING = 4
# Fewer lanes would not repay the compilation, and larger arrays have too many components.
_FEWEST_LANES, _LARGEST_ARRAY = 32, 64


def _grid(components: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(components, object).reshape(shape)


def _split(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Of an array of this shape, or with lanes after it."""
    array = jnp.asarray(array)
    return _grid(array.reshape(-1, *array.shape[len(shape) :]), shape)


def _join(grid: np.ndarray, lanes: int, last: bool = False) -> Array:
    rows = [jnp.broadcast_to(each, (lanes,)) for each in grid.flat]
    if last:
        return jnp.stack(rows).reshape(*grid.shape, lanes)
    return jnp.stack(rows, axis=1).reshape(lanes, *grid.shape)


def _each(function: Callable[..., Any], *grids: np.ndarray) -> np.ndarray:
    together = np.broadcast(*grids)
    groups = together if len(grids) > 1 else zip(*(grid.flat for grid in grids), strict=True)
    return _grid((function(*jnp.broadcast_arrays(*group)) for group in groups), together.shape)


def _broadcast_grid(
    grid: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: Any
) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(grid, new), shape)


def _slice_grid(
    grid: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any
) -> np.ndarray:
    return grid[(*map(slice, start_indices, limit_indices, strides or [1] * grid.ndim), ...)]


def _reduce_grid(
    combine: Callable[..., Any], grid: np.ndarray, axes: tuple, **_: Any
) -> np.ndarray:
    rows = np.moveaxis(grid, axes, range(len(axes)))
    rest = rows.shape[len(axes) :]
    columns = rows.reshape(-1, int(np.prod(rest))).T
    return _grid((functools.reduce(combine, column) for column in columns), rest)


def _dot_grids(left: np.ndarray, right: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    ends = len(left_summed) + len(left_batch)
    # Both as (summed, batch, left's own, right's own).
    left = np.moveaxis(left, [*left_summed, *left_batch], range(ends))
    right = np.moveaxis(right, [*right_summed, *right_batch], range(ends))
    own = left.ndim - ends, right.ndim - ends
    left = left.reshape(left.shape + (1,) * own[1])
    right = right.reshape(right.shape[:ends] + (1,) * own[0] + right.shape[ends:])
    return _reduce_grid(jnp.add, _each(jnp.multiply, left, right), tuple(range(len(left_summed))))


_ON_GRIDS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_grid,
    "concatenate": lambda *grids, dimension: np.concatenate(grids, dimension),
    "dot_general": _dot_grids,
    "reduce_and": functools.partial(_reduce_grid, jnp.logical_and),
    "reduce_or": functools.partial(_reduce_grid, jnp.logical_or),
    "reduce_sum": functools.partial(_reduce_grid, jnp.add),
    "slice": _slice_grid,
    "split": lambda grid, sizes, axis: np.split(grid, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda grid, dimensions: grid.squeeze(dimensions),
    "stack": lambda *grids, axis: np.stack(grids, axis),
    "transpose": lambda grid, permutation: grid.transpose(permutation),
    "unstack": lambda grid, axis: [
        np.take(grid, [k], axis).squeeze(axis) for k in range(grid.shape[axis])
    ],
}


def _while_on_grids(grids: list, lanes: int, **parts: Any) -> list:
    tests, bodies = parts["cond_nconsts"], parts["cond_nconsts"] + parts["body_nconsts"]

    def run(part: str, constants: list, carry: list) -> list:
        pairs = zip(carry, grids[bodies:], strict=True)
        state = [_grid(rows, grid.shape) for rows, grid in pairs]
        return _evaluate_once_each(parts[part], [*constants, *state], lanes)

    def is_running(carry: list) -> Array:
        return run("cond_jaxpr", grids[:tests], carry)[0].item()

    def advance(carry: list) -> list:
        moved, active = run("body_jaxpr", grids[tests:bodies], carry), is_running(carry)
        return jax.tree.map(functools.partial(jnp.where, active), [[*g.flat] for g in moved], carry)

    start = [[jnp.broadcast_to(each, (lanes,)) for each in grid.flat] for grid in grids[bodies:]]
    end = jax.lax.while_loop(lambda carry: is_running(carry).any(), advance, start)
    return [_grid(rows, grid.shape) for rows, grid in zip(end, grids[bodies:], strict=True)]


def _apply_equation(equation: Any, grids: list, lanes: int) -> Any:
    name, parts = equation.primitive.name, equation.params
    if name in _ON_GRIDS:
        return _ON_GRIDS[name](*grids, **parts)
    if name in ELEMENTWISE:
        return _each(functools.partial(equation.primitive.bind, **parts), *grids)
    if name == "reshape" and parts["dimensions"] is None:
        return grids[0].reshape(parts["new_sizes"])
    if name == "while":
        return _while_on_grids(grids, lanes, **parts)
    # Anything else goes by `vmap` after all.
    results = jax.vmap(functools.partial(_bind, equation), axis_size=lanes)(
        *(_join(grid, lanes) for grid in grids)
    )
    return [_split(jnp.moveaxis(each, 0, -1), each.shape[1:]) for each in results]


def _bind(equation: Any, *operands: Any) -> list:
    results = equation.primitive.bind(
        *operands, **equation.primitive.get_bind_params(equation.params)
    )
    return results if equation.primitive.multiple_results else [results]


def _is_grid(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _as_grid(value: Any) -> np.ndarray:
    if _is_grid(value):
        return value
    return _split(materialize(jnp.asarray(value)) if np.ndim(value) else value, np.shape(value))


def _evaluate(closed: Any, values: list, lanes: int) -> list:
    """What all lanes share stays an ordinary array until it meets a grid."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *values], strict=True))

    def read(name: Any) -> Any:
        return jnp.asarray(name.val, name.aval.dtype) if isinstance(name, Literal) else known[name]  # pyright: ignore

    for equation in jaxpr.eqns:
        operands, parts = list(map(read, equation.invars)), equation.params
        if not any(map(_is_grid, operands)):
            results = _bind(equation, *operands)
        elif equation.primitive.name in ("jit", "custom_jvp_call"):
            results = _evaluate(parts.get("jaxpr") or parts["call_jaxpr"], operands, lanes)
        else:
            results = _apply_equation(equation, list(map(_as_grid, operands)), lanes)
        results = results if isinstance(results, list) else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _evaluate_once_each(closed: Any, grids: list, lanes: int) -> list:
    """`_evaluate`, with nothing costly worked out twice."""
    flat, shapes = jax.make_jaxpr(
        lambda: [[*_as_grid(each).flat] for each in _evaluate(closed, grids, lanes)],
        return_shape=True,
    )()
    jaxpr = dce_jaxpr(flat.jaxpr, [True] * len(flat.out_avals))[0]
    operands = [*(name for each in jaxpr.eqns for name in each.invars), *jaxpr.outvars]
    uses, costs = collections.Counter(map(id, operands)), collections.Counter()
    known = dict(zip(jaxpr.constvars, flat.consts, strict=True))

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        results = _bind(equation, *map(read, equation.invars))
        for name, value in zip(equation.outvars, results, strict=True):
            if value.ndim and equation.primitive.name in ELEMENTWISE:
                costs[id(name)] = 1 + sum(costs[id(each)] for each in equation.invars)
            if uses[id(name)] > 1 and costs[id(name)] >= _WORTH_MATERIALIZING:
                value, costs[id(name)] = materialize(value), 0
            known[name] = value
    rows = jax.tree.unflatten(jax.tree.structure(shapes), map(read, jaxpr.outvars))
    return [_grid(row, out.shape) for row, out in zip(rows, closed.out_avals, strict=True)]


def by_components(function: Callable[..., Any], items: list[Array], last: bool = False) -> Any:
    """`jax.vmap(function)(*items)`, for values only: its derivative rules are lost.

    With `last`, the results have the mapped axis last.
    """
    lanes = len(items[0])
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*(item[0] for item in items))
    grids = [_grid(materialize([*item.reshape(lanes, -1).T]), item.shape[1:]) for item in items]
    found = _evaluate_once_each(closed, grids, lanes)
    results = [_join(_each(materialize, grid), lanes, last) for grid in found]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _has_only_small_arrays(jaxpr: Any) -> bool:
    return all(
        0 < name.aval.size <= _LARGEST_ARRAY
        for equation in all_equations(jaxpr)
        for name in (*equation.invars, *equation.outvars)
    )


def map_lanes(function: Callable[..., Any], shared: Any, *arguments: Any) -> Any:
    """`function(shared, *arguments)` for each lane, which is the last axis of those and the result.

    It must close over nothing that is being differentiated.
    """
    leaves, structure = jax.tree.flatten(arguments)
    lanes = leaves[0].shape[-1]

    def by_vmap(shared: Any, leaves: list[Array]) -> Any:
        return jax.vmap(functools.partial(function, shared), -1, -1)(*structure.unflatten(leaves))

    @jax.custom_jvp
    def by_grids(shared: Any, leaves: list[Array]) -> Any:
        closed, shapes = jax.make_jaxpr(
            lambda *leaves: function(shared, *structure.unflatten(leaves)), return_shape=True
        )(*(jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves))
        if not _has_only_small_arrays(closed.jaxpr):
            return by_vmap(shared, leaves)
        # An argument that is not read may be large, and splitting it would take long to trace.
        read = {id(name) for each in closed.jaxpr.eqns for name in each.invars}
        read |= set(map(id, closed.jaxpr.outvars))
        pairs = zip(closed.jaxpr.invars, leaves, strict=True)
        grids = [_split(leaf, leaf.shape[:-1]) if id(x) in read else None for x, leaf in pairs]
        found = _evaluate_once_each(closed, grids, lanes)
        results = [_join(_each(materialize, grid), lanes, last=True) for grid in found]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    by_grids.defjvp(lambda primals, tangents: jax.jvp(by_vmap, primals, tangents))
    has_keys = any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves)
    suits = lanes >= _FEWEST_LANES and on_cpu() and not has_keys
    return (by_grids if suits else by_vmap)(shared, leaves)
