"""NRLMSISE-00's density by height, from the conditions at 120 km. Lengths here are in km.

Each gas is in diffusive equilibrium in Bates's profile of temperature, with corrections for mixing
and chemistry (Hedin, 1987), and anomalous oxygen is added (Picone and others, 2002).

The model switches each correction off at some height, which leaves a step. Here they run on. Its
splines of temperature below 123 km would cost an integrator its order, and are left out too.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import materialize
from ._nrlmsise_variations import PerLane, Place

_BASE_HEIGHT = 120.0
_GAS_CONSTANT, _ATOMIC_MASS = 8.314, 1.66e-27
# He, O, N2, O2, Ar, H and N. Anomalous oxygen comes after them.
_MASSES = np.array([4.0, 16, 28, 32, 40, 1, 14])[:, None]
_THERMAL_DIFFUSION = np.array([-0.38, 0, 0, 0, 0.17, -0.38, 0])[:, None]
_O, _N2, _O2, _N = 1, 2, 3, 6
_IS_GAS = np.eye(len(_MASSES))[:, :, None]

_MIXED_MASS, _MIXING_SHARPNESS = 28.95, 28.0
# The integral of g / RT from 120 km down to each gas's turbopause, in the model's mean splines.
_TURBOPAUSE = np.where(_IS_GAS[_N2], -0.096335, -0.064433)
# Each correction fades with height as 1 / (1 + the mean of two exponentials). The rows give its
# middle and the two scale heights.
_FADES = np.array(
    [
        (126.522, 34.4689, 12.884),  # O, dissociation
        (71.5541, 8.03224, 8.03224),  # O, chemistry
        (119.612, 12.2947, 12.2947),  # O2, mixing ratio
        (126.522, -34.4689, -12.884),  # O2, dissociation
        (120.923, 39.0631, 39.0631),  # N, mixing ratio
        (88.7545, 32.7072, 32.7072),  # N, chemistry
    ]
).T[:, :, None]
_HOT_TEMPERATURE, _HOT_HEIGHT, _HOT_SCALE_HEIGHT = 4000.0, 550.0, 76.0

_JOIN_WIDTH = 3.0
# The model's mean over the globe and the year, in kg/m³, every 10 km from 120 km to the ground.
_LOWER_DENSITIES = [
    *(1.96e-8, 8.43e-8, 5.17e-7, 3.30e-6, 1.78e-5, 8.04e-5, 3.10e-4, 1.06e-3, 3.95e-3, 1.80e-2),
    *(9.06e-2, 0.411, 1.22),
]
_LOWER_PROFILE = np.polyfit(np.linspace(0, 1, len(_LOWER_DENSITIES)), np.log(_LOWER_DENSITIES), 7)


def _exp(x: Array) -> Array:
    """Capped where 1 / (1 + exp) is lost in rounding, so that no derivative overflows."""
    return jnp.exp(jnp.minimum(x, 40.0))


def logistic(x: Array) -> Array:
    return 1 / (1 + _exp(-x))


def _ground_ratio(log_numbers: Float[Array, "8 lanes"], gas: int, ratio: float) -> PerLane:
    """The logarithm of the factor that gives a gas this ratio to N2 where the air is mixed."""
    unmixing = ((_MASSES - _MIXED_MASS) * _TURBOPAUSE)[:, 0]
    return log_numbers[_N2] - log_numbers[gas] + (np.log(ratio) + unmixing[gas] - unmixing[_N2])


def _corrections(
    height: PerLane, log_numbers: Float[Array, "8 lanes"], flux_factor: PerLane
) -> Float[Array, "7 lanes"]:
    """To the logarithms of the number densities. Those of He, Ar and H never reach 0.02 % of the
    total above 150 km, and are left out."""
    above = height[None] - _FADES[0]
    fades = materialize(2 / (2 + _exp(above * (1 / _FADES[1])) + _exp(above * (1 / _FADES[2]))))
    by_gas = {
        _O: -0.0760535 * flux_factor * fades[0] - 35.8199 * fades[1],
        _O2: _ground_ratio(log_numbers, _O2, 0.26827) * fades[2] - 0.74623 * flux_factor * fades[3],
        _N: _ground_ratio(log_numbers, _N, 3.07165) * fades[4] - 37.1064 * fades[5],
    }
    return functools.reduce(jnp.add, (_IS_GAS[gas] * each[None] for gas, each in by_gas.items()))


def _thermosphere(
    place: Place,
    temperatures: Float[Array, "3 lanes"],
    log_numbers: Float[Array, "8 lanes"],
    flux_factor: PerLane,
) -> PerLane:
    """The density in kg/m³, from 120 km up."""
    height, (exosphere, base, gradient) = place.height, temperatures
    cos_twice_latitude = 1 - 2 * place.normal[2] ** 2
    surface_gravity = 9.80616 * (1 - 0.0026373 * cos_twice_latitude)
    radius = 2 * surface_gravity / (3.085462e-3 + 2.27e-6 * cos_twice_latitude)
    attraction = surface_gravity * radius**2 / _GAS_CONSTANT
    base_gravity = attraction / (radius + _BASE_HEIGHT) ** 2
    geopotential = (height - _BASE_HEIGHT) * (radius + _BASE_HEIGHT) / (radius + height)

    rise = exosphere - base
    warming = jnp.log((exosphere - rise * jnp.exp(-gradient * geopotential / rise)) / base)
    warming = materialize(warming)
    # The integral of g / RT from 120 km: the scale heights climbed by a gas of unit mass.
    climb = materialize(base_gravity / exosphere * (geopotential + warming * rise / gradient))
    diffusive = log_numbers[:-1] - _MASSES * climb[None] - (1 + _THERMAL_DIFFUSION) * warming[None]

    # What is left of mixing this high is small, so one logarithm serves both turbopauses.
    mixing = jnp.log(1 + jnp.exp(_MIXING_SHARPNESS * (_TURBOPAUSE[_O, 0] - climb)))
    shares = np.exp(_MIXING_SHARPNESS * (_TURBOPAUSE - _TURBOPAUSE[_O, 0]))
    mixed = shares * (_MIXED_MASS - _MASSES) / _MIXING_SHARPNESS * materialize(mixing)[None]
    gases = _MASSES * jnp.exp(diffusive + mixed + _corrections(height, log_numbers, flux_factor))

    hot_gravity = attraction / (radius + _HOT_HEIGHT) ** 2
    depletion = _HOT_SCALE_HEIGHT * (jnp.exp((_HOT_HEIGHT - height) / _HOT_SCALE_HEIGHT) - 1)
    hot_climb = (base_gravity * geopotential + hot_gravity * depletion) / _HOT_TEMPERATURE
    hot = _MASSES[_O, 0] * jnp.exp(log_numbers[-1] - _MASSES[_O, 0] * hot_climb)
    return _ATOMIC_MASS * sum(materialize(gases), hot)


def density_by_height(
    place: Place,
    temperatures: Float[Array, "3 lanes"],
    log_numbers: Float[Array, "8 lanes"],
    flux_factor: PerLane,
) -> PerLane:
    """In kg/m³. Below 120 km it passes smoothly into one mean profile."""
    height = jnp.maximum(place.height, 0.0)
    depth = _JOIN_WIDTH * jnp.log(1 + jnp.exp((_BASE_HEIGHT - height) / _JOIN_WIDTH))
    depth = materialize(depth)
    raised = place._replace(height=height + depth)
    upper = _thermosphere(raised, temperatures, log_numbers, flux_factor)
    fraction = depth / _BASE_HEIGHT
    lower = functools.reduce(lambda total, c: total * fraction + c, _LOWER_PROFILE)
    # The local departure from the mean at 120 km dies away below it.
    return jnp.exp(lower + (jnp.log(upper) - _LOWER_PROFILE[-1]) * (1 - fraction) ** 8)
