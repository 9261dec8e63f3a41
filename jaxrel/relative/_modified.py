"""Chernick and D'Amico's modified elements, `[δa, δλ_e, δẽx, δẽy, δix, δiy]` in metres.

An along-track burn does not move δλ_e at once, and a cross-track burn moves δi alone. They are
regular at e = 0 and, unlike `roe`, at i = 0, so the planners work in them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Matrix6, Numbers, Vector6, as_vectors, broadcasting
from ..orbits._internal import Nodal, as_elements, nodal_from_elements
from ._roe import EQUATORIAL, nonzero_sine, require_regular


def across_apsides(chief: Nodal) -> Float[Array, "2"]:
    """How the eccentricity vector moves per radian that the line of apsides turns."""
    return jnp.stack([-chief.ey, chief.ex])


def longitude_offset(chief: Nodal) -> Float[Array, "2"]:
    """δλ - δλ_e, per unit of δẽ."""
    return across_apsides(chief) / (1 + chief.eta)


def _node_shift(chief: Nodal) -> Float[Array, "2"]:
    """δẽ - δe per unit of δiy, which moves the node from which the deputy's e is measured."""
    shift = across_apsides(chief) * jnp.cos(chief.i) / nonzero_sine(chief.i)
    return jnp.where((jnp.sin(chief.i) < EQUATORIAL) & (chief.eta < 1), jnp.nan, shift)


def roe_from_modified(chief: Nodal) -> Matrix6:
    return jnp.eye(6).at[1, 2:4].set(longitude_offset(chief)).at[2:4, 5].set(-_node_shift(chief))


def modified_from_roe(chief: Nodal) -> Matrix6:
    decoupled = jnp.eye(6).at[2:4, 5].set(_node_shift(chief))
    return decoupled.at[1].add(-longitude_offset(chief) @ decoupled[2:4])


def _to_modified(chief: Vector6, roe: Vector6) -> Vector6:
    return modified_from_roe(nodal_from_elements(chief)) @ roe


def _to_roe(chief: Vector6, modified: Vector6) -> Vector6:
    return roe_from_modified(nodal_from_elements(chief)) @ modified


_TO_MODIFIED = broadcasting(_to_modified, "(6),(6)->(6)")
_TO_ROE = broadcasting(_to_roe, "(6),(6)->(6)")


def roe_to_modified(chief: Numbers, roe: Numbers) -> Float[Array, "... 6"]:
    """Chernick and D'Amico's modified elements (Eq 11 and 14), to first order in `roe`.

    δλ_e is ΔM + η (Δω + ΔΩ cos i), which an along-track burn does not move at once. Turned by -ω,
    δẽ is (Δe, e (Δω + ΔΩ cos i)), which a cross-track burn does not move; that is Eq 14 with a
    factor e. For a circular chief the modified elements are `roe`.

    Args:
        chief: The chief's `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        roe: `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.

    Returns:
        `[δa, δλ_e, δẽx, δẽy, δix, δiy]` times the chief's a, m.
    """
    chief = as_elements(chief, "chief", None)
    return require_regular(_TO_MODIFIED(chief, as_vectors(roe, "roe", 6)))


def modified_to_roe(chief: Numbers, modified: Numbers) -> Float[Array, "... 6"]:
    """The inverse of `roe_to_modified`.

    Args:
        chief: The chief's `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        modified: `[δa, δλ_e, δẽx, δẽy, δix, δiy]` times the chief's a, m.

    Returns:
        `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.
    """
    chief = as_elements(chief, "chief", None)
    return require_regular(_TO_ROE(chief, as_vectors(modified, "modified", 6)))
