"""Fit the constants of the truth model's step control again, and print them beside those in use.

Each spacecraft is flown for ten orbits at a range of step sizes, and compared with heyoka in
extended precision. A fit is to the worst of several random orientations. The errors are those of
one spacecraft, which is stricter than `tolerance`: in a close formation most of them cancel.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import diffrax
import equinox as eqx
import heyoka
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import orbits, truth
from jaxrel.truth._forces._dynamics import Dynamics, Environment
from jaxrel.truth._forces._forces import craft_of
from jaxrel.truth._integrators import _accuracy, _fixed_step, _runge_kutta
from jaxrel.truth._integrators._regularised import ENERGY, LAG, Regularised
from jaxrel.truth._integrators._stormer import StormerInterpolation, picard_startup
from jaxrel.truth._integrators._weights import STEPS

from .heyoka_model import Reference, drag_parameters, equations
from .timing import print_setting

MU, RADIUS, J2 = (float(getattr(orbits.EARTH, name)) for name in ("mu", "radius", "j2"))
ORBITS, ORIENTATIONS, BALLISTIC = 10, 12, 0.02
STEPS_PER_ORBIT = np.geomspace(24, 480, 32)
# Where the dense output of each diffrax step is read.
SHARES = np.array([0.25, 0.5, 0.75, 1.0])


class Fit(NamedTuple):
    """`safer` is 1 if a larger value in use errs on the safe side, -1 if a smaller does, or 0."""

    name: str
    used: float
    fitted: float
    safer: int
    note: str

    def __str__(self) -> str:
        side = "safe" if self.safer * (self.used - self.fitted) >= 0 else "unsafe"
        if abs(self.fitted / self.used - 1) < 0.03:
            side = "within 3 %"
        cells = f"`{self.name}`", f"{self.used:g}", f"{self.fitted:.3g}", side * abs(self.safer)
        return "| " + " | ".join((*cells, self.note)) + " |"


def fit_of(module: Any, name: str, fitted: float, safer: int, note: str) -> Fit:
    return Fit(name, getattr(module, name), fitted, safer, note)


class Family(NamedTuple):
    """Orbits of one size and shape. `density` is at perigee, and the lengths are in km."""

    height: float
    e: float
    density: float = 0.0
    scale_height: float = 45.0

    @property
    def a(self) -> float:
        return (RADIUS + 1e3 * self.height) / (1 - self.e)

    @property
    def period(self) -> float:
        return float(orbits.period(self.a))

    @property
    def speed_ratio(self) -> float:
        return (1 + self.e) / (1 - self.e)

    @property
    def allowance(self) -> float:
        return 1e-3 if self.e < 0.1 else 1e-2

    @property
    def atmosphere(self) -> truth.ExponentialAtmosphere:
        return truth.ExponentialAtmosphere(self.density, 1e3 * self.height, 1e3 * self.scale_height)

    @property
    def forces(self) -> truth.Forces:
        drag = truth.Drag(self.atmosphere, BALLISTIC, BALLISTIC)
        return truth.Forces(drag=drag if self.density else None)

    def states(self) -> np.ndarray:
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (ORIENTATIONS, 3))
        inclinations = np.linspace(0.05, 1.75, ORIENTATIONS)
        mean = np.column_stack([np.tile([self.a, self.e], (ORIENTATIONS, 1)), inclinations, angles])
        return np.asarray(orbits.elements_to_state(orbits.mean_to_osculating(mean)))

    def position_errors(
        self, reference: Reference, state: np.ndarray, times: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """The distances from the reference flight, at times in any order."""
        ascending, rows = np.unique(times, return_inverse=True)
        exact = reference.fly(state, ascending, drag_parameters(self.atmosphere, BALLISTIC))
        return np.linalg.norm((positions - exact[rows, :3]).astype(float), axis=1)


class ZonalReference(Reference):
    """The reference with more zonal harmonics, from J2 up, added to the Earth's J2."""

    def __init__(self, zonals: tuple[float, ...]) -> None:
        system = equations(drag=True)
        position = [variable for variable, _ in system[:3]]
        r = heyoka.sqrt(heyoka.sum([each**2 for each in position]))
        sine = position[2] / r
        legendre, terms = [heyoka.expression(1.0), sine], []
        for n, j in enumerate(zonals, 2):
            legendre.append(((2.0 * n - 1) * sine * legendre[-1] - (n - 1.0) * legendre[-2]) / n)
            terms.append(-MU * j / r * (RADIUS / r) ** float(n) * legendre[-1])
        for k, axis in enumerate(position, 3):
            system[k] = system[k][0], system[k][1] + heyoka.diff(heyoka.sum(terms), axis)
        self._integrator = heyoka.taylor_adaptive(
            system, np.ones(6, np.longdouble), fp_type=np.longdouble, compact_mode=True
        )


