"""Oracles that share no code with jaxrel, and the checks that many tests make."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from jaxrel import guidance, orbits, truth
from jaxrel.maneuvers import DragSwitches

MU, RADIUS, J2, SPIN = 3.986004418e14, 6378137.0, 1.08262668e-3, 7.2921159e-5
KEPLER = orbits.Body(j2=0)
PAPER_EARTH = orbits.Body(j2=1.082629e-3)
CRITICAL = np.degrees(np.arccos(0.2**0.5))
ROOT = Path(__file__).parent.parent


def reference(name, *kinds):
    """The cases of one file by id: those of these kinds, or all."""
    cases = json.loads((ROOT / f"tests/reference/{name}.json").read_text(encoding="utf-8"))["cases"]
    return {case["id"]: case for case in cases if not kinds or case["kind"] in kinds}


def each_case(name, *kinds):
    cases = reference(name, *kinds)
    return pytest.mark.parametrize("case", cases.values(), ids=list(cases))


def assert_case(case, **found):
    """Every expected value of the case, to its own tolerance."""
    for key, value in case["expected"].items():
        errors = np.abs(np.asarray(found[key]) - value)
        assert np.shape(found[key]) == np.shape(value), key
        allowed = case["tolerance"][key]
        if isinstance(allowed, dict):
            allowed = allowed.get("atol", 0) + allowed.get("rtol", 0) * np.abs(value)
        assert np.all(errors <= allowed), f"{key} is off by {errors}"


CASES = reference("impulsive-control")


def sample(name):
    path = ROOT.parent / "shared" / "samples" / name
    if not path.exists():
        pytest.skip("the third-party sample files are absent")
    return path


def elements(a_km=7000.0, e=0.001, i=98.0, raan=10.0, argp=30.0, mean=45.0):
    return np.array([1e3 * a_km, e, *np.radians([i, raan, argp, mean])])


def period(a):
    return 2 * np.pi * np.sqrt(a**3 / MU)


def textbook_state(orbit):
    a, e, i, raan, argp, mean = orbit
    anomaly = brentq(lambda x: x - e * np.sin(x) - mean, mean - 1, mean + 1, xtol=1e-15, rtol=1e-15)
    sin, cos, eta = np.sin(anomaly), np.cos(anomaly), np.sqrt(1 - e**2)
    speed = np.sqrt(MU / a) / (1 - e * cos)
    in_plane = [[a * (cos - e), a * eta * sin, 0], [-speed * sin, speed * eta * cos, 0]]
    return Rotation.from_euler("ZXZ", [raan, i, argp]).apply(in_plane).ravel()


def axes(state):
    """Columns R, T and N."""
    radial, normal = state[:3], np.cross(state[:3], state[3:])
    columns = np.array([radial, np.cross(normal, radial), normal]).T
    return columns / np.linalg.norm(columns, axis=0)


def acceleration(state, j2=J2, drag=None):
    """`drag` is density times ballistic coefficient, its altitude, and the scale height."""
    position, r = state[:3], np.linalg.norm(state[:3])
    zonal = 1.5 * j2 * (RADIUS / r) ** 2 * (np.array([1, 1, 3]) - 5 * (position[2] / r) ** 2)
    total = -MU / r**3 * position * (1 + zonal)
    if drag:
        wind = state[3:] - SPIN * np.array([-position[1], position[0], 0])
        strength = drag[0] * np.exp(-(r - RADIUS - drag[1]) / drag[2])
        total -= 0.5 * strength * np.linalg.norm(wind) * wind
    return total


def scipy_flight(state, times, impulses=(), burns=(), switches=(), j2=J2, drag=None):
    """(T, 6) by DOP853. `impulses` are (time, delta-v); `burns` are (start, duration, thrust);
    `switches` are (start, duration, change of the first number in `drag`).
    """
    edges = [
        edge for start, duration, _ in [*burns, *switches] for edge in (start, start + duration)
    ]
    events = {float(t) for t in [0, *times, *edges, *(t for t, _ in impulses)] if t <= max(times)}
    state, now, reached = np.array(state, float), 0.0, {}
    for event in sorted(events):
        middle = (now + event) / 2
        thrust = sum((np.array(a) for t, d, a in burns if t < middle < t + d), np.zeros(3))

        air = drag and (drag[0] + sum(c for t, d, c in switches if t < middle < t + d), *drag[1:])

        def rate(_, y, thrust=thrust, air=air):
            pushed = axes(y) @ thrust if thrust.any() else 0.0
            return np.concatenate([y[3:], acceleration(y, j2, air) + pushed])

        if event > now:
            state = solve_ivp(rate, (now, event), state, "DOP853", rtol=2.3e-14, atol=1e-12).y[
                :, -1
            ]
        kick = sum((np.array(dv) for t, dv in impulses if t == event), np.zeros(3))
        state = np.concatenate([state[:3], state[3:] + axes(state) @ kick])
        now, reached[event] = event, state
    return np.array([reached[float(t)] for t in times])


def differences(function, point, steps):
    """The Jacobian by central differences, with the input on the last axis."""
    point = np.asarray(point, float)
    columns = [
        (np.asarray(function(point + step)) - np.asarray(function(point - step))) / (2 * step.sum())
        for step in np.diag(np.broadcast_to(np.asarray(steps, float), point.shape))
    ]
    return np.stack(columns, axis=-1)


def assert_jacobians_agree(found, expected, steps, rtol):
    """Each output's response to each step, against the largest response of that output."""
    with np.errstate(all="ignore"):
        found, expected = (np.asarray(each) * np.asarray(steps) for each in (found, expected))
    assert np.isfinite(found).all()
    scale = np.abs(expected).max(axis=-1, keepdims=True)
    assert scale.max() > 0
    np.testing.assert_array_less(np.abs(found - expected) / (scale + 1e-4 * scale.max()), rtol)


