"""Input checks. Shapes and types are always checked; values only when they are concrete."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ._types import Field

_X64_REMEDY = 'Call jax.config.update("jax_enable_x64", True) before creating any array.'


def is_concrete(*values: Any) -> bool:
    """Whether no leaf of these pytrees is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def without_derivative(tree: Any) -> Any:
    """Under `grad` alone the result is concrete, so a search runs the kernel of a plain call."""
    return jax.tree.map(lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), tree)


def is_eager(*values: Any) -> bool:
    """Whether they are concrete and no `jit` is tracing, under which even a constant is traced."""
    return is_concrete(values, jax.device_put(0))


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            "jaxrel needs float64: float32 resolves an orbit to about half a metre. " + _X64_REMEDY
        )


def as_float64(value: Any, name: str, *, absolute: bool = False) -> Field:
    """`value` as float64, of any shape. Needs no x64 for concrete numbers, so imports can use it.

    An `absolute` quantity that arrives in single precision has already lost metres, and is refused.
    """
    try:
        array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers.") from error
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    if not (is_float or jnp.issubdtype(array.dtype, jnp.integer)):
        raise ValueError(f"`{name}` must be real numbers, not {type(value).__name__}.")
    if absolute and is_float and array.dtype.itemsize < 8:
        raise ValueError(
            f"`{name}` is {array.dtype}, which cannot hold an orbit to better than half a metre. "
            f"Build it in float64. {_X64_REMEDY}"
        )
    if isinstance(array, np.ndarray):
        return cast(Field, array.astype(np.float64, copy=False))
    require_x64()
    return array.astype(jnp.float64)


def require(condition: Callable[..., Any], message: str, *values: Any) -> None:
    """Raise `ValueError` unless `condition(*values)` holds throughout. Tracers pass."""
    if not is_concrete(values):
        return
    with np.errstate(all="ignore"):
        holds = np.asarray(condition(*map(np.asarray, values)))
    if not holds.all():
        index = np.argwhere(~holds)[0].tolist()
        raise ValueError(f"{message} First at index {index}." if holds.size > 1 else message)


def require_finite(value: Any, name: str) -> None:
    require(np.isfinite, f"`{name}` holds NaN or infinity. Pass finite numbers.", value)


def require_finite_rows(result: Any, message: str) -> None:
    if is_concrete(result) and not np.isfinite(np.asarray(result)).all():
        require(lambda values: np.isfinite(values).all(axis=-1), message, result)


def require_type(value: Any, name: str, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join("None" if kind is type(None) else kind.__name__ for kind in kinds)
        raise TypeError(f"`{name}` must be {wanted}, not {type(value).__name__}.")


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A static whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a Python integer of at least {least}, not {value!r}.")
    return int(value)


def as_positive(value: Any, name: str, unit: str) -> Field:
    """One finite number above zero."""
    number = as_shape(value, name, ())
    require(np.greater, f"`{name}` must be positive, in {unit}.", number, 0.0)
    return number


def as_numbers(value: Any, name: str, *, absolute: bool = False) -> Field:
    """A function's argument as finite float64, of any shape."""
    require_x64()
    array = as_float64(value, name, absolute=absolute)
    require_finite(array, name)
    return array


def as_mean_motion(value: Any) -> Field:
    n = as_numbers(value, "n")
    require(np.greater, "`n` must be a positive mean motion, in rad/s.", n, 0.0)
    return n


def require_choice(value: Any, name: str, *choices: str) -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(f'"{choice}"' for choice in choices[:-1])
        raise ValueError(f'`{name}` must be {listed} or "{choices[-1]}", not {value!r}.')


def as_vectors(value: Any, name: str, size: int, *, absolute: bool = False) -> Field:
    """A function's argument as finite float64 with `size` components on its last axis."""
    array = as_numbers(value, name, absolute=absolute)
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"`{name}` must have {size} components on its last axis, but has shape {array.shape}."
        )
    return array


def as_stops(value: Any, name: str, *, signed: bool = False) -> Field:
    """Where a flight is to be saved."""
    stops = as_numbers(value, name)
    if stops.ndim != 1 or stops.size == 0:
        raise ValueError(
            f"`{name}` must have shape (T,) with T > 0, but has shape {stops.shape}. "
            "For the final state alone, pass [duration]."
        )
    if not signed:
        message = f"`{name}` must not be negative: this flight runs forward from t = 0."
        require(np.greater_equal, message, stops, 0.0)
    return stops


def as_shape(value: Any, name: str, shape: tuple[int, ...], *, absolute: bool = False) -> Field:
    """A module's field as finite float64 of exactly this shape, safe from later edits."""
    array = as_float64(value, name, absolute=absolute)
    if array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be one number"
        raise ValueError(
            f"`{name}` must {wanted}, but has shape {array.shape}. Use jax.vmap for a batch."
        )
    require_finite(array, name)
    return array.copy() if isinstance(array, np.ndarray) else array


def broadcastable(**leading_shapes: tuple[int, ...]) -> None:
    """Raise `ValueError`, naming the arguments, unless their leading shapes broadcast."""
    try:
        np.broadcast_shapes(*leading_shapes.values())
    except ValueError:
        found = ", ".join(f"`{name}` {shape}" for name, shape in leading_shapes.items())
        raise ValueError(f"The leading axes do not broadcast together: {found}.") from None
