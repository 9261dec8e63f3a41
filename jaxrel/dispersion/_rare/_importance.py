"""The chance that standard normal numbers make a flight fail, by importance sampling.

The sampling density is a mixture of Gaussians about failures that were found, each as narrow as
the zone is across the directions that move the closest point. Rounds of samples add to it and
reweigh it, as in Cappé, Douc, Guillin, Marin and Robert, Statistics and Computing 18 (2008). Fresh
samples from the last mixture give the estimate, which is therefore unbiased.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from .._sampling._samples import probability
from ._failure_search import (
    FURTHEST,
    MOST_SUBSET_FLIGHTS,
    NEGLIGIBLE,
    Flights,
    Slopes,
    design_points,
    slopes_at,
    subset_failures,
)

# The constants are design choices.
_PILOT, _ENOUGH_TO_COUNT, _STARTS, _START_SPREAD = 256, 10, 20, 3.0
_ROUND, _MOST_ROUNDS, _NEW_SEEDS, _FEWEST_SAMPLES = 1024, 8, 24, 2048
# Adapting stops once this many samples would give the standard error that is aimed at.
_SETTLED_SAMPLES, AIM = 6000, 0.05
# The closest point moves across the path, and so has two directions that matter. Each failure gives
# a Gaussian for each row: its width in those, in radii of the zone, and its deviation in the two
# that turn the path and move the time, along which the failures of a slow encounter bend away.
_SHAPES = [(0.8, 1.0), (4.0, 1.0), (0.8, 0.3), (0.8, 0.08)]
_DIRECTIONS = 4
# A failure this many deviations from its gradient's line also gets a Gaussian centred on itself.
_OFF_GRADIENT = 0.5
# These shares of the samples are drawn from the errors themselves, and evenly from all Gaussians.
_PLAIN_SHARE, _EVEN_SHARE = 0.02, 0.3
# An estimate is not trusted past this standard error, or if one sample is this share of it.
_WORST_ERROR, _HEAVIEST_SHARE = 0.25, 0.1
# Nor if subset simulation's own rough figure is this many times as large.
_DISAGREEMENT = 5.0
# Nor if the first, plain flights hold more failures than it allows, at this confidence.
_CONTRADICTION = 0.999
# A zone is small if one standard deviation moves the closest point by this many radii.
_SMALL_ZONE = 3.0
# A predicted failure that no sample confirms gives a bound, if that is below this chance.
_LOOSEST_BOUND = 1e-6
_MOST_PAIRED = 12
# These two only predict the number of flights, for the progress display.
_USUAL_SEARCH_STEPS, _USUAL_SAMPLES = 4, 2 * _ROUND + _FEWEST_SAMPLES


class Estimate(NamedTuple):
    estimate: float
    low: float
    high: float
    method: str
    likeliest: np.ndarray | None
    is_trusted: bool = True


class _Mixture(NamedTuple):
    means: np.ndarray  # (K, D)
    bases: np.ndarray  # (K, 4, D) orthonormal rows, or zeros
    widths: np.ndarray  # (K, 4) the deviation along each

    @classmethod
    def about(cls, failures: list[Slopes]) -> "_Mixture":
        return cls(*map(np.array, zip(*itertools.chain(*map(_gaussians, failures)), strict=True)))

    def log_ratios(self, normals: np.ndarray) -> np.ndarray:
        """(N, K) of each Gaussian's density to the standard normal's."""
        along = (normals @ self.bases.reshape(-1, normals.shape[1]).T).reshape(
            len(normals), *self.widths.shape
        )
        along -= np.einsum("kjd,kd->kj", self.bases, self.means)[None]
        narrowing = np.sum(along**2 * (self.widths**-2 - 1)[None], axis=2) / 2
        constants = np.sum(self.means**2, axis=1) / 2 + np.log(self.widths).sum(axis=1)
        return normals @ self.means.T - narrowing - constants[None]

    def draw(self, shares: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        normals = random.normal(size=(count, self.means.shape[1]))
        chosen = random.choice(len(shares), count, p=shares)
        along = np.einsum("njd,nd->nj", self.bases[chosen], normals) * (self.widths[chosen] - 1)
        moved = self.means[chosen] + normals + np.einsum("njd,nj->nd", self.bases[chosen], along)
        return np.where(random.uniform(size=(count, 1)) < _PLAIN_SHARE, normals, moved)

    def log_weights(self, shares: np.ndarray, normals: np.ndarray) -> np.ndarray:
        parts = [
            logsumexp(self.log_ratios(each), 1, shares[None])
            for each in np.array_split(normals, len(normals) // 2048 + 1)
        ]
        return -np.logaddexp(np.log(_PLAIN_SHARE), np.log1p(-_PLAIN_SHARE) + np.concatenate(parts))  # pyright: ignore

    def fitted_shares(self, normals: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        """The shares that fit these weighted failures best, by expectation and maximisation."""
        ratios, weights = self.log_ratios(normals), np.exp(log_weights - logsumexp(log_weights))
        ratios, shares = np.exp(ratios - ratios.max(axis=1, keepdims=True)), self.even_shares
        for _ in range(30):
            shares = shares * (weights / (ratios @ shares) @ ratios) + 1e-300
        return (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE * self.even_shares

    @property
    def even_shares(self) -> np.ndarray:
        return np.full(len(self.means), 1 / len(self.means))


class _Adapted(NamedTuple):
    mixture: _Mixture
    shares: np.ndarray
    needed: float  # about how many samples give the standard error that is aimed at
    failures: list[Slopes]


def _gaussians(at: Slopes) -> list[tuple[np.ndarray, ...]]:
    """Each has the failure's numbers in the directions that matter, and none in the others."""
    whole = at.normals, np.zeros((_DIRECTIONS, len(at.normals))), np.ones(_DIRECTIONS)
    if not at.rows.any():
        return [whole]
    _, sizes, basis = np.linalg.svd(at.rows, full_matrices=False)
    is_real = sizes > 1e-3 * min(sizes[0], 1.0)
    basis, sizes = basis[is_real], (sizes * (len(at.values) > 1))[is_real][: at.rank]
    timing = at.of_time - at.of_time @ basis.T @ basis
    if np.linalg.norm(timing) > 1e-6 * np.linalg.norm(at.of_time):
        basis = np.vstack([basis, timing / np.linalg.norm(timing)])
    bends, spare, found = len(basis) - len(sizes), _DIRECTIONS - len(basis), []
    for radii, deviation in _SHAPES[: 4 if bends else 1 + (len(at.values) > 1)]:
        kept = basis if deviation < 1 else basis[: len(sizes)]
        mean = at.normals @ kept.T @ kept + at.normals * at.held
        widths = [*1 / np.hypot(1, sizes / radii), *[deviation] * bends, *[1.0] * spare]
        found.append((mean, np.pad(basis, [(0, spare), (0, 0)]), np.array(widths)))
    # At a corner or a jump of the boundary, the gradient misses directions that matter.
    is_off_gradient = np.linalg.norm(at.normals - found[0][0]) > _OFF_GRADIENT
    return found + [whole] * bool(len(at.values) == 1 and is_off_gradient)