def assert_transforms(function, points, steps, rtol=1e-6):
    """Under `jit`, `vmap` and `grad` at once, against plain calls and their differences."""

    def with_value(point):
        value = function(point)
        return value, value

    points = np.asarray(points, float)
    jacobians, values = jax.jit(jax.vmap(jax.jacrev(with_value, has_aux=True)))(points)
    for point, value, jacobian in zip(points, values, jacobians, strict=True):
        plain = np.asarray(function(point))
        np.testing.assert_allclose(
            value, plain, rtol=0, atol=1e-3 * rtol * np.abs(plain).max() + 1e-7
        )
        assert_jacobians_agree(jacobian, differences(function, point, steps), steps, rtol)


def case_problem(name, final_da=None, **options):
    case = CASES[name]
    target = case["roef"] if final_da is None else [final_da, *case["roef"][1:]]
    body = KEPLER if case["model"] == "kepler" else orbits.EARTH
    options.setdefault("forbidden", case.get("forbidden"))
    chief = list(case["chief"].values())
    return guidance.Reconfiguration(chief, case["roe0"], target, case["duration"], body, **options)


def expected(name, quantity):
    """The independently computed value, which follows the published one."""
    return np.array([e["value"] for e in CASES[name]["expected"] if e["quantity"] == quantity][-1])


def flown_miss(problem, plan, forces=None):
    forces = forces or truth.Forces(problem.body)
    flight = truth.propagate(*problem.initial_states(), [problem.duration], forces, plan=plan)
    return np.asarray(problem.measure(flight.chief[0], flight.deputies[0])) - problem.target


def used(plan):
    """Times and delta-vs of the burns that are not zero, in order of time."""
    times, delta_vs = np.asarray(plan.times), np.asarray(plan.delta_vs)
    order = [k for k in np.argsort(times) if delta_vs[k].any()]
    return times[order], delta_vs[order]


def assert_sendable(plan, least_size=0.0, spacing=1.0):
    times, delta_vs = used(plan)
    assert np.linalg.norm(delta_vs, axis=1).min() >= least_size * (1 - 1e-9)
    assert (np.diff(times) >= spacing * (1 - 1e-6)).all()


def assert_outside(plan, windows):
    for time in used(plan)[0]:
        assert not any(opens < time < closes for opens, closes in windows)


def assert_gradient(cost, point, steps, rtol):
    """For a costly function: one batch under `vmap` and `grad` holds the point and its steps."""
    offsets = np.diag(np.asarray(steps, float))
    points = np.asarray(point, float) + np.concatenate(
        [np.zeros((1, len(steps))), offsets, -offsets]
    )
    values, gradients = jax.vmap(jax.value_and_grad(cost))(points)
    ahead, behind = np.split(np.asarray(values[1:]), 2)
    assert_jacobians_agree(gradients[0], (ahead - behind) / (2 * np.asarray(steps)), steps, rtol)
    return values[0]


def assert_slope(cost, point, steps, rtol):
    """Under `grad` alone, a solver's search runs the kernels that a plain call has compiled."""
    point = np.asarray(point, float)
    assert_jacobians_agree(jax.grad(cost)(point), differences(cost, point, steps), steps, rtol)


def generic_problem(x=(0, 0, 0, 0), e=0.2, **options):
    """No symmetry and no tie. `x` moves the initial δa, the target's δex and δiy, and the end."""
    initial = jnp.array([20 + x[0], -3000, 100, -200, 50, 300])
    target = jnp.array([-10, -2000, -80 + x[1], 150, 210, 120 + x[2]])
    return guidance.Reconfiguration(
        elements(7000 / (1 - e), e, 60), initial, target, 30000 + x[3], **options
    )


GENERIC_STEPS = [0.3, 1.0, 1.0, 10.0]


def shaping_inputs(name):
    """The arguments of `guidance.input_shaping` for a reference case."""
    inputs = reference("on-off-thrust")[name]["inputs"]
    return np.array(inputs["state0"]), inputs["n"], inputs["c"] / 2, 0.0


def scipy_ends(problem, plan, air=None):
    """Final inertial states under `Burns` or `DragSwitches`. `air` is a `truth.Drag`."""
    spans = np.column_stack([plan.starts, plan.durations])
    ends = []
    for role, state in zip(["chief", "deputy"], problem.initial_states(), strict=True):
        options = {"j2": float(problem.body.j2)}
        if air:
            density, *profile = map(float, jax.tree.leaves(air.atmosphere))
            options["drag"] = density * float(getattr(air, f"{role}_ballistic")), *profile
        if isinstance(plan, DragSwitches):
            changes = density * np.asarray(getattr(plan, f"{role}_changes"))
            options["switches"] = np.column_stack([spans, changes])
        elif role == "deputy":
            pushes = np.asarray(plan.accelerations)
            options["burns"] = [(*span, push) for span, push in zip(spans, pushes, strict=True)]
        ends.append(scipy_flight(state, [float(problem.duration)], **options)[0])
    return ends
