"""How mean `roe` drifts under J2 and responds to a burn (Chernick and D'Amico, Eq 5 and 13)."""

from jaxtyping import Array, Float

from .._core import Matrix6, Numbers, Scalar, Vector6, as_numbers, broadcasting, require_type
from ..orbits import EARTH, Body
from ..orbits._classical import nodal_from_elements
from ..orbits._validate import as_elements
from ..relative._modified import roe_from_modified
from ..relative._roe import require_regular
from ._modified import Control, control, drift_matrix, transition_of


def _stm(chief: Vector6, t: Scalar, body: Body) -> Matrix6:
    orbit = nodal_from_elements(chief)
    return transition_of(drift_matrix(orbit, body, modified=False), orbit, t, body)


def _control_matrix(chief: Vector6, body: Body) -> Control:
    orbit = nodal_from_elements(chief)
    return roe_from_modified(orbit) @ control(orbit, body)


_STM = broadcasting(_stm, "(6),()->(6,6)")
_CONTROL = broadcasting(_control_matrix, "(6)->(6,3)")


def roe_stm(chief: Numbers, t: Numbers, body: Body = EARTH) -> Float[Array, "... 6 6"]:
    """The matrix that carries mean `roe` forward `t` seconds under secular J2, for any e.

    This is Eq 5 of Chernick and D'Amico. `chief` holds the mean elements at the start;
    `orbits.propagate_mean` gives them for a later start.

    Example:
        >>> chief = [7000e3, 0, 1.7, 0, 0, 0]
        >>> drift = models.roe_stm(chief, orbits.period(7000e3), orbits.Body(j2=0))[1, 0]
        >>> round(float(drift / jnp.pi), 9)
        -3.0
    """
    require_type(body, "body", Body)
    return _STM(as_elements(chief, "chief", body), as_numbers(t, "t"), body)


def roe_control_matrix(chief: Numbers, body: Body = EARTH) -> Float[Array, "... 6 3"]:
    """The change of `roe`, in metres, per m/s of radial, along-track and normal delta-v.

    This is Eq 13 of Chernick and D'Amico, for δλ and not δλ_e, at the chief's elements at the
    time of the burn. It is Keplerian: a burn's effect on mean `roe` differs by a part in 1/J2.
    """
    require_type(body, "body", Body)
    matrix = _CONTROL(as_elements(chief, "chief", body), body)
    require_regular(matrix[..., 0])
    return matrix
