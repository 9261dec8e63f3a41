"""Fit twelve hours of a flown formation at degree 70, and predict the next twelve.

Give it a file as for `flown_orbits`. Exits 1 if the rms is over 3 cm, or the prediction over 0.4 m.
"""

import sys
from pathlib import Path

import jax
import numpy as np

from jaxrel import earth, formats, navigation, relative, truth

from .flown_orbits import MISSIONS, epoch_of

MINUTES = 720


def errors_of_fit(path: Path) -> tuple[float, float, float]:
    """In relative position: the rms over the fit, and the worst after it, m.

    Then the largest error of the fitted `rtn`, in the fit's own standard deviations.
    """
    rows, epoch = np.loadtxt(path, delimiter=","), epoch_of(path)
    _, ballistic, reflecting, f107, ap, _ = MISSIONS[epoch.year]
    forces = earth.forces(
        epoch, ballistic=[ballistic] * 2, reflecting=[reflecting] * 2, f107=f107, ap=ap
    )
    states = formats.change_frame(rows[:, 1:].reshape(-1, 2, 6), epoch, "GCRF")
    (chiefs, deputies), times, fitted = np.swapaxes(states, 0, 1), rows[:, 0], slice(MINUTES + 1)
    found = navigation.fit_ephemerides(chiefs[fitted], deputies[fitted], times[fitted], forces)
    flight = truth.propagate(found.chief_state, found.deputy_state, times, found.forces)
    errors = np.linalg.norm((flight.deputies - flight.chief - (deputies - chiefs))[:, :3], axis=1)
    off = found.parameters[:6] - relative.state_to_rtn(chiefs[0], deputies[0])
    deviations = np.abs(off) / np.sqrt(np.diag(found.covariance)[:6])
    rms = np.sqrt(np.mean(errors[fitted] ** 2))
    return float(rms), float(errors[MINUTES + 1 :].max()), float(deviations.max())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rms, worst, deviations = errors_of_fit(Path(sys.argv[1]))
    print(f"rms over 12 h: {rms:.3g} m. Worst in the next 12 h: {worst:.3g} m.")
    print(f"The fitted state is within {deviations:.2g} of its standard deviations.")
    sys.exit(int(rms > 0.03 or worst > 0.4))
