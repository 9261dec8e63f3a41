"""How mean `roe` drifts under J2 and responds to a burn (Chernick and D'Amico, Eq 5 and 13)."""

from jaxtyping import Array, Float

from .._core import Matrix6, Numbers, Scalar, Vector6, as_numbers, broadcasting, require_type
from ..orbits import EARTH, Body
from ..orbits._internal import as_elements, nodal_from_elements
from ..relative._internal import require_regular
from ._modified import ControlMatrix, drift_matrix, roe_control, transition_from_drift


def _stm(chief: Vector6, t: Scalar, body: Body) -> Matrix6:
    orbit = nodal_from_elements(chief)
    return transition_from_drift(drift_matrix(orbit, body, modified=False), orbit, t, body)


def _control_matrix(chief: Vector6, body: Body) -> ControlMatrix:
    return roe_control(nodal_from_elements(chief), body)


_STM = broadcasting(_stm, "(6),()->(6,6)")
_CONTROL = broadcasting(_control_matrix, "(6)->(6,3)")


def roe_stm(chief: Numbers, t: Numbers, body: Body = EARTH) -> Float[Array, "... 6 6"]:
    """The matrix that carries mean `roe` forward under secular J2, for any e.

    This is Eq 5 of Chernick and D'Amico. At e = 0 it is their Eq 8, corrected, and with `j2=0`
    their Eq 12.

    Args:
        chief: The chief's mean classical elements at the start, m and rad.
            `orbits.propagate_mean` gives them for a later start.
        t: Seconds, of either sign.
        body: The central body.

    Returns:
        Φ, which has no unit. `Φ @ roe` is the mean `roe` at `t`.

    Examples:
        >>> chief = [7000e3, 0, 1.7, 0, 0, 0]
        >>> drift = models.roe_stm(chief, orbits.period(7000e3), orbits.Body(j2=0))[1, 0]
        >>> round(float(drift / jnp.pi), 9)
        -3.0
    """
    require_type(body, "body", Body)
    return _STM(as_elements(chief, "chief", body), as_numbers(t, "t"), body)


def roe_control_matrix(chief: Numbers, body: Body = EARTH) -> Float[Array, "... 6 3"]:
    """The change of `roe` that a small impulse makes.

    This is Eq 13 of Chernick and D'Amico, for δλ and not δλ_e, and at e = 0 their Eq 10. It is
    Keplerian: a burn's effect on mean `roe` differs by a fraction of the order of J2.

    Args:
        chief: The chief's classical elements at the time of the burn, m and rad.
        body: The central body. Only its `mu` enters the result.

    Returns:
        Metres per m/s. Columns are the deputy's radial, along-track and normal delta-v.
    """
    require_type(body, "body", Body)
    matrix = _CONTROL(as_elements(chief, "chief", body), body)
    require_regular(matrix[..., 0])
    return matrix
