"""The steps of a square-root Kalman filter, extended or unscented. Lanes are the last axis.

The covariance is the root times its transpose, and so is never negative. Measurements are taken one
row at a time by Potter's update, and noise is added by Gram-Schmidt: see Bierman, "Factorization
Methods for Discrete Sequential Estimation" (1977). The sigma points are those of Julier and
Uhlmann, Proc. IEEE 92 (2004), with a positive central weight, so that no downdate is needed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import Boxed, materialize
from ..truth import Observation
from ..truth._internal import Lanes, Observations, PerLane, in_each_lane, rtn_to_inertial
from ._filter import Assumptions, Layout
from ._motion import (
    Leg,
    Points,
    effects_over,
    error_columns,
    fly_points,
    noise_columns,
    sum_over,
    times_columns,
)
from ._sensors import AbstractSensor

Rows = Float[Array, "rows lanes"]


class Belief(NamedTuple):
    mean: Float[Array, "states ..."]
    root: Float[Array, "states states ..."]


def _triangularise(*columns: Array) -> Float[Array, "states states lanes"]:
    """A square root with the covariance of all these columns. Rows that one lacks are zero."""
    size = len(columns[0])
    padded = [jnp.pad(each, [(0, size - len(each)), (0, 0), (0, 0)]) for each in columns]

    def remove_row(rows: Array, k: Array) -> tuple[Array, Array]:
        row = materialize(jax.lax.dynamic_index_in_dim(rows, k, keepdims=False))
        products = materialize(sum_over(rows * row[None], 1))
        squared = jax.lax.dynamic_index_in_dim(products, k)
        inverse = jnp.where(squared > 0, jax.lax.rsqrt(jnp.where(squared > 0, squared, 1.0)), 0.0)
        column = jnp.where((jnp.arange(size) >= k)[:, None], products * materialize(inverse), 0.0)
        return rows - materialize(column * inverse)[:, None] * row[None], column

    rows = materialize(jnp.concatenate(padded, axis=1))
    return jax.lax.scan(remove_row, rows, jnp.arange(size))[1].swapaxes(0, 1)


def _unscented_transform(
    function: Callable[[Points], Points], belief: Belief
) -> tuple[Rows, Array, Array]:
    """The function's mean, then the columns of its root that are of first and of second order."""
    size = len(belief.mean)
    reach, mean = np.sqrt(size + 1.0), belief.mean[:, None]
    points = jnp.concatenate([mean, mean + reach * belief.root, mean - reach * belief.root], axis=1)
    centre, ahead, behind = jnp.split(function(materialize(points)), [1, size + 1], axis=1)
    bends = jnp.concatenate([0 * centre, (ahead + behind) / 2 - centre], axis=1)
    shift = materialize(sum_over(bends, 1) / (size + 1))
    first, second = (ahead - behind) / (2 * reach), (bends - shift[:, None]) / reach
    return materialize((centre[:, 0] + shift, first, second))


def predict(model: Assumptions, layout: Layout, belief: Belief, leg: Leg) -> Belief:
    noise = noise_columns(model.process_noise, leg.span)
    if model.is_unscented:
        mean, *columns = _unscented_transform(
            lambda each: fly_points(model, layout, leg, each)[0], belief
        )
        return Belief(mean, _triangularise(*columns, noise))
    points, chief = fly_points(model, layout, leg, belief.mean[:, None])
    mean, root = materialize(points[:, 0]), belief.root
    ends = leg.chief + belief.mean[:6], chief + mean[:6]
    effects = effects_over(model.environment, leg, *ends, model.drag_sigma is not None)
    causes = root[: layout.drag.stop]
    if leg.thrust is not None:
        errors = times_columns(error_columns(leg.thrust), root[layout.thrust])
        causes = materialize(jnp.concatenate([causes, errors]))
    return Belief(
        mean, _triangularise(jnp.concatenate([times_columns(effects, causes), root[6:]]), noise)
    )


