"""The samples of a dispersion, and their statistics."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import betaincinv

from ..._core import (
    ROE_NAMES,
    AbstractOutcome,
    Matrix6,
    Numbers,
    Scalar,
    StatusItem,
    Table,
    Vector6,
    as_count,
    as_numbers,
    require,
    require_choice,
    safe_norm,
)
from ...safety import Approach, FreeDrift
from ._navigation import Navigation

# Both are conventions: the default confidence of an interval, and the quantile of a delta-v budget.
CONFIDENCE = 0.95
BUDGET_LEVEL = 0.99


class Probability(NamedTuple):
    """A chance, as estimated from samples, with its confidence interval.

    Attributes:
        estimate: `events` over `samples`.
        low: The interval's lower end.
        high: Its upper end, which is the figure to quote for a risk.
        events: How many samples showed the event.
        samples: How many there were.
        unknown: How many of those failed, so that their outcome is not known.
    """

    estimate: float
    low: float
    high: float
    events: int
    samples: int
    unknown: int


def probability(
    events: Any, samples: Any, *, unknown: Any = 0, confidence: float = CONFIDENCE
) -> Probability:
    """The chance of an event, with Clopper and Pearson's two-sided interval.

    The interval is exact, so it holds with few events or none. With none in N samples, its upper
    end at 95 % is 3.7 / N. It takes plain counts, and is not a JAX function. The source is
    Clopper and Pearson, "The use of confidence or fiducial limits illustrated in the case of the
    binomial", Biometrika 26 (1934).

    Args:
        events: How many of the samples showed the event.
        samples: How many there were.
        unknown: How many of the others failed. They count as events only for the upper end.
        confidence: The confidence level of the interval.

    Examples:
        >>> f"{dispersion.probability(0, 1_000_000).high:.2g}"
        '3.7e-06'
    """
    counts = {"events": events, "samples": samples, "unknown": unknown}
    events, samples, unknown = (as_count(np.asarray(n)[()], name, 0) for name, n in counts.items())
    if not 0 < samples >= events + unknown:
        raise ValueError("`samples` must be positive, and at least `events` plus `unknown`.")
    if not 0 < confidence < 1:
        raise ValueError("`confidence` must be between 0 and 1, such as 0.95.")
    tail, most = (1 - confidence) / 2, events + unknown
    low = betaincinv(events, samples - events + 1, tail) if events else 0.0
    high = betaincinv(most + 1, samples - most, 1 - tail) if most < samples else 1.0
    return Probability(events / samples, float(low), float(high), events, samples, unknown)


def fewest_samples(chance: float) -> int:
    """How many samples with no event bound a probability by `chance`, at 95 % confidence.

    The upper end p solves (1 - p)^N = 0.025, so p is just under -ln(0.025) / N = 3.69 / N.
    """
    return math.ceil(3.7 / chance)


def quantile_ranks(levels: Any, count: Any, xp: Any) -> Any:
    """The index of each quantile among `count` sorted values.

    This inverts the empirical distribution: definition 1 of Hyndman and Fan, "Sample quantiles in
    statistical packages", The American Statistician 50 (1996).
    """
    # The factor keeps rounding from making 99 % of 100 a little over 99.
    return xp.clip(xp.ceil(levels * count * (1 - 1e-14)) - 1, 0, None).astype(int)


def _chance_of(happened: Array, ok: Array, confidence: float) -> Probability:
    unknown = jnp.sum(~ok & ~happened)
    return probability(happened.sum(), len(ok), unknown=unknown, confidence=confidence)


class Samples(AbstractOutcome):
    """A row for each sample, NaN for one that failed. The statistics leave those out.

    Attributes:
        miss: (N, 6) flown minus target, in the problem's mean coordinates, m. It is that of the
            orbit after the last burn, even if that fires after the end.
        final_states: (N, 6) the deputy's inertial state at the `final_time`, m and m/s. `None`
            from a surrogate.
        total_delta_v: (N,) as flown, m/s.
        clipped: (N,) how often a timing error was cut short, since a loop cannot act before it has
            decided: a start of feedback outside the flight, or a burn of `StationKeeping` outside
            its cycle.
        status: A `Status` for each sample. See also `.ok` and `.message`.
        approach: With a `keep_out`, a `cone` or `regions`, each sample's `safety.Approach`.
        free_drift: If asked for, a `safety.FreeDrift` whose arrays are (N, K).
        box_margin: (N, 6) in `StationKeeping`, how far each mean coordinate stayed inside the box,
            m. If it is negative, the sample left the box by that much.
        delta_v_per_year: (N,) in `StationKeeping`, the delta-v at this rate for 365.25 days, m/s.
        navigation: With a filter, a `Navigation`: its real errors beside those that it claims.
        forbidden: (N,) how many of the sample's burns fire in a forbidden window. `None` under
            feedback alone.
        final_rtn: (N, 6) the deputy in the chief's frame at the `final_time`, m and m/s.
        final_time: (N,) the problem's end, or when `until` stopped the sample, s. The miss is
            measured at the earlier of the two.
        rtn: (N, T, 6) the same state at any `times` that were asked for. NaN after a stop.
        memory: Under your own controller, its memory at the `final_time`, or with `times` at each
            of those. Each leaf gains the axes (N,) or (N, T) in front.
    """

    miss: Float[Array, "samples 6"]
    final_states: Float[Array, "samples 6"] | None
    total_delta_v: Float[Array, " samples"]
    clipped: Int[Array, " samples"]
    status: StatusItem
    approach: Approach | None = None
    free_drift: FreeDrift | None = None
    box_margin: Float[Array, "samples 6"] | None = None
    delta_v_per_year: Float[Array, " samples"] | None = None
    navigation: Navigation | None = None
    forbidden: Int[Array, " samples"] | None = None
    final_rtn: Float[Array, "samples 6"] | None = None
    final_time: Float[Array, " samples"] | None = None
    rtn: Float[Array, "samples times 6"] | None = None
    memory: Any = None

    def _blocks(self) -> list[Table | str]:
        if self.miss.ndim != 2:
            return super()._blocks()
        rows = {"mean": self.miss_mean, "1 sigma": self.miss_std}
        table = Table(
            ["miss, m", *ROE_NAMES],
            [[name, *(f"{x:z.4g}" for x in row.tolist())] for name, row in rows.items()],
        )
        blocks = [f"{len(self.miss):,} samples.", *self.message.splitlines(), table]
        blocks.append(f"Delta-v {self.delta_v_budget:.4g} m/s at the 99th percentile.")
        blocks += self.navigation._blocks() if self.navigation else []
        risks = {}
        if self.delta_v_per_year is not None:
            median, high = self.quantile(self.delta_v_per_year, [0.5, BUDGET_LEVEL]).tolist()
            blocks.append(f"That is {high:.4g} m/s a year, and the median is {median:.4g}.")
            risks["leave the box"] = self.box_risk()
        if self.approach is not None and self.approach.clearance is not None:
            risks["enter the zone"] = self.risk()
        if self.approach is not None and self.approach.cone_margin is not None:
            risks["leave the cone"] = self.cone_risk()
        risks |= {f'break "{name}"': self.risk(name) for name in self.margins}
        return blocks + [
            f"{risk.events:,} {event}: a probability of {risk.low:.2g} to {risk.high:.2g}."
            for event, risk in risks.items()
        ]

    @property
    def margins(self) -> dict[str, Any]:
        """By name, (N,) each sample's least margin in each of the `regions`."""
        return {} if self.approach is None else self.approach.margins

    @property
    def failed(self) -> Int[Array, ""]:
        """How many samples failed."""
        return jnp.sum(~self.ok)

    @property
    def miss_mean(self) -> Vector6:
        """(6,) the mean miss, in the problem's mean coordinates, m."""
        return jnp.sum(jnp.where(self.ok[:, None], self.miss, 0.0), axis=0) / jnp.sum(self.ok)

    @property
    def _deviations(self) -> Float[Array, "6 samples"]:
        deviations = jnp.where(self.ok[:, None], self.miss - self.miss_mean[None], 0.0)
        return deviations.T / jnp.sqrt(jnp.sum(self.ok) - 1)

    @property
    def miss_std(self) -> Vector6:
        """(6,) the sample standard deviation of the miss, m."""
        return safe_norm(self._deviations)

    @property
    def miss_covariance(self) -> Matrix6:
        """(6, 6) the sample covariance of the miss, m²."""
        return self._deviations @ self._deviations.T

    def quantile(self, values: Float[Array, "samples ..."], levels: Numbers) -> Float[Array, "..."]:
        """Quantiles of `values` over the samples that succeeded, without interpolation.

        Args:
            values: (N, ...) a row for each sample, such as `.miss`.
            levels: Probabilities from 0 to 1, of any shape.

        Returns:
            In the unit of `values`, with the axes of `levels` first.
        """
        levels = as_numbers(levels, "levels")
        require(lambda q: (q >= 0) & (q <= 1), "`levels` must be from 0 to 1.", levels)
        ok = self.ok.reshape((-1,) + (1,) * (values.ndim - 1))
        ascending = jnp.sort(jnp.where(ok, values, jnp.nan), axis=0)
        return ascending[quantile_ranks(levels, jnp.sum(self.ok), jnp)]

    @property
    def delta_v_budget(self) -> Scalar:
        """The 99th percentile of the total delta-v, m/s."""
        return self.quantile(self.total_delta_v, BUDGET_LEVEL)

    def _approach(self) -> Approach:
        if self.approach is None or self.approach.clearance is None:
            raise ValueError(
                "These samples have no closest approach to a zone. Give `monte_carlo` a `keep_out`."
            )
        return self.approach

    def _cone_margin(self) -> Float[Array, " samples"]:
        if self.approach is None or self.approach.cone_margin is None:
            raise ValueError("These samples have no cone to leave. Give `monte_carlo` a `cone`.")
        return self.approach.cone_margin

    def _least_box_margin(self) -> Float[Array, " samples"]:
        if self.box_margin is None:
            raise ValueError("These samples have no box to leave. Fly `StationKeeping`.")
        return self.box_margin.min(axis=1)

    def risk(
        self, region: str | None = None, *, free_drift: bool = False, confidence: float = CONFIDENCE
    ) -> Probability:
        """The `probability` of entering the keep-out zone, or of a negative margin in a region.

        Failed samples widen its interval, as do those whose margin is NaN.

        Args:
            region: The name of one of the `regions`. By default it is the zone.
            free_drift: A sample counts if it does so as planned or in any of its free drifts.
            confidence: The confidence level of the interval.
        """
        if region is not None and region not in self.margins:
            raise ValueError(
                f"These samples have no region {region!r}. Give `monte_carlo` one in `regions`, or "
                f"choose from {list(self.margins)}."
            )
        flights: list[Any] = [self._approach() if region is None else self.approach]
        if free_drift:
            if (drift := self.free_drift) is None:
                raise ValueError(
                    "These samples have no free drifts. Pass `monte_carlo` free_drift=True."
                )
            flights += [drift.missed, drift.abandoned]
        margins = jnp.column_stack(
            [each.clearance - 1 if region is None else each.margins[region] for each in flights]
        )
        return _chance_of((margins < 0).any(1), self.ok & ~jnp.isnan(margins).any(1), confidence)

    def cone_risk(self, *, confidence: float = CONFIDENCE) -> Probability:
        """The `probability` of leaving the cone. Failed samples widen its interval.

        Args:
            confidence: The confidence level of the interval.
        """
        return _chance_of(self._cone_margin() < 0, self.ok, confidence)

    def box_risk(self, *, confidence: float = CONFIDENCE) -> Probability:
        """The `probability` of leaving the box at some time. Failed samples widen its interval.

        Args:
            confidence: The confidence level of the interval.
        """
        return _chance_of(self._least_box_margin() < 0, self.ok, confidence)

    def worst(
        self,
        count: int = 10,
        by: Literal["miss", "delta_v", "clearance", "cone_margin", "box_margin"] | str = "miss",
    ) -> Int[Array, " count"]:
        """The rows of the worst samples, worst first. Failed samples come last.

        Args:
            count: How many.
            by: The longest "miss", the most "delta_v", or the least "clearance", "cone_margin"
                or "box_margin", or margin in the region of this name.

        Returns:
            Row numbers. Add the call's `first` to get the indices that `replay` takes.
        """
        require_choice(
            by, "by", "miss", "delta_v", "clearance", "cone_margin", "box_margin", *self.margins
        )
        if by in self.margins:
            badness = -self.margins[by]
        elif by == "clearance":
            badness = -jnp.asarray(self._approach().clearance)
        elif by == "cone_margin":
            badness = -self._cone_margin()
        elif by == "box_margin":
            badness = -self._least_box_margin()
        else:
            badness = safe_norm(self.miss) if by == "miss" else self.total_delta_v
        return jnp.argsort(jnp.where(self.ok, -badness, jnp.inf))[: as_count(count, "count")]
