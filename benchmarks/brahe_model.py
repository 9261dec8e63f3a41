"""Flights by brahe under EGM2008, solid tides, the Sun and the Moon, in jaxrel's frame."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

import astropy_iers_data
import brahe
import numpy as np

from jaxrel import formats


class BraheModel:
    """Its Sun and Moon are from its own short series, since JPL's ephemeris is a download."""

    def __init__(self, epoch: datetime, degree: int) -> None:
        table = brahe.FileEOPProvider.from_standard_file(
            astropy_iers_data.IERS_A_FILE, True, "Hold"
        )
        brahe.set_global_eop_provider(table)
        self.start = brahe.Epoch.from_datetime(
            *epoch.timetuple()[:5], epoch.second, 0.0, brahe.TimeSystem.UTC
        )
        self.to_gcrf = formats.change_frame(np.eye(6), epoch, "TEME", "GCRF").T
        solid = brahe.SolidTideConfig(frequency_dependent=True, pole_tide=True)
        self.forces = brahe.ForceModelConfig(
            gravity=brahe.GravityConfiguration(degree=degree, order=degree),
            third_body=[
                brahe.ThirdBodyConfiguration(body, brahe.EphemerisSource.LowPrecision)
                for body in (brahe.ThirdBody.SUN, brahe.ThirdBody.MOON)
            ],
            tides=brahe.TidesConfiguration(brahe.PermanentTideConfig.AUTO, solid),
        )

    def fly(
        self,
        state: Any,
        duration: float,
        impulses: Iterable[tuple[float, Any]] = (),
        method: str = "RKF78",
        step: float = 10.0,
        tolerance: float = 1e-13,
    ) -> np.ndarray:
        """The final state. `impulses` are times and RTN delta-vs, and `step` is the longest."""
        config = brahe.NumericalPropagationConfig.with_method(
            getattr(brahe.IntegrationMethod, method)
        )
        config = config.with_rel_tol(tolerance).with_abs_tol(1e3 * tolerance).with_max_step(step)
        state, now = self.to_gcrf @ np.asarray(state), 0.0
        for time, delta_v in [*sorted(impulses, key=lambda burn: burn[0]), (duration, np.zeros(3))]:
            if time > now:
                leg = brahe.NumericalOrbitPropagator(self.start + now, state, config, self.forces)
                leg.propagate_to(self.start + time)
                state, now = leg.current_state(), time
            state[3:] += brahe.rotation_rtn_to_eci(state) @ delta_v
        return self.to_gcrf.T @ state
