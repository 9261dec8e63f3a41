"""`jax.jit` and `eqx.filter_jit` for jaxrel's kernels.

Inside `jit` they are just those. Called from Python on a CPU, they also pass XLA the options of
`_options`, and use the store of programs if `enable_cache` has opened one.
"""

import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import numpy as np

from .._device import current_device
from . import _enable, _keys
from ._options import compiler_options
from ._programs import Program, find_program
from ._store import Store

_Function = TypeVar("_Function", bound=Callable[..., Any])
# With any of these, JAX must see the function itself.
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
# JAX's traces, by name. Those of `vmap` and `jvp` run each call at once. Those of `grad` record a
# call on their own values, and JAX refuses compiler options in a record. Any other is like `jit`.
_STEP_BY_STEP, _RECORDING = {"BatchTrace", "JVPTrace"}, {"LinearizeTrace", "JaxprTrace"}


class _Skeleton(NamedTuple):
    """A pytree less its arrays. Each other leaf has its type, since 1, 1.0 and True are equal."""

    structure: Any
    others: tuple[tuple[int, type, Any], ...]

    def fill(self, arrays: Sequence[Any]) -> Any:
        leaves = list(arrays)
        for index, _, leaf in self.others:
            leaves.insert(index, leaf)
        return self.structure.unflatten(leaves)


def _split(tree: Any, is_array: Callable[[Any], bool]) -> tuple[list, _Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple((k, type(leaf), leaf) for k, leaf in enumerate(leaves) if not is_array(leaf))
    return [leaf for leaf in leaves if is_array(leaf)], _Skeleton(structure, others)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: _Skeleton


class _Call(NamedTuple):
    """All but the arrays of a call."""

    skeleton: _Skeleton
    static: tuple[tuple[int | str, type, Any], ...]


def _transformations() -> tuple[set[str], Any]:
    """The kinds of those now running, and the trace at their bottom, which evaluates."""
    kinds, trace = set(), jax.extend.core.find_top_trace(())
    while (kind := type(trace).__name__) in _STEP_BY_STEP | _RECORDING:
        kinds, trace = kinds | {kind}, getattr(trace, "parent_trace", None)
    return kinds, trace if kind == "EvalTrace" else None


def _is_number_or_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)


def _type_of(leaf: Any) -> tuple:
    found = jax.typeof(leaf)
    return found.shape, str(found.dtype), found.weak_type


def _is_on(device: Any, leaf: Any) -> bool:
    is_placed = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return not is_placed or leaf.sharding.device_set == {device}


class _Kernel:
    def __init__(
        self, function: Callable, jitted: Callable, static: set[int | str], is_filtered: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._jitted, self._static = function, jitted, static
        self._is_array = eqx.is_array if is_filtered else _is_number_or_array
        self._programs: dict[Any, Program | None] = {}
        self._jitted_with: dict[tuple, Callable] = {}
        self._finding = threading.Lock()

    def __get__(self, instance: Any, _: type | None = None) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def _rebuild_and_call(self, call: _Call, arrays: Sequence[Any]) -> tuple[list, _Skeleton]:
        positional, named = call.skeleton.fill(arrays)
        for place, _, value in call.static:
            (positional if isinstance(place, int) else named)[place] = value
        return _split(self._jitted(*positional, **named), eqx.is_array)

    def _jit_with(self, options: tuple) -> Callable:
        def kernel(call: _Call, *arrays: Any) -> tuple[list, Any]:
            found, results = self._rebuild_and_call(call, arrays)
            return found, _Static(results)

        kernel.__name__ = self._function.__name__
        return jax.jit(kernel, static_argnums=0, compiler_options=dict(options))

    def _run_with_options(self, call: _Call, arrays: list) -> Any:
        if (options := compiler_options()) not in self._jitted_with:
            self._jitted_with[options] = self._jit_with(options)
        found, results = self._jitted_with[options](call, *arrays)
        return results.value.fill(found)

    def _lower(self, call: _Call, arrays: list) -> tuple[Any, _Skeleton]:
        skeletons = []

        def kernel(*arrays: Any) -> list:
            found, results = self._rebuild_and_call(call, arrays)
            skeletons.append(results)
            return found

        kernel.__name__ = f"stored_{self._function.__name__}"
        # Otherwise two calls that use different arguments could lower to one module.
        jitted = jax.jit(kernel, keep_unused=True, compiler_options=dict(compiler_options()))
        types = (jax.typeof(array) for array in arrays)
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
        return jitted.lower(*shapes), skeletons[0]

    def _program(self, store: Store, call: _Call, arrays: list, device: Any) -> Program | None:
        types = tuple(map(_type_of, arrays))
        signature = call, types, _keys.settings(), compiler_options()
        with self._finding:
            if signature not in self._programs:
                lower = functools.partial(self._lower, call, arrays)
                whole = self._function, call, types
                found = find_program(store, whole, compiler_options(), device, lower)
                self._programs[signature] = found
            return self._programs[signature]

    def __call__(self, *positional: Any, **named: Any) -> Any:
        kinds, evaluation = _transformations()
        if evaluation is None or any(getattr(jax.config, x) for x in _DEBUGGING):
            return self._jitted(*positional, **named)
        given, device = [*enumerate(positional), *named.items()], current_device()
        static = tuple((place, type(x), x) for place, x in given if place in self._static)
        moving = (
            [None if k in self._static else x for k, x in enumerate(positional)],
            {name: x for name, x in named.items() if name not in self._static},
        )
        arrays, skeleton = _split(moving, self._is_array)
        is_traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
        is_local = device.platform == "cpu" and all(_is_on(device, array) for array in arrays)
        if not is_local or (is_traced and not (kinds and kinds <= _STEP_BY_STEP)):
            return self._jitted(*positional, **named)
        call, store = _Call(skeleton, static), _enable.store
        if is_traced:
            return self._run_with_options(call, arrays)
        with jax.extend.core.set_current_trace(evaluation):
            if store and (program := self._program(store, call, arrays, device)):
                return program.results.fill(program.run(*arrays))
            return self._run_with_options(call, arrays)


def cached_jit(function: Any = None, *, static: Sequence[str] = ()) -> Callable[..., Any]:
    """`jax.jit`, with the arguments that `static` names held static."""
    if function is None:
        return functools.partial(cached_jit, static=static)
    names = list(inspect.signature(function).parameters) if static else []
    places = {*static, *map(names.index, static)}
    return _Kernel(function, jax.jit(function, static_argnames=static), places, False)


def cached_filter_jit(function: _Function) -> _Function:
    """`eqx.filter_jit`: every leaf that is not an array is static."""
    return cast(_Function, _Kernel(function, eqx.filter_jit(function), set(), True))
