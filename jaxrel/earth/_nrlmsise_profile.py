"""NRLMSISE-00's density by height, from the conditions at 120 km. Lengths here are in km.

Each gas is in diffusive equilibrium in Bates's profile of temperature, with corrections for mixing
and chemistry (Hedin, 1987), and anomalous oxygen is added (Picone and others, 2002).

The model switches each correction off at some height, which leaves a step. Here they run on. Its
splines of temperature below 123 km would cost an integrator its order, and serve
only to place the turbopause.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import materialize
from ._nrlmsise_variations import Base, PerLane, Place

_BASE_HEIGHT = 120.0
_GAS_CONSTANT, _ATOMIC_MASS = 8.314, 1.66e-27
# He, O, N2, O2, Ar, H and N. Anomalous oxygen comes after them.
_MASSES = np.array([4.0, 16, 28, 32, 40, 1, 14])[:, None]
_THERMAL_DIFFUSION = np.array([-0.38, 0, 0, 0, 0.17, -0.38, 0])[:, None]
_O, _N2, _O2, _AR, _N = 1, 2, 3, 4, 6
_IS_GAS = np.eye(len(_MASSES))[:, :, None]

_MIXED_MASS, _MIXING_SHARPNESS = 28.95, 28.0
# The spline of 1 / T starts this far above 120 km. Its integral down to the turbopause is linear in
# its value and its slope there, with these weights.
_SPLINE_TOP, _TOP_WEIGHT, _TOP_SLOPE_WEIGHT = 3.43318, 7.16811, 17.0616
# N2 has a lower turbopause. This is the integral of g / RT between the two, in the mean spline.
_NITROGEN_DEPTH = 0.0319
# Each correction fades with height as 1 / (1 + the mean of two exponentials). The rows give its
# middle and the two scale heights.
_FADES = np.array(
    [
        (126.522, 34.4689, 12.884),  # O, dissociation
        (71.5541, 8.03224, 8.03224),  # O, chemistry
        (119.612, 12.2947, 12.2947),  # O2, mixing ratio
        (126.522, -34.4689, -12.884),  # O2, dissociation
        (121.018, 7.34129, 7.34129),  # Ar, mixing ratio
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


def _turbopause_integral(base: Base) -> PerLane:
    """Of 1 / T over geopotential height from 120 km to the turbopause, and so negative."""
    rise = base.exosphere_temperature - base.temperature
    remaining = jnp.exp(-_SPLINE_TOP * base.gradient / rise)
    inverse = 1 / (base.exosphere_temperature - rise * remaining)
    up = _SPLINE_TOP / 2 * (1 / base.temperature + inverse)
    down = inverse * (_TOP_WEIGHT + _TOP_SLOPE_WEIGHT * base.gradient * remaining * inverse)
    return up - down - base.lower_integral


def _ground_ratio(base: Base, turbopause: PerLane, gas: int, ratio: float) -> PerLane:
    """The logarithm of the factor that gives a gas this ratio to N2 where the air is mixed."""
    mass, nitrogen_mass = _MASSES[gas, 0], _MASSES[_N2, 0]
    fixed = np.log(ratio) + (nitrogen_mass - _MIXED_MASS) * _NITROGEN_DEPTH
    at_base = base.log_numbers[_N2] - base.log_numbers[gas]
    return at_base + (mass - nitrogen_mass) * turbopause + fixed


def _corrections(height: PerLane, base: Base, turbopause: PerLane) -> Float[Array, "7 lanes"]:
    """To the logarithms of the number densities.

    He and H are too scarce where theirs apply to change the total, and go without.
    """
    above = height[None] - _FADES[0]
    fades = materialize(2 / (2 + _exp(above * (1 / _FADES[1])) + _exp(above * (1 / _FADES[2]))))
    ground_ratio = functools.partial(_ground_ratio, base, turbopause)
    by_gas = {
        _O: -0.0760535 * base.dissociation * fades[0] - 35.8199 * fades[1],
        _O2: ground_ratio(_O2, 0.26827) * fades[2] - 0.74623 * base.dissociation * fades[3],
        _AR: ground_ratio(_AR, 0.0119615) * fades[4],
        _N: ground_ratio(_N, 3.07165) * fades[5] - 37.1064 * fades[6],
    }
    return functools.reduce(jnp.add, (_IS_GAS[gas] * each[None] for gas, each in by_gas.items()))


def _mixing(above_turbopause: PerLane) -> Float[Array, "7 lanes"]:
    """What is left of the mixing below the turbopause, in the logarithms of the densities."""
    depths = np.array([0.0, _NITROGEN_DEPTH])[:, None]
    left = jnp.log(1 + _exp(-_MIXING_SHARPNESS * (above_turbopause[None] + depths)))
    others, nitrogen = materialize(left)[:, None]
    by_gas = (1 - _IS_GAS[_N2]) * others + _IS_GAS[_N2] * nitrogen
    return (_MIXED_MASS - _MASSES) / _MIXING_SHARPNESS * by_gas


def _thermosphere(place: Place, base: Base) -> PerLane:
    """The density in kg/m³, from 120 km up."""
    height, exosphere = place.height, base.exosphere_temperature
    cos_twice_latitude = 1 - 2 * place.normal[2] ** 2
    surface_gravity = 9.80616 * (1 - 0.0026373 * cos_twice_latitude)
    radius = 2 * surface_gravity / (3.085462e-3 + 2.27e-6 * cos_twice_latitude)
    attraction = surface_gravity * radius**2 / _GAS_CONSTANT
    base_gravity = attraction / (radius + _BASE_HEIGHT) ** 2
    geopotential = (height - _BASE_HEIGHT) * (radius + _BASE_HEIGHT) / (radius + height)

    rise = exosphere - base.temperature
    temperature = exosphere - rise * jnp.exp(-base.gradient * geopotential / rise)
    warming = materialize(jnp.log(temperature / base.temperature))
    # Integrals of g / RT from 120 km: the scale heights climbed by a gas of unit mass.
    scale_heights = materialize(
        base_gravity / exosphere * (geopotential + warming * rise / base.gradient)
    )
    turbopause = materialize(base_gravity * _turbopause_integral(base))
    thinning = _MASSES * scale_heights[None] + (1 + _THERMAL_DIFFUSION) * warming[None]
    corrections = _mixing(scale_heights - turbopause) + _corrections(height, base, turbopause)
    gases = _MASSES * jnp.exp(base.log_numbers[:-1] - thinning + corrections)

    hot_gravity = attraction / (radius + _HOT_HEIGHT) ** 2
    depletion = _HOT_SCALE_HEIGHT * (jnp.exp((_HOT_HEIGHT - height) / _HOT_SCALE_HEIGHT) - 1)
    hot_scale_heights = (base_gravity * geopotential + hot_gravity * depletion) / _HOT_TEMPERATURE
    hot = _MASSES[_O, 0] * jnp.exp(base.log_numbers[-1] - _MASSES[_O, 0] * hot_scale_heights)
    return _ATOMIC_MASS * functools.reduce(jnp.add, materialize(gases), hot)


def density_by_height(place: Place, base: Base) -> PerLane:
    """In kg/m³. Below 120 km it passes smoothly into one mean profile."""
    height = jnp.maximum(place.height, 0.0)
    depth = _JOIN_WIDTH * jnp.log(1 + jnp.exp((_BASE_HEIGHT - height) / _JOIN_WIDTH))
    depth = materialize(depth)
    upper = _thermosphere(place._replace(height=height + depth), base)
    fraction = depth / _BASE_HEIGHT
    lower = functools.reduce(lambda total, c: total * fraction + c, _LOWER_PROFILE)
    # The local departure from the mean at 120 km dies away below it.
    return jnp.exp(lower + (jnp.log(upper) - _LOWER_PROFILE[-1]) * (1 - fraction) ** 8)
