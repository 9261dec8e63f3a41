"""Element maps beside the faster of astrojax and brahe, each pair with a chief of its own.

jaxrel's time includes its checks of the input. The error is the largest difference from the peer.
"""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

from jaxrel import orbits, relative

from .timing import Row, least_cpu_seconds

COUNT = 2**18
# The peers' own, and without J2, since their relative elements are osculating.
BODY = orbits.Body(mu=3.986004415e14, j2=0)


def _peers() -> dict[str, list[Callable]]:
    found = {}
    if importlib.util.find_spec("astrojax"):
        import astrojax

        astrojax.set_dtype(np.float64)
        maps = astrojax.state_koe_to_eci, astrojax.state_eci_to_rtn, astrojax.state_eci_to_roe
        found["astrojax"] = [jax.jit(jax.vmap(each)) for each in maps]
    if importlib.util.find_spec("brahe"):
        import brahe

        radians = brahe.AngleFormat.RADIANS
        found["brahe"] = [
            lambda elements: brahe.state_koe_to_eci(np.asarray(elements), radians),
            lambda *states: brahe.state_eci_to_rtn(*map(np.asarray, states)),
            lambda *states: brahe.state_eci_to_roe(*map(np.asarray, states), radians),
        ]
    return found


def rows() -> Iterator[Row]:
    peers, rng = _peers(), np.random.default_rng(0)
    for name in sorted({"astrojax", "brahe"} - set(peers)):
        yield Row("Element maps", "", f"skipped: {name} is not installed")
    if not peers:
        return
    low, high = [7.5e6, 0.001, 0.1, 0.1, 0.1, 0.1], [9e6, 0.1, 3.0, 6.2, 6.2, 6.2]
    elements = jax.device_put(rng.uniform(low, high, (COUNT, 6)))
    chiefs = orbits.elements_to_state(elements, BODY)
    states = chiefs, chiefs + rng.normal(size=(COUNT, 6)) * np.repeat([100, 0.1], 3)

    def compare(work: str, ours: Callable, index: int, inputs: tuple, least: int | None) -> Row:
        rivals = {name: partial(maps[index], *inputs) for name, maps in peers.items()}
        seconds = least_cpu_seconds({"jaxrel": partial(ours, *inputs), **rivals}, rounds=12)
        best = min(rivals, key=seconds.__getitem__)
        theirs = np.asarray(rivals[best]())
        if index == 2:
            angles = (theirs + np.pi) % (2 * np.pi) - np.pi
            theirs = angles * np.asarray(elements)[:, :1]
        error = f", {np.abs(ours(*inputs) - theirs).max():.0e} m" if least else ""
        each = {name: f"{1e9 * spent / COUNT:.0f} ns" for name, spent in seconds.items()}
        ratio = seconds[best] / seconds["jaxrel"]
        return Row(work, each["jaxrel"] + error, f"{best} {each[best]}", ratio, least)

    to_state = partial(orbits.elements_to_state, body=BODY)
    yield compare("Elements to state", to_state, 0, (elements,), 3)
    yield compare("States to RTN", relative.state_to_rtn, 1, states, 3)
    yield compare("States to `roe`", partial(relative.state_to_roe, body=BODY), 2, states, 3)
    yield compare(
        "States to mean `roe`; the peer's is osculating", relative.state_to_roe, 2, states, None
    )