def dynamics_of(forces: truth.Forces, lanes: int) -> Dynamics:
    return Dynamics(Environment.of(forces), craft_of(forces, False, lanes), None)


@eqx.filter_jit
def fly_stormer(states: Any, steps_per_orbit: Any, forces: truth.Forces) -> tuple:
    """For each diffrax step: the times and positions at `SHARES`, and the local error's parts."""
    dynamics, turn = dynamics_of(forces, len(states)), STEPS * 2 * np.pi / steps_per_orbit
    system, y = Regularised.of((states.T[:3], states.T[3:]), dynamics, 0 * turn, turn)
    term, passes = diffrax.ODETerm(system.rates), _fixed_step._START_PASSES
    history = picard_startup(term, 0.0, 1.0, y, None, system.keplerian_guess, passes)

    def advance(carry: tuple, count: Any) -> tuple:
        y, (_, error), dense, history, _ = truth.Stormer().step(
            term, count, count + 1, carry[0], None, carry[1], False
        )

        def read(share: Any) -> tuple:
            inside = StormerInterpolation(0.0, 1.0, **dense).evaluate(share)
            return system.elapsed(count + share, inside), system.state(inside)[0].T

        energy = 0 * turn if dynamics.is_conservative else error[ENERGY]
        parts = (
            jnp.linalg.norm(error[:LAG], axis=0),
            error[LAG],
            energy * system.half_inverse_energy,
        )
        return (y, history), (*jax.lax.map(read, SHARES), jnp.abs(jnp.stack(parts)))

    counts = np.arange(1.01 * ORBITS * STEPS_PER_ORBIT[-1] / STEPS)
    return jax.lax.scan(advance, (y, history), counts)[1]


class Sweep(NamedTuple):
    """Arrays have the axes (orientation, step size), and are in metres."""

    family: Family
    errors: np.ndarray  # the largest in the last orbit; infinite if the flight was unstable
    first_errors: np.ndarray  # the largest in the first diffrax step
    estimates: np.ndarray  # on a first axis, what each of `ESTIMATE_WEIGHTS` multiplies
    first_estimates: np.ndarray

    def steps_needed(self) -> float:
        """The steps an orbit above which every orientation keeps a third of the allowance."""
        excess = np.log(3 * np.minimum(self.errors.max(axis=0), 1e9) / self.family.allowance)
        last = np.flatnonzero(excess > 0).max()
        if last + 1 == len(excess):
            raise RuntimeError(f"No step size is fine enough for {self.family}.")
        rows = [last + 1, last]
        return float(np.exp(np.interp(0, excess[rows], np.log(STEPS_PER_ORBIT[rows]))))


ESTIMATE_WEIGHTS = "_OF_SWING", "_OF_LAG", "_OF_ENERGY"


def sweep(family: Family, reference: Reference, forces: truth.Forces | None = None) -> Sweep:
    end, n, rows = ORBITS * family.period, 2 * np.pi / family.period, []
    for state in family.states():
        lanes = np.tile(state, (len(STEPS_PER_ORBIT), 1))
        flight = fly_stormer(lanes, STEPS_PER_ORBIT, forces or family.forces)
        times, positions, parts = map(np.asarray, flight)
        last, first = (times > end - family.period) & (times <= end), np.zeros(times.shape, bool)
        first[0] = (times[0] > 0) & (times[0] < end)
        errors, read = np.zeros(times.shape), first | last
        errors[read] = family.position_errors(reference, state, times[read], positions[read])
        worst = np.where(last.any(axis=(0, 1)), np.where(last, errors, 0).max(axis=(0, 1)), np.inf)

        # The sums that the flight's own error estimate makes, before they are weighted.
        begun = np.vstack([0 * times[0, -1], times[:-1, -1]])
        flown = np.logical_and.accumulate(begun < end)
        with np.errstate(over="ignore", invalid="ignore"):
            phases = parts[:, 0] / family.a**0.5, parts[:, 1] * n, parts[:, 2] * n * (end - begun)
            lengths = np.where(flown, phases, 0) * family.a * family.speed_ratio**0.5
            total = lengths.sum(axis=1)
        rows.append((np.nan_to_num(worst, nan=np.inf), errors[0].max(axis=0), total, lengths[0, 0]))
    errors, first_errors, estimates, first_estimates = map(np.array, zip(*rows, strict=True))
    return Sweep(family, errors, first_errors, estimates.swapaxes(0, 1), first_estimates)