def after_burn(
    model: Assumptions,
    layout: Layout,
    belief: Belief,
    chief: Rows,
    impulse: Lanes,
    starts_arc: Bool[Array, " lanes"],
) -> Belief:
    """With a commanded impulse and its errors. An arc that starts has errors of its own."""
    deputy, (mean, root) = chief + belief.mean[:6], belief
    kick = rtn_to_inertial(impulse, deputy[:3], deputy[3:])
    columns = [
        jnp.pad(error_columns(kick) * model.burn_sigmas[None, :, None], [(3, 0), (0, 0), (0, 0)])
    ]
    mean = mean.at[3:6].add(kick)
    if layout.thrust.stop > layout.thrust.start:
        mean = mean.at[layout.thrust].multiply(~starts_arc[None])
        root = root.at[layout.thrust].multiply(~starts_arc[None, None])
        fresh = jnp.diag(model.burn_sigmas)[..., None] * starts_arc[None, None]
        columns.append(jnp.pad(fresh, [(layout.thrust.start, 0), (0, 0), (0, 0)]))
    return Belief(mean, _triangularise(root, *columns))


def _simulate(sensor: AbstractSensor, seen: Observation, bias: Any, normals: Array) -> Array:
    return sensor._measurement(seen, 0.0 if bias is None else bias, normals)


def read_sensor(sensor: AbstractSensor, seen: Observations, bias: Any, normals: Array) -> Rows:
    return in_each_lane(_simulate, Boxed(sensor), None, seen, bias, normals)


def sensor_can_see(sensor: AbstractSensor, seen: Observations) -> Bool[Array, " lanes"]:
    return in_each_lane(type(sensor)._can_see, Boxed(sensor), None, seen)


def _residual_at(
    sensor: AbstractSensor, seen: Observation, point: Array, measurement: Array
) -> Array:
    """`point` is the deputy's offset, then any bias."""
    seen = dataclasses.replace(seen, deputy=seen.chief + point[:6])
    return sensor._residual(seen, point[6:] if len(point) > 6 else 0.0, measurement)


def _linearise(
    sensor: AbstractSensor, seen: Observation, point: Array, measurement: Array
) -> tuple:
    jacobian, residual = jax.jacfwd(
        lambda each: (_residual_at(sensor, seen, each, measurement),) * 2, has_aux=True
    )(point)
    variances = sensor._variances(dataclasses.replace(seen, deputy=seen.chief + point[:6]))
    return residual, jacobian, variances


def linearise_sensor(
    sensor: AbstractSensor, seen: Observations, point: Array, measurement: Array
) -> tuple[Rows, Float[Array, "rows causes lanes"], Rows]:
    """The residual, its Jacobian in the offset and any bias that `point` has, and its variances."""
    return in_each_lane(_linearise, Boxed(sensor), None, seen, point, measurement)


def update(
    model: Assumptions,
    layout: Layout,
    belief: Belief,
    index: int,
    seen: Observations,
    measurement: Array,
    counts: Bool[Array, " lanes"],
) -> tuple[Belief, Float[Array, "2 lanes"]]:
    """Where the measurement `counts`. Also its squared normalised innovation, and its rows."""
    sensor, (mean, root) = model.sensors[index], belief

    def causes(rows: Array) -> Array:
        return jnp.concatenate([rows[:6], rows[layout.biases[index]]])

    residual, jacobian, variances = linearise_sensor(sensor, seen, causes(mean), measurement)
    if model.is_unscented:

        def at_point(point: Array) -> Array:
            return in_each_lane(_residual_at, Boxed(sensor), None, seen, causes(point), measurement)

        residual, rows, bends = _unscented_transform(jax.vmap(at_point, 1, 1), belief)
        variances += sum_over(bends**2, 1)
    else:
        rows = times_columns(jacobian, causes(root))

    # The residuals go along as further states, so each row sees what the earlier ones taught.
    size = len(mean)

    def take_row(carry: tuple[Array, Array, PerLane], k: Array) -> tuple[Any, None]:
        values, columns, total = carry
        row, value, variance = materialize(
            [
                jax.lax.dynamic_index_in_dim(x, i, keepdims=False)
                for x, i in ((columns, size + k), (values, size + k), (variances, k))
            ]
        )
        products = materialize(sum_over(columns * row[None], 1))
        spread = jax.lax.dynamic_index_in_dim(products, size + k, keepdims=False) + variance
        weight = jnp.where(counts, 1 / spread, 0.0)
        step, shrink = materialize((weight * value, weight / (1 + jnp.sqrt(variance / spread))))
        columns -= materialize(products * shrink[None])[:, None] * row[None]
        return (values - products * step[None], columns, total + step * value), None

    start = jnp.concatenate([mean, residual]), jnp.concatenate([root, rows]), 0 * seen.t
    (values, columns, total), _ = jax.lax.scan(take_row, materialize(start), jnp.arange(len(rows)))
    return Belief(values[:size], columns[:size]), jnp.stack([total, 1.0 * len(rows) * counts])
