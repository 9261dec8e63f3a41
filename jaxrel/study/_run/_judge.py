"""Judge the limits of `[safety]`: which are broken, and which are not shown to hold."""

import math
from collections.abc import Iterator

from ... import dispersion
from ...dispersion._internal import fewest_samples
from .._results._summary import Risk, SafetyEntry, SampledDistance
from .._scenario._schema import Safety
from ._limits import LIMITS

_FAILURES = {"missed": "if it misses burn", "abandoned": "if it stops before burn"}


def _plan_breaches(limits: Safety, entry: SafetyEntry) -> Iterator[str]:
    if entry.closest.enters_zone:
        yield "The nominal flight enters the keep-out zone."
    if (cone := entry.cone) and cone.margin_m < 0:
        yield (
            f"The nominal flight leaves the cone, by {-cone.margin_m:.3g} m at {cone.time_s:.0f} s."
        )
    if limits.min_radial_normal_m and entry.radial_normal:
        stages = entry.radial_normal[0 if limits.passive else -1 :]
        least = min(stages, key=lambda stage: stage.separation_m)
        if least.separation_m < limits.min_radial_normal_m:
            yield (
                f"From {least.time_s:.0f} s the radial-normal separation falls to "
                f"{least.separation_m:.4g} m, under safety.min_radial_normal_m."
            )


def _in_drifts(limits: Safety, entry: SafetyEntry) -> tuple[list[str], list[str]]:
    """What the plan's free drifts break, and which of them could not be flown."""
    broken, lost = [], []
    for failure, how in _FAILURES.items():
        entering, crossing, unknown = [], [], []
        for burn, drifts in enumerate(entry.free_drift, 1):
            if (drift := getattr(drifts, failure)) is None:
                unknown.append(burn)
                continue
            entering += [burn] * drift.enters_zone
            if drift.radial_normal_m is not None:
                crossing += [burn] * (drift.radial_normal_m < (limits.min_radial_normal_m or 0.0))
        for found, burns, what in (
            (broken, entering, "The deputy enters the keep-out zone"),
            (broken, crossing, "The radial-normal separation falls under its limit"),
            (lost, unknown, "The free drift cannot be flown for safety.drift_hours"),
        ):
            found += [f"{what} {how} {' or '.join(map(str, burns))}."] * bool(burns)
    return broken, lost


def _samples_needed(estimate: float, allowed: float) -> int:
    """About how many samples would show that the limit holds, if the estimate stayed the same."""
    samples = fewest_samples(allowed)
    while (
        samples < 10**10
        and dispersion.probability(round(estimate * samples), samples).high > allowed
    ):
        samples = math.ceil(1.2 * samples)
    return samples


def _breach(counted: str, sampled: SampledDistance, risk: Risk, allowed: float) -> str | None:
    """Why the samples break the limit, if they do."""
    limit = "safety.max_probability allows" if allowed else "allowed with no safety.max_probability"
    if risk.estimate > allowed:
        return f"{counted}: more than {limit}."
    if (rare := sampled.rare) and rare.estimate > allowed:
        return (
            f"{counted}, but by importance sampling the probability is {rare.estimate:.2g}: more "
            f"than {limit}."
        )
    return None


def _doubt(
    counted: str, key: str, sampled: SampledDistance, risk: Risk, allowed: float
) -> str | None:
    """Why samples that do not break the limit still fail to show that it holds, if they do."""
    if risk.unknown and risk.high > allowed:
        return f"{counted}, but {risk.unknown:,} more failed in flight, and may have too."
    if not allowed or risk.high <= allowed:
        return None
    remedy = f"Raise {key} to {_samples_needed(risk.estimate, allowed):,} or more."
    if (rare := sampled.rare) and rare.high < risk.low:
        return f"{counted}, which contradicts the estimate of {rare.high:.2g} at most. {remedy}"
    if rare and rare.high <= allowed:
        return None
    return (
        f"{counted}, but the probability may be up to {(rare or risk).high:.2g}, which is over "
        f"safety.max_probability. {remedy}"
    )


def judge(limits: Safety, entry: SafetyEntry, under_full_model: SafetyEntry | None) -> None:
    """Fill in the entry's `broken`, `doubts` and `cautions`."""
    broken, doubts, cautions = [], [], []
    # Free drifts are always reported, but are limits only for a plan that must be passively safe.
    adrift, unflown = (broken, doubts) if limits.passive else (cautions, cautions)
    for flight, where in ((entry, ""), (under_full_model, "Under the full Earth model: ")):
        if flight is None:
            continue
        in_drifts, lost = _in_drifts(limits, flight)
        for found, texts in (
            (broken, list(_plan_breaches(limits, flight))),
            (adrift, in_drifts),
            (unflown, lost if limits.keep_out_m or limits.passive else []),
        ):
            found += [where + text for text in texts if text not in found]
    allowed = limits.max_probability or 0.0
    for name, limit in LIMITS.items():
        sampled: SampledDistance | None = getattr(entry.samples, name, None)
        if not (sampled and (risk := sampled.risk)):
            continue
        counted = f"{risk.events:,} of {risk.samples:,} samples {limit.event}"
        has_own_count = limit.in_drifts and limits.drift_samples
        key = "safety.drift_samples" if has_own_count else "dispersion.samples"
        breach = _breach(counted, sampled, risk, allowed)
        if limit.in_drifts and not limits.passive:
            cautions += [f"{counted}."] * bool(breach and not broken)
        elif breach:
            broken.append(breach)
        elif doubt := _doubt(counted, key, sampled, risk, allowed):
            doubts.append(doubt)
    if cautions:
        cautions[-1] += " Free drifts are a limit only with safety.passive = true."
    entry.broken, entry.doubts, entry.cautions = broken, doubts, cautions
