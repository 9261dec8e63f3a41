"""Regions: where the deputy may be, as a margin that is negative elsewhere."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import Boxed, Field, Numbers, Scalar, Vector6, as_shape, require, require_type
from ..relative._internal import rtn_of_components
from ..truth._internal import NEVER, AbstractMonitor


class AbstractRegion(eqx.Module):
    """A limit on the deputy's path. Subclass it and write `margin`.

    Any region can be checked, dispersed and planned for. Its parameters are fields, so `jax.grad`
    can differentiate with respect to them. It applies for as long as the flight is watched, unless
    it has a field `start` or `end`, in seconds. An `end` of `None` is the problem's end.

    Examples:
        >>> class Below(safety.AbstractRegion):
        ...     height: float
        ...     def margin(self, t, rtn):
        ...         return self.height - rtn[0]
        >>> chief = [6878e3, 0, 1.7, 0, 0, 0]
        >>> states = relative.roe_to_state(chief, [[0] * 6, [0, 0, 0, 300, 0, 0]])
        >>> found = safety.closest_approach(*states, 6000, regions={"roof": Below(350.0)})
        >>> round(float(found.margins["roof"]))
        50
    """

    @abc.abstractmethod
    def margin(self, t: Scalar, rtn: Vector6) -> Numbers:
        """One number, in any unit, that is negative where the limit is broken.

        Args:
            t: Seconds from the start of the flight.
            rtn: (6,) the deputy in the chief's frame, m and m/s.
        """

    def _searched(self, t: Scalar, rtn: Vector6) -> Numbers:
        """A smoother function with the same minima, of which `_from_searched` gives the margin."""
        return self.margin(t, rtn)

    def _from_searched(self, value: Array) -> Array:
        return value


def require_region(region: Any, name: str) -> None:
    require_type(region, name, AbstractRegion)
    arguments = (jax.ShapeDtypeStruct(shape, float) for shape in ((), (6,)))
    returned = jax.eval_shape(lambda t, rtn: region.margin(t, rtn), *arguments)
    if getattr(returned, "shape", None) != () or returned.dtype.kind != "f":
        raise ValueError(
            f"The `margin` of `{name}` must return one real number, which is negative where the "
            "limit is broken. For several, give a region each."
        )


def span_of(region: AbstractRegion, problem_end: Any, default_end: Any = NEVER) -> tuple:
    """When it starts and stops applying, s."""
    start, end = getattr(region, "start", 0.0), getattr(region, "end", default_end)
    end = problem_end if end is None else end
    return tuple(np.asarray(x, float) if isinstance(x, int | float) else x for x in (start, end))


class RegionMonitor(AbstractMonitor):
    """With `is_exact` it follows the margin itself, whose zero a crossing needs."""

    region: Boxed
    is_exact: bool = eqx.field(static=True, default=False)

    def margins(self, t: Array, chief: Array, offset: Array) -> Array:
        region = self.region.unbox()

        def margin(t: Scalar, rtn: Vector6) -> Scalar:
            return jnp.asarray(
                (region.margin if self.is_exact else region._searched)(t, rtn), float
            )

        for _ in range(t.ndim):
            margin = jax.vmap(margin, -1, -1)
        return margin(t, rtn_of_components(chief, offset))[None]


def monitor_of(
    region: AbstractRegion, name: str, problem_end: Field, watched: Field, is_exact: bool = False
) -> RegionMonitor:
    """For a flight that is `watched` for so many seconds."""
    require_region(region, name)
    start, end = span_of(region, problem_end)
    start = as_shape(start, f"{name}.start", ())
    require(
        lambda start, end, watched: start <= np.minimum(end, watched),
        f"The `start` of `{name}` is after the flight's end, so it would never apply. Make it "
        "earlier.",
        *(start, end, watched),
    )
    return RegionMonitor(start, end, Boxed(region), is_exact)


def as_regions(regions: Any) -> dict[str, AbstractRegion]:
    if regions is None:
        return {}
    if not (isinstance(regions, Mapping) and all(isinstance(name, str) for name in regions)):
        raise TypeError('`regions` must give each a name, as in {"wall": region}.')
    return dict(regions)
