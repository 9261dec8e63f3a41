"""jaxrel's forces written again for heyoka, the peer and the reference of these benchmarks."""

import functools
from collections.abc import Callable

import heyoka
import numpy as np

from jaxrel import orbits, truth


def equations(*, drag: bool = False, craft: str = "") -> list:
    """Point mass and J2. With `drag`, the parameters are those of `drag_parameters`."""
    body = orbits.EARTH
    mu, radius, j2 = float(body.mu), float(body.radius), float(body.j2)
    x, y, z, vx, vy, vz = heyoka.make_vars(
        *(craft + name for name in ("x", "y", "z", "vx", "vy", "vz"))
    )
    r2 = heyoka.sum([x**2, y**2, z**2])
    oblate = (-1.5 * mu * j2 * radius**2) * r2**-2.5
    equatorial = -mu * r2**-1.5 + oblate * (1.0 - 5.0 * z**2 / r2)
    ax, ay, az = equatorial * x, equatorial * y, (equatorial + 2.0 * oblate) * z
    if drag:
        strength, altitude, scale_height = (heyoka.par[k] for k in range(3))
        ux, uy = vx + float(body.rotation_rate) * y, vy - float(body.rotation_rate) * x
        thinning = heyoka.exp((radius + altitude - heyoka.sqrt(r2)) / scale_height)
        rate = -0.5 * strength * thinning * heyoka.sqrt(heyoka.sum([ux**2, uy**2, vz**2]))
        ax, ay, az = ax + rate * ux, ay + rate * uy, az + rate * vz
    return [(x, vx), (y, vy), (z, vz), (vx, ax), (vy, ay), (vz, az)]


def drag_parameters(air: truth.ExponentialAtmosphere, ballistic: float) -> np.ndarray:
    return np.array([air.density * ballistic, air.altitude, air.scale_height])


class Reference:
    """Flights in the platform's extended precision, to its rounding error."""

    def __init__(self) -> None:
        start = np.ones(6, np.longdouble)
        self._integrator = heyoka.taylor_adaptive(
            equations(drag=True), start, fp_type=np.longdouble, compact_mode=True
        )

    def fly(
        self, state: np.ndarray, times: np.ndarray, drag: np.ndarray | None = None
    ) -> np.ndarray:
        """The states at ascending, positive `times`."""
        integrator = self._integrator
        integrator.time = np.longdouble(0)
        integrator.state[:] = np.asarray(state)
        integrator.pars[:] = [0.0, 0.0, 1e9] if drag is None else drag
        return integrator.propagate_grid(np.append(0, times).astype(np.longdouble))[-1][1:]


@functools.cache
def batch_integrator(
    size: int, tolerance: float, *, drag: bool = False, variational: bool = False
) -> heyoka.taylor_adaptive_batch_dbl:
    system = equations(drag=drag)
    if variational:
        system = heyoka.var_ode_sys(system, heyoka.var_args.vars)
    options = {"tol": tolerance, "fast_math": True, "compact_mode": False}
    return heyoka.taylor_adaptive_batch(system, np.ones((6, size)), **options)


def flown(
    integrator: heyoka.taylor_adaptive_batch_dbl,
    states: np.ndarray,
    spans: np.ndarray | float,
    starts: np.ndarray | None = None,
) -> np.ndarray:
    """Each state, one shared span or its own later. With its own, it may have its own start."""
    size, spare = integrator.batch_size, (0, -len(states) % integrator.batch_size)
    padded = np.pad(states, [spare, (0, 0)], "edge").reshape(-1, size, states.shape[1])
    batches, state = np.ascontiguousarray(padded.transpose(0, 2, 1)), integrator.state
    begins = None if starts is None else np.pad(starts, spare).reshape(-1, size).tolist()
    finals = spans if starts is None else starts + spans
    ends = np.pad(finals, spare).reshape(-1, size).tolist() if np.ndim(spans) else None
    for index, batch in enumerate(batches):
        integrator.set_time(begins[index] if begins else 0.0)
        state[:] = batch
        integrator.propagate_until(ends[index] if ends else spans)
        batch[:] = state
    return batches.transpose(0, 2, 1).reshape(-1, states.shape[1])[: len(states)]


def loosest(is_good: Callable[[float], bool]) -> float:
    for tolerance in 10 ** -np.arange(7, 16, 0.5):
        if is_good(tolerance):
            return tolerance
    raise RuntimeError("heyoka met the accuracy at no tolerance.")