def step_factor(family: Family) -> float:
    """How the steps for gravity scale with J2's displacement and with the allowance."""
    displacement = J2 * RADIUS**2 / (family.a * (1 - family.e))
    displacement += _accuracy._KEPLERIAN_DISPLACEMENT * family.a
    strictness = _accuracy._REFERENCE_ALLOWANCE / family.allowance
    return (displacement / _accuracy._REFERENCE_DISPLACEMENT * strictness) ** (1 / _accuracy._ORDER)


def smooth_remainder(total: float, part: float) -> float:
    """What the smooth maximum must combine with `part` to give `total`."""
    return max(total**4 - part**4, 0.0) ** 0.25


def listed(values: Any) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def gravity_fits(circular: Sweep, eccentric: list[Sweep]) -> Iterator[Fit]:
    worst, low = circular.errors.max(axis=0), circular.family
    truncated = (worst > 1e-5) & (worst < 1e-2)
    slope = np.polyfit(np.log(STEPS_PER_ORBIT[truncated]), np.log(worst[truncated]), 1)[0]
    yield fit_of(_accuracy, "_ORDER", -slope, 0, "circular, for errors of 0.01 to 10 mm")
    needed = circular.steps_needed()
    yield fit_of(_accuracy, "_CIRCULAR_STEPS", needed / step_factor(low), 1, "at 200 km")

    values = [
        smooth_remainder(each.steps_needed() / step_factor(each.family), _accuracy._CIRCULAR_STEPS)
        * np.arccosh(1 / each.family.e)
        for each in eccentric
    ]
    note = f"{listed(values)} at e = {listed(each.family.e for each in eccentric)}"
    yield fit_of(_accuracy, "_ECCENTRIC_STEPS", max(values), 1, note)

    sphere = eqx.tree_at(lambda body: body.j2, orbits.EARTH, np.zeros(()))
    keplerian = sweep(low, ZonalReference((-J2,)), truth.Forces(sphere)).steps_needed()
    fraction = (keplerian / _accuracy._CIRCULAR_STEPS) ** _accuracy._ORDER
    fraction *= _accuracy._REFERENCE_DISPLACEMENT / low.a
    note = f"{keplerian:.1f} steps with no J2"
    yield fit_of(_accuracy, "_KEPLERIAN_DISPLACEMENT", fraction, 1, note)

    reference = ZonalReference((0.0, *truth.EARTH_ZONALS))
    zonal = sweep(low, reference, truth.Forces(zonals=truth.EARTH_ZONALS)).steps_needed()
    factor = zonal / (_accuracy._CIRCULAR_STEPS * step_factor(low))
    yield fit_of(_accuracy, "_HIGHER_HARMONICS_FACTOR", factor, 1, "J3 to J6 at 200 km")


def drag_fit(sweeps: list[Sweep]) -> Fit:
    def constant(each: Sweep) -> float:
        family = each.family
        a, e, strictness = family.a, family.e, _accuracy._REFERENCE_ALLOWANCE / family.allowance
        orbit = (jnp.array([value]) for value in (a, e))
        gravity = _accuracy._steps_for_gravity(*orbit, dynamics_of(family.forces, 1), strictness)
        scale_heights = (a * e + _accuracy._RADIUS_VARIATION) / (1e3 * family.scale_height)
        strength = BALLISTIC * family.density / _accuracy._REFERENCE_DRAG
        scale = scale_heights**0.5 * (strength * strictness) ** (1 / _accuracy._ORDER)
        return smooth_remainder(each.steps_needed(), float(gravity[0])) / scale

    values = [constant(each) for each in sweeps]
    note = f"{listed(values)} at e = {listed(each.family.e for each in sweeps)}"
    return fit_of(_accuracy, "_DRAG_STEPS", max(values), 1, note)


