"""A constrained refinement as the optimiser sees it: the quick model, corrected by a flight."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._cache import cached_filter_jit
from ..._core import Field, Flag, Scalar, pick
from ...maneuvers import Burns, Impulses
from .._descent._vectors import DeltaVParameters
from ._flown import Flight
from ._inequalities import AbstractInequality, Apart, Encounters, Least
from ._passages import Passages
from ._path import Path, map_craft

# Each craft's `guidance._adjust.Variables`.
Variables = Float[Array, "craft burns 4"]


class Slots(NamedTuple):
    """How each craft's burns may move. A slot in use must reach the `smallest` size."""

    spaces: DeltaVParameters
    smallest: Float[Array, " craft"]

    def plans(self, variables: Variables) -> Impulses | Burns:
        return jax.vmap(lambda space, own: space.plan(own))(self.spaces, variables)

    @property
    def largest(self) -> Float[Array, "craft burns"]:
        largest = self.spaces.box.largest
        return jnp.broadcast_to(largest.reshape(len(largest), -1), self.spaces.usable.shape)


class Program(eqx.Module):
    """The least total delta-v, subject to these passages and inequalities.

    Attributes:
        paths: Anchored to the latest flight.
        biases: That flight's errors, less the linear model's.
        backoffs: For each inequality, the modelled margin that each of its groups must keep.
        shifts: For each inequality, those of its samples.
        rate: The mean motion. A metre costs about this many m/s.
    """

    paths: Path
    passages: Passages
    inequalities: tuple[AbstractInequality, ...]
    biases: Float[Array, "craft passages 6"]
    backoffs: tuple[Array, ...]
    shifts: tuple[Array, ...]
    rate: Scalar
    tolerance: Field

    def _linear_errors(self, paths: Path) -> Array:
        return map_craft(lambda path, own: own.modelled(path), paths, self.passages)

    def errors(self, plans: Impulses | Burns) -> Float[Array, "craft errors 1"]:
        errors = self._linear_errors(self.paths._replace(plan=plans)) + self.biases
        return (errors * self.passages.costs).reshape(len(errors), -1, 1)

    def rows(self, plans: Impulses | Burns) -> list[Array]:
        """The errors, then the inequalities that each craft keeps alone, all in m/s."""
        paths, rows = self.paths._replace(plan=plans), [self.errors(plans)]
        for each, backoff, shifts in zip(
            self.inequalities, self.backoffs, self.shifts, strict=True
        ):
            if not isinstance(each, Apart):
                own = each.rows(paths._replace(shifts=shifts)).at[..., 0].add(-backoff[:, None])
                rows.append(self.rate * own.reshape(len(self.biases), -1, own.shape[-1]))
        return rows

    def encounters(self, plans: Impulses | Burns) -> Encounters | None:
        for each, backoff in zip(self.inequalities, self.backoffs, strict=True):
            if isinstance(each, Apart):
                return each.nearest(self.paths._replace(plan=plans), backoff)
        return None

    def shortfall_of_pairs(self, plans: Impulses | Burns) -> Scalar:
        """Summed over every pair and every span, m/s."""
        margins = self.inequalities[-1].margins(self.paths._replace(plan=plans))
        return self.rate * jnp.maximum(self.backoffs[-1][:, None] - margins, 0.0).sum()

    def relaxed(self) -> "Program":
        """For a grid of burn times. It has no use for the backoffs of another plan."""
        inequalities = tuple(c.relaxed() for c in self.inequalities if not isinstance(c, Apart))
        backoffs, shifts = (
            (each,) * len(inequalities) for each in (jnp.zeros(1), self.paths.shifts)
        )
        return dataclasses.replace(
            self, inequalities=inequalities, backoffs=backoffs, shifts=shifts
        )


@cached_filter_jit
def anchor(program: Program, plans: Impulses | Burns, flight: Flight) -> Program:
    """The program whose path and errors, for these plans, are those of this flight."""
    paths = program.paths._replace(plan=plans)
    residuals = map_craft(lambda path, flown: path.anchor(flown).residuals, paths, flight.on_grid)
    biases = flight.errors - program._linear_errors(paths)
    return dataclasses.replace(program, paths=paths._replace(residuals=residuals), biases=biases)


@cached_filter_jit
def back_off(program: Program, flown: tuple[Least, ...], refocus: Flag) -> Program:
    """Move the samples to where the path is nearest to each limit, and allow for what is left.

    The model then has the flight's least margin in each group, less the slack to aim for.
    """
    paths, backoffs = program.paths, []
    shifts = pick(
        refocus, tuple(each.focus(paths) for each in program.inequalities), program.shifts
    )
    for each, own, least in zip(program.inequalities, shifts, flown, strict=True):
        excess = each.margins(paths._replace(shifts=own)).min(axis=1) - least.margin
        backoffs.append(jnp.nan_to_num(excess, posinf=0, neginf=0) + each.slack(program.tolerance))
    return dataclasses.replace(program, backoffs=tuple(backoffs), shifts=shifts)
