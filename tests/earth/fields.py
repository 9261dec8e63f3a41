"""Gravity fields, and oracles for them, that several test files share."""

from datetime import UTC, datetime

import astropy_iers_data
import brahe
import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrel import earth, truth

EPOCH = datetime(2021, 7, 17, 5, 30, tzinfo=UTC)


def kaula_field(degree, body, seed=0):
    """Random, with the Earth's sizes by degree, and a mu, radius and J2 that are not the body's."""
    sizes = 1e-5 / np.arange(degree + 1.0).clip(min=1)[:, None] ** 2
    cosines, sines = np.tril(np.random.default_rng(seed).normal(size=(2, *sizes.shape[:1] * 2)))
    cosines, sines = cosines * sizes, sines * sizes
    cosines[1] = sines[1] = sines[:, 0] = 0
    cosines[0, 0], cosines[2, 0] = 1, -1.01 * body.j2 / 5**0.5
    scales = 1.0001 * body.mu, 0.999 * body.radius
    return earth.GravityField(*scales, cosines, sines, tide_system="tide_free")


def icgem_text(field):
    header = f"""A field for tests
product_type gravity_field
modelname TEST
earth_gravity_constant {field.mu:.17e}
radius {field.radius:.17e}
max_degree {field.degree}
errors formal
norm fully_normalized
tide_system {field.tide_system}
end_of_head ====
"""
    rows = zip(*np.tril_indices(field.degree + 1), strict=True)
    return header + "".join(
        f"gfc {n} {m} {field.cosines[n, m]:.17e} {field.sines[n, m]:.17e} 1.0e-12 1.0e-12\n"
        for n, m in rows
    )


@eqx.filter_jit
def added_pull(forces, times, positions):
    """(N, 3): what the model adds to the point mass and J2 of its body."""
    lanes = jnp.asarray(positions).T
    craft = truth.Craft(True, None, None)
    return forces._terms[0].acceleration(jnp.asarray(times), lanes, lanes, craft, forces.body).T


def point_mass_and_j2(body, positions):
    r = np.linalg.norm(positions, axis=1, keepdims=True)
    zonal = 1.5 * body.j2 * (body.radius / r) ** 2 * ([1, 1, 3] - 5 * (positions[:, 2:] / r) ** 2)
    return -body.mu / r**3 * positions * (1 + zonal)


def points(count, radius):
    """Over both poles and the equator, then anywhere."""
    directions = np.random.default_rng(count).normal(size=(count, 3))
    directions[:4] = [[0, 0, 1], [0, 0, -1], [1e-9, 0, 1], [1, 0, 0]]
    return radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def brahe_epoch(epoch):
    """It also gives brahe Bulletin A, where jaxrel has the final series."""
    provider = brahe.FileEOPProvider.from_standard_file(astropy_iers_data.IERS_A_FILE, True, "Hold")
    brahe.set_global_eop_provider(provider)
    return brahe.Epoch.from_datetime(*epoch.timetuple()[:5], epoch.second, 0, brahe.TimeSystem.UTC)


def brahe_flight(when, state, seconds, **forces):
    """From a GCRF state to another."""
    config = brahe.NumericalPropagationConfig.with_method(brahe.IntegrationMethod.RKF78)
    config = config.with_abs_tol(1e-9).with_rel_tol(1e-14).with_max_step(20.0)
    flight = brahe.NumericalOrbitPropagator(when, state, config, brahe.ForceModelConfig(**forces))
    flight.propagate_to(when + seconds)
    return flight.current_state()