def short_period_fits(reference: Reference) -> Iterator[Fit]:
    def one_orbit(family: Family) -> np.ndarray:
        times = np.linspace(0, family.period, 200)[1:]
        return np.array([reference.fly(state, times) for state in family.states()], float)

    states = np.concatenate([one_orbit(Family(200, e)) for e in (0.0, 0.001, 0.002, 0.01)])
    amplitudes = np.ptp(np.linalg.norm(states[..., :3], axis=2), axis=1) / 2
    elements = np.asarray(orbits.state_to_elements(states))
    variation = (amplitudes - np.min(elements[..., 0] * elements[..., 1], axis=1)).max()
    note = "the most by which the osculating a e understates the amplitude of the radius"
    yield fit_of(_accuracy, "_RADIUS_VARIATION", variation, 1, note)
    largest = np.max(np.asarray(orbits.state_to_elements(one_orbit(Family(200, 0.1))))[..., 1])
    yield fit_of(_accuracy, "_ECCENTRIC", largest, 1, "the largest osculating e for a mean of 0.1")


def estimate_fits(sweeps: list[Sweep]) -> Iterator[Fit]:
    """Each weight is the least that bounds every flight in which its part of the estimate leads.

    Only flights with an error near the allowance count, since there the estimate decides.
    """
    errors, first_errors, parts, first_parts = (
        np.concatenate(
            [np.minimum(each[k], 1e9) / each.family.allowance for each in sweeps], axis=-2
        )
        for k in range(1, 5)
    )
    stable = STEPS_PER_ORBIT >= _accuracy._FEWEST_STEPS_PER_ORBIT
    near = (errors > 0.3) & (errors < 10) & stable
    weights = np.array([getattr(_fixed_step, name) for name in ESTIMATE_WEIGHTS])
    weighted, errors = weights[:, None] * parts[:, near], errors[near]
    estimates = weighted.sum(axis=0)
    for k, name in enumerate(ESTIMATE_WEIGHTS):
        leads = weighted.argmax(axis=0) == k
        least = (weights[k] * (1 + (errors - estimates) / np.maximum(weighted[k], 1e-300)))[leads]
        if not leads.any():
            yield fit_of(_fixed_step, name, np.nan, 0, "it leads in no flight")
            continue
        ratios = (errors / estimates)[leads]
        note = (
            f"error over estimate: median {np.median(ratios):.2g}, worst {ratios.max():.2g}, "
            f"above 1 in {np.sum(ratios > 1)} of {len(ratios)} flights"
        )
        yield fit_of(_fixed_step, name, max(least.max(), 0.0), 1, note)

    near = (first_errors > 0.3) & (first_errors < 10) & stable
    ratios = first_errors[near] / first_parts[near]
    at_needed_steps = max(
        each.first_errors[:, each.steps_needed() <= STEPS_PER_ORBIT].max() / each.family.allowance
        for each in sweeps
    )
    note = (
        f"in the first step: median {np.median(ratios):.2g} of {len(ratios)} flights. With enough "
        f"steps for ten orbits, that step's error is at most {at_needed_steps:.2g} of the allowance"
    )
    yield fit_of(_fixed_step, "_AT_ONCE", ratios.max(), 1, note)


@eqx.filter_jit
def fly_dopri8(states: Any, ends: Any, tolerances: Any, forces: truth.Forces) -> Any:
    """The position of each lane at its own end, with its own relative tolerance."""
    dynamics = dynamics_of(forces, len(states))

    def advance(carry: tuple) -> tuple:
        t, state, size = carry
        then = jnp.minimum(t + size, ends)
        after, error = _runge_kutta.runge_kutta_step(dynamics, t, state, then - t)
        ratio = error / tolerances
        t, state = jax.tree.map(
            lambda new, old: jnp.where(ratio <= 1, new, old), (then, after), (t, state)
        )
        return t, state, jnp.minimum(_runge_kutta.next_step_size(size, ratio), ends)

    start = 0 * ends, (states.T[:3], states.T[3:]), 0 * ends + 10
    return jax.lax.while_loop(lambda carry: (carry[0] < ends).any(), advance, start)[1][0].T


