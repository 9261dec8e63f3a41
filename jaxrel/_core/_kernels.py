"""Two hints to XLA's CPU compiler. They change no value, and do nothing on other devices.

XLA dispatches each fused operation of a loop in turn, at a cost that dwarfs a small one. It can
instead compile a whole call as one piece of machine code, but aborts the process if that call uses
a library or ignores an argument. So the hint is given only when lowering, after every
transformation, to code that is known to be safe.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

try:
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:
    xla_metadata_call: Any = None

_Tree = TypeVar("_Tree")
_Function = TypeVar("_Function", bound=Callable[..., Any])

# The hint is not part of XLA's interface, so later versions go without it until they are tried.
_HAS_HINT = xla_metadata_call is not None and jax.__version_info__ < (0, 13)
_SMALL = 1024
ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan2", "bitcast_convert_type", "ceil", "clamp", "copy"),
    *("convert_element_type", "div", "eq", "exp", "floor", "ge", "gt", "integer_pow", "is_finite"),
    *("le", "log", "lt", "materialize", "max", "min", "mul", "ne", "neg", "not", "or", "rem"),
    *(
        "cos",
        "round",
        "rsqrt",
        "select_n",
        "shift_right_arithmetic",
        "sign",
        "sin",
        "sqrt",
        "square",
    ),
    *("stop_gradient", "sub", "vector_arctan2", "vector_cos", "vector_sin", "xor"),
}
_NEEDS_NO_LIBRARY = ELEMENTWISE | {
    *("argmax", "argmin", "broadcast_in_dim", "concatenate", "custom_jvp_call", "dynamic_slice"),
    *("custom_vmap_call", "dynamic_update_slice", "gather", "iota", "jit", "one_kernel", "pad"),
    *("reduce_and", "reduce_or", "reshape", "rev", "scan", "slice", "split", "squeeze", "stack"),
    *("tile", "transpose", "unstack", "unvmap_any", "while"),
}


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Its own, and those of every loop and call within it."""
    pending, seen = [jaxpr], set()
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            for inner in equation.params.values():
                if hasattr(inner, "eqns") and id(inner) not in seen:
                    seen.add(id(inner))
                    pending.append(inner)


def _needs_no_library(equation: Any) -> bool:
    name = equation.primitive.name
    if name in ("reduce_max", "reduce_min", "reduce_sum"):
        return equation.invars[0].aval.size <= _SMALL
    if name.startswith("scatter"):
        # XLA makes a scatter at one index into an update of a slice.
        return equation.invars[1].aval.ndim == 1
    return name in _NEEDS_NO_LIBRARY


def _lowering_as_call(run: Callable[..., list], context: Any, *operands: Any) -> Any:
    # Returning the arguments keeps every one of them in use.
    call: Any = xla_metadata_call(
        lambda *inputs: (run(*inputs), inputs), xla_cpu_small_call="true", inlineable="false"
    )
    # XLA would copy a constant argument into the call, and then ignore the argument itself.
    hidden = jax.lax.optimization_barrier
    return mlir.lower_fun(lambda *inputs: call(*hidden(inputs))[0])(context, *operands)


def _inline(context: Any, *operands: Any, run: Callable[..., list], **_: Any) -> Any:
    return mlir.lower_fun(run)(context, *operands)


def _on_cpu(context: Any, *operands: Any, run: Callable[..., list], **_: Any) -> Any:
    # Code that XLA shards over devices gains calls to a library of collectives.
    sharded = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    if sharded or not _HAS_HINT:
        return _inline(context, *operands, run=run)
    return _lowering_as_call(run, context, *operands)


def _jvp(primals: Any, tangents: Any, *, run: Callable[..., list], **_: Any) -> Any:
    moved = tuple(None if isinstance(each, ad.Zero) else each for each in tangents)
    values, changes = one_kernel(eqx.filter_jvp)(run, tuple(primals), moved)
    return values, [
        ad.Zero(jax.typeof(value).to_tangent_aval()) if change is None else change
        for value, change in zip(values, changes, strict=True)
    ]


def _batch_rule(inputs: Any, axes: Any, *, run: Callable[..., list], types: tuple, **_: Any) -> Any:
    varies = [False] * len(types)
    note_batching = custom_vmap(lambda values: values)

    @note_batching.def_vmap
    def _(_: int, batched: Any, values: list) -> Any:
        varies[:] = batched[0]
        return values, batched[0]

    def run_batch() -> list:
        # What the whole batch shares, such as the values beside their tangents, is kept single.
        values = jax.vmap(lambda *each: note_batching(run(*each)), tuple(axes))(*inputs)
        return [x if many else x[0] for x, many in zip(values, varies, strict=True)]

    return one_kernel(run_batch)(), [0 if many else None for many in varies]


_kernel = Primitive("one_kernel")
_kernel.multiple_results = True
_kernel.def_impl(lambda *inputs, run, **_: run(*inputs))
_kernel.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_kernel, _inline)
mlir.register_lowering(_kernel, _on_cpu, platform="cpu")
ad.primitive_jvps[_kernel], batching.primitive_batchers[_kernel] = _jvp, _batch_rule


def one_kernel(function: _Function) -> _Function:
    """The same function, compiled as one piece if it can be. It has no reverse mode."""

    def bound(*arguments: Any) -> Any:
        # Under `jit`, JAX remembers each transformation of it, which loops ask for many times.
        whole = jax.jit(lambda: function(*arguments))
        closed, shapes = jax.make_jaxpr(whole, return_shape=True)()
        jaxpr = closed.jaxpr

        def run(*inputs: Any) -> list:
            return jax.core.eval_jaxpr(jaxpr, inputs)

        if all(map(_needs_no_library, all_equations(jaxpr))):
            values = _kernel.bind(*closed.consts, run=run, types=tuple(closed.out_avals))
        else:
            values = run(*closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return cast(_Function, bound)


_materialize = Primitive("materialize")
_materialize.def_impl(lambda value: value)
_materialize.def_abstract_eval(lambda value: value)
mlir.register_lowering(_materialize, lambda _, value: [value])
mlir.register_lowering(_materialize, partial(_on_cpu, run=lambda same: [same]), platform="cpu")
ad.deflinear(_materialize, lambda change, *_: [change])
batching.defvectorized(_materialize)


def materialize(tree: _Tree) -> _Tree:
    """The same arrays, held in memory. XLA would otherwise work them out anew for each use."""
    return jax.tree.map(_materialize.bind, tree)
