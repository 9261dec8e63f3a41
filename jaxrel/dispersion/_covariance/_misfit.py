"""How an approximation is checked against full flights."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import is_concrete, safe_norm

# A spread below this, in metres, is not told from the truth model's own error.
RESOLVED = 1e-2


def misfit(
    predicted: Float[Array, "flights *shape"], flown: Float[Array, "flights *shape"], floor: Any
) -> Float[Array, "*shape"]:
    """The root mean square error of the prediction, over the standard deviation of the flights."""
    error, spread = (
        safe_norm(jnp.moveaxis(each, 0, -1)) / np.sqrt(len(flown))
        for each in (predicted - flown, flown - flown.mean(axis=0, keepdims=True))
    )
    return jax.lax.stop_gradient(error / jnp.maximum(spread, floor))


def warn_unless(trusted: Bool[Array, ""], error: Array, name: str) -> None:
    if not is_concrete(trusted, error) or trusted:
        return
    cause = (
        "some of the flights that check it failed"
        if np.isnan(error).any()
        else f"against full flights it is off by {np.max(error):.1%} of the spread"
    )
    warnings.warn(
        f"The {name} should not be trusted: {cause}. Use dispersion.monte_carlo.", stacklevel=3
    )
