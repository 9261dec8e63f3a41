"""The stability of a closed loop about its target (Sengupta and Vadali, Appendix B)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._core import Numbers, Vector6, as_positive, require_type, throw_if_failed
from ..orbits._internal import as_state
from ..relative._internal import offset_from_rtn
from ..truth import AbstractLaw, Feedback, Forces, Trajectory, propagate
from ..truth._internal import DEFAULT_FORCES


def floquet_multipliers(
    chief_state: Numbers,
    control: Feedback | AbstractLaw,
    period: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    throw: bool = True,
) -> Complex[Array, "6"]:
    """The factors by which a closed loop's small errors grow in one `period`.

    They are the eigenvalues of the loop's Jacobian in `rtn`, for a deputy that starts at the chief.
    This is the analysis of Sengupta and Vadali's Appendix B, without its reduction to one equation.

    Args:
        chief_state: (6,) inertial, m and m/s.
        control: A law whose goal is the chief's own motion, or a `truth.Feedback` that holds one.
        period: The period of the chief's motion, s.
        forces: Point mass and J2 by default.
        throw: Raise if the flight fails. Otherwise the result is NaN.

    Returns:
        Six complex numbers, in order of decreasing modulus. The loop is stable if all lie inside
            the unit circle.
    """
    require_type(forces, "forces", Forces)
    chief = jnp.asarray(as_state(chief_state, "chief_state", forces.body))
    end = as_positive(period, "period", "seconds")[None]

    def flown(rtn: Vector6) -> tuple[Vector6, Trajectory]:
        deputy = chief + offset_from_rtn(chief, rtn)
        flight = propagate(chief, deputy, end, forces, control=control, throw=False)
        return flight.rtn[0], flight

    monodromy, flight = jax.jacfwd(flown, has_aux=True)(jnp.zeros(6))
    multipliers = jnp.linalg.eigvals(monodromy)
    ordered = multipliers[jnp.argsort(-jnp.abs(multipliers))]
    return jnp.where(throw_if_failed(flight, throw).ok, ordered, jnp.nan)