def _starts(flights: Flights, switches: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """No error; wide draws that come nearest, or at different times; and each switch or pair."""
    normals = _START_SPREAD * random.normal(size=(_PILOT, flights.size)) * np.isinf(switches)[None]
    margins, _, times = flights(normals)
    order = np.argsort(np.nan_to_num(margins, nan=np.inf))
    spread = np.argsort(random.normal(size=_PILOT) if times is None else np.nan_to_num(times))
    by_time = [
        min(group, key=lambda k: np.nan_to_num(margins[k], nan=np.inf))
        for group in np.array_split(spread, _STARTS // 2)
    ]
    starts = [np.zeros(flights.size), *normals[np.union1d(order[: _STARTS // 2], by_time)]]
    for group in _switch_groups(switches):
        starts.append(np.where(np.isin(np.arange(flights.size), group), switches - 0.3, 0.0))
    return np.array(starts)


def _most_switches(switches: np.ndarray) -> int:
    return 2 if np.isfinite(switches).sum() <= _MOST_PAIRED else 1


def _switch_groups(switches: np.ndarray) -> list[tuple[int, ...]]:
    each = np.flatnonzero(np.isfinite(switches)).tolist()
    return [
        group
        for count in range(_most_switches(switches))
        for group in itertools.combinations(each, count + 1)
    ]


def _unsearched_chance(switches: np.ndarray) -> float:
    """That more switches trip together than any search began with."""
    chances = np.ones(1)
    for chance in ndtr(switches[np.isfinite(switches)]):
        chances = np.convolve(chances, [1 - chance, chance])
    return float(chances[_most_switches(switches) + 1 :].sum())


def _by_counting(flights: Flights, count: int, random: np.random.Generator) -> Estimate:
    flights.expect(count)
    normals = random.normal(size=(count, flights.size))
    margins = flights(normals, random).margins
    found = probability(np.sum(margins < 0), count, unknown=np.isnan(margins).sum())
    return Estimate(*found[:3], "counting", _likeliest(flights, [], normals[margins < 0]))


def _adapt(
    flights: Flights,
    failures: list[Slopes],
    switches: np.ndarray,
    most: int,
    random: np.random.Generator,
) -> _Adapted | None:
    """`None` if no sample fails."""
    if not failures:
        return None
    mixture, seen, needed = _Mixture.about(failures), [], np.inf
    shares = mixture.even_shares
    for count in range(_MOST_ROUNDS):
        flights.expect(_USUAL_SAMPLES)
        normals = mixture.draw(shares, _ROUND, random)
        normals = normals[flights(normals, random).margins < 0]
        if not len(normals):
            continue
        logs = mixture.log_weights(shares, normals)
        weights = np.exp(logs - logs.max())
        needed = (_ROUND * np.sum(weights**2) / weights.sum() ** 2 - 1) / AIM**2
        seen.append((normals, logs))
        is_settled = needed < _SETTLED_SAMPLES and count > 0
        if is_settled or flights.count > most / 2:
            break
        if needed > _SETTLED_SAMPLES:
            chosen = np.unique(random.choice(len(normals), _NEW_SEEDS, p=weights / weights.sum()))
            failures = failures + slopes_at(flights, normals[chosen], switches)
            mixture = _Mixture.about(failures)
        shares = mixture.fitted_shares(*map(np.concatenate, zip(*seen, strict=True)))
    return _Adapted(mixture, shares, needed, failures) if seen else None


def _without_a_failure(predicted: list[Slopes], is_ruled_out: bool) -> Estimate:
    """Zero, with subset simulation's bound, raised to cover each failure that was predicted."""
    # A hint aims at the zone's centre, so the edge may be up to one standard deviation nearer.
    bound = max([NEGLIGIBLE, *(float(ndtr(1 - np.linalg.norm(at.normals))) for at in predicted)])
    return Estimate(0.0, 0.0, bound, "subset", None, is_ruled_out and bound < _LOOSEST_BOUND)


def _by_importance(
    flights: Flights, adapted: _Adapted, most: int, random: np.random.Generator, method: str
) -> Estimate:
    mixture, shares, needed, failures = adapted
    count = int(max(min(needed, most - flights.count - _PILOT), _FEWEST_SAMPLES))
    flights.expect(count)
    normals = mixture.draw(shares, count, random)
    margins = flights(normals, random).margins
    if not (has_failed := margins < 0).any():
        return Estimate(np.nan, np.nan, np.nan, method, None, False)
    logs = mixture.log_weights(shares, normals[has_failed])
    weights = np.exp(logs - logs.max())
    estimate = float(np.exp(logs.max()) * weights.sum() / count)
    error = np.sqrt(max(np.sum(weights**2) / weights.sum() ** 2 - 1 / count, 0.0))
    # A flight that could not be flown may have failed too.
    lost = normals[np.isnan(margins)]
    unknown = np.exp(mixture.log_weights(shares, lost)).sum() / count if len(lost) else 0.0
    low, high = (estimate * np.exp(np.array([-1.96, 1.96]) * error)).tolist()
    is_trusted = bool(error < _WORST_ERROR and 1 / weights.sum() < _HEAVIEST_SHARE)
    likeliest = _likeliest(flights, failures, normals[has_failed])
    return Estimate(estimate, low, high + float(unknown), method, likeliest, is_trusted)


def _search_and_sample(
    flights: Flights,
    starts: np.ndarray,
    hints: Sequence[Slopes],
    switches: np.ndarray,
    most: int,
    random: np.random.Generator,
) -> Estimate:
    failures, is_clean = design_points(flights, starts, switches)
    # Past a small zone the failures lie on a thin, winding tube, which the gradient may not find.
    is_winding = not hints and any(
        at.rank == 2 and np.linalg.norm(at.rows) > _SMALL_ZONE for at in failures
    )
    failures = [*failures, *hints]
    is_search_enough = is_clean and not is_winding and flights.is_smooth
    if is_search_enough and (adapted := _adapt(flights, failures, switches, most, random)):
        return _by_importance(flights, adapted, most, random, "gradient")

    flights.expect(MOST_SUBSET_FLIGHTS)
    normals, chance, unknown = subset_failures(flights, random)
    method = "gradient and subset" if failures else "subset"
    failures += slopes_at(flights, random.permutation(normals)[:_NEW_SEEDS], switches)
    # Sampling about the same failures a second time would find nothing new.
    is_new = len(normals) or not is_search_enough
    if is_new and (adapted := _adapt(flights, failures, switches, most, random)):
        found = _by_importance(
            flights, adapted, most, random, method if len(normals) else "gradient"
        )
        agrees = not len(normals) or chance < _DISAGREEMENT * found.high
        return found._replace(is_trusted=found.is_trusted and agrees)
    found = _without_a_failure(failures, not len(normals) and chance < NEGLIGIBLE)
    return found._replace(high=found.high + unknown)


def estimate_chance(
    flights: Flights,
    seed: int,
    most: int,
    switches: np.ndarray | None = None,
    hints: Sequence[Slopes] = (),
) -> Estimate:
    """With about `most` flights at most. `switches` is as in `slopes_at`. `hints` are failures."""
    random = np.random.default_rng(seed)
    switches = np.full(flights.size, -np.inf) if switches is None else switches
    flights.expect(_USUAL_SEARCH_STEPS * _STARTS * flights.size + _USUAL_SAMPLES)
    pilot = random.normal(size=(_PILOT, flights.size))
    failed = pilot[flights(pilot, random).margins < 0]
    if len(failed) >= _ENOUGH_TO_COUNT:
        count = min(int(_PILOT / len(failed) / AIM**2), most - _PILOT)
        return _by_counting(flights, max(count, _FEWEST_SAMPLES), random)

    passes = [at.normals for at in hints[:: max(len(hints) // _STARTS, 1)]]
    starts = np.vstack([_starts(flights, switches, random), *passes, failed])
    # A wide zone is entered at its edge, far from where a hint meets its centre.
    hints = [
        at for at in hints if np.linalg.norm(at.rows) > 1 > np.linalg.norm(at.normals) - FURTHEST
    ]
    found = _search_and_sample(flights, starts, hints, switches, most, random)
    high = min(found.high + _unsearched_chance(switches), 1.0)
    agrees = probability(len(failed), _PILOT, confidence=_CONTRADICTION).low <= high
    return found._replace(high=high, is_trusted=found.is_trusted and agrees)


def _likeliest(flights: Flights, failures: list[Slopes], sampled: np.ndarray) -> np.ndarray | None:
    """A design point lies on the boundary, so each is tried a little beyond it.

    So is the likeliest of the `sampled`, which may have needed numbers that are not searched.
    """
    nearest = sampled[np.argsort(np.sum(sampled**2, axis=1))[:1]]
    points = [*(at.normals for at in failures[:_NEW_SEEDS]), *nearest, np.zeros(flights.size)]
    normals = np.array([point * factor for point in points for factor in (1.0, 1.002, 1.02, 1.2)])
    normals = normals[flights(normals).margins < 0]
    return normals[np.argmin(np.sum(normals**2, axis=1))] if len(normals) else None
