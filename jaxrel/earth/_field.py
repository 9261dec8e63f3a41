"""A gravity field as spherical harmonics, and the Earth's own."""

import functools
from importlib import resources

import equinox as eqx
import numpy as np

from .._core import Field, Numbers, as_float64, as_shape, is_concrete, require, require_choice

TIDE_SYSTEMS = ("tide_free", "zero_tide", "mean_tide", "unknown")
_EGM2008_DEGREE = 120


class GravityField(eqx.Module):
    """The coefficients of a body's gravity, in axes that turn with it. They cannot be traced.

    Args:
        mu: The gravitational parameter to which they are scaled, m³/s².
        radius: The reference radius to which they are scaled, m.
        cosines: (N + 1, N + 1). The fully normalised C of degree n and order m is at `[n, m]`,
            and `[0, 0]` is 1.
        sines: (N + 1, N + 1). The fully normalised S, arranged as `cosines` is.
        tide_system: How much of the permanent tide C20 holds: "tide_free", "zero_tide",
            "mean_tide" or "unknown". Only the Earth's solid tides need it.

    Examples:
        >>> cosines = [[1, 0, 0], [0, 0, 0], [-9.088e-5, 0, 3.467e-5]]
        >>> earth.GravityField(4.9028e12, 1738e3, cosines, jnp.zeros((3, 3))).degree
        2
    """

    mu: Field
    radius: Field
    cosines: Field
    sines: Field
    tide_system: str = eqx.field(static=True)

    def __init__(
        self,
        mu: Numbers,
        radius: Numbers,
        cosines: Numbers,
        sines: Numbers,
        *,
        tide_system: str = "unknown",
    ) -> None:
        require_concrete(mu, radius, cosines, sines)
        require_choice(tide_system, "tide_system", *TIDE_SYSTEMS)
        self.tide_system = tide_system
        self.mu = as_shape(mu, "mu", (), absolute=True)
        self.radius = as_shape(radius, "radius", (), absolute=True)
        require(np.greater, "`mu` must be positive, in m³/s².", self.mu, 0.0)
        require(np.greater, "`radius` must be positive, in metres.", self.radius, 0.0)
        shape = as_float64(cosines, "cosines").shape
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 3:
            raise ValueError(
                f"`cosines` must be square, and reach degree 2 at least, but has shape {shape}."
            )
        self.cosines = as_shape(cosines, "cosines", shape)
        self.sines = as_shape(sines, "sines", shape)
        if abs(self.cosines[0, 0] - 1) > 1e-3:
            raise ValueError(
                f"C of degree 0 is {self.cosines[0, 0]:g}, where a whole field has 1. Give the "
                "whole field, and not its difference from another."
            )
        for name, values in (("cosines", self.cosines), ("sines", self.sines)):
            message = f"`{name}` has an order above its degree. Put the degree on the first axis."
            require(lambda each: np.triu(each, 1) == 0, message, values)
            message = f"`{name}` must be fully normalised, and so below 1 after degree 0."
            require(lambda each: (abs(each) < 1) | (np.indices(shape)[0] == 0), message, values)

    @property
    def degree(self) -> int:
        """The highest degree and order that it holds."""
        return self.cosines.shape[-1] - 1


def require_concrete(*values: object) -> None:
    if not is_concrete(values):
        raise ValueError(
            "A gravity field cannot be traced. Build it outside jit, vmap and grad, and close over "
            "it or pass the forces in."
        )


@functools.cache
def egm2008() -> GravityField:
    """`data/README.md` has its source and terms."""
    with (resources.files("jaxrel.earth") / "data" / "egm2008.npy").open("rb") as file:
        rows = np.load(file)
    cosines, sines = np.zeros((2, _EGM2008_DEGREE + 1, _EGM2008_DEGREE + 1))
    triangle = np.tril_indices(_EGM2008_DEGREE + 1)
    cosines[triangle], sines[triangle] = rows.T
    return GravityField(3.986004415e14, 6378136.3, cosines, sines, tide_system="tide_free")