def dopri8_error(family: Family, tolerance: float, reference: Reference) -> float:
    """The worst error at the last perigee, where it is largest."""
    states, worst = family.states(), 0.0
    times = np.linspace(ORBITS - 1, ORBITS, 4000) * family.period
    radii = [np.linalg.norm(reference.fly(state, times)[:, :3], axis=1) for state in states]
    ends = times[np.argmin(radii, axis=1)]
    positions = np.asarray(fly_dopri8(states, ends, np.full(len(ends), tolerance), family.forces))
    for state, end, position in zip(states, ends, positions, strict=True):
        worst = max(worst, family.position_errors(reference, state, end[None], position[None])[0])
    return worst


def dopri8_fits(reference: Reference) -> Iterator[Fit]:
    family, tolerances = Family(620, 0.0), np.geomspace(1e-14, 1e-12, 5)
    errors = [dopri8_error(family, tolerance, reference) for tolerance in tolerances]
    line = np.polyfit(np.log(errors), np.log(tolerances), 1)
    fitted = np.exp(np.polyval(line, np.log(family.allowance)))
    yield fit_of(_accuracy, "_DOPRI8_TOLERANCE", fitted, -1, "for the whole allowance, circular")

    families = [Family(300, e) for e in (0.0, 0.3, 0.6, 0.8, 0.9, 0.95)]
    tightest, eps = _accuracy._TIGHTEST_DOPRI8_TOLERANCE, np.finfo(float).eps
    scaled = np.array(
        [
            dopri8_error(each, tightest, reference) / (eps * each.a * ORBITS**1.5)
            for each in families
        ]
    )
    ratios = np.array([each.speed_ratio for each in families])
    power = np.polyfit(np.log(ratios), np.log(scaled), 1)[0]
    note = "Dopri8 at its tightest, for e from 0 to 0.95"
    yield fit_of(_accuracy, "_ROUNDING_POWER", power, 1, note)
    factors = scaled / ratios**_accuracy._ROUNDING_POWER
    note = f"{listed(factors)}, at the power in use"
    yield fit_of(_accuracy, "_ROUNDING_FACTOR", factors.max(), 1, note)


class ZeroLaw(truth.AbstractLaw):
    def __call__(self, seen: truth.Observation) -> jax.Array:
        return jnp.zeros(3)


def shared_weight_fit(reference: Reference) -> Fit:
    """The weight at which a close formation's shared error is the whole allowance."""
    family, weights = Family(500, 0.001), (0.01, _runge_kutta._SHARED_ERROR_WEIGHT, 0.2)
    offset, times = np.array([100, -100, 100, 0.1, 0.1, -0.1]), np.array([ORBITS * family.period])

    def errors(chief: np.ndarray) -> np.ndarray:
        flight = truth.propagate(chief, chief + offset, times, control=ZeroLaw())
        shared = np.asarray(flight.chief) - reference.fly(chief, times)
        own = np.asarray(flight.deputies) - reference.fly(chief + offset, times)
        return np.linalg.norm(np.vstack([shared, own - shared])[:, :3].astype(float), axis=1)

    worst = []
    for weight in weights:
        # The weight is compiled into the flight.
        jax.clear_caches()
        with mock.patch.object(_runge_kutta, "_SHARED_ERROR_WEIGHT", weight):
            worst.append(np.max([errors(chief) for chief in family.states()], axis=0))
    shared, relative = np.transpose(worst)
    fitted = np.exp(np.polyval(np.polyfit(np.log(shared), np.log(weights), 1), np.log(1e-3)))
    note = (
        f"weights {listed(weights)} give {listed(1e3 * shared)} mm shared, "
        f"and {listed(1e3 * relative)} mm relative"
    )
    return fit_of(_runge_kutta, "_SHARED_ERROR_WEIGHT", fitted, 1, note)


def fits() -> Iterator[Fit]:
    reference = Reference()
    circular = sweep(Family(200, 0.0), reference)
    eccentric = [sweep(Family(300, e), reference) for e in (0.099, 0.3, 0.5, 0.7)]
    yield from gravity_fits(circular, eccentric)
    with_drag = [sweep(Family(250, e, 7e-11), reference) for e in (0.02, 0.09, 0.3, 0.5)]
    yield drag_fit(with_drag)
    yield from short_period_fits(reference)
    yield from estimate_fits([circular, *eccentric, *with_drag])
    yield from dopri8_fits(reference)
    yield shared_weight_fit(reference)


def main() -> None:
    print("| Constant | In use | Fitted | The value in use is | From |\n" + "|---" * 5 + "|")
    for fit in fits():
        print(fit, flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting("heyoka")
    main()
