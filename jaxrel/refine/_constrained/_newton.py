"""The merit function of a constrained plan, and its Gauss-Newton model about one point.

Steps are scaled: delta-v as a share of the `unit`, and time as the phase of the orbit. A craft's
own rows depend on its burns alone, so one tangent gives a column of every craft's Jacobian. The
craft make one linear system if they must keep apart, and otherwise one each.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ..._core import Scalar
from ._barrier import Stage, Terms, burn_terms, equality_terms, inequality_terms, restraint_terms
from ._inequalities import AMPLE, Encounters
from ._program import Program, Slots, Variables

Rows = tuple[Float[Array, "_owners _samples _width"], ...]
Vectors = Float[Array, "systems _entries"]

# Design choices. The curvature added in every direction, and as a share of the diagonal.
_DAMPING, _ROUNDING = 1e-4, 1e-13
# Sizes keep this share clear of their limits.
_SIZE_SLACK = 1e-6


class Restraint(NamedTuple):
    """A cost for leaving these delta-vs, near which alone the model is to be trusted."""

    origin: Variables
    stiffness: Any


class Merit(NamedTuple):
    program: Program
    slots: Slots
    unit: Scalar  # about one craft's delta-v, m/s
    stage: Stage
    multipliers: Float[Array, "craft errors 1"]
    weights: Float[Array, "craft burns"]  # of each burn in the cost
    restraint: Restraint
    encounters: Encounters | None

    def own_rows(self, variables: Variables) -> Rows:
        return tuple(each / self.unit for each in self.program.rows(self.slots.plans(variables)))

    def pair_rows(self, first: Variables, second: Variables) -> Array:
        assert self.encounters is not None
        paths = (self.program.paths._replace(plan=self.slots.plans(x)) for x in (first, second))
        return self.encounters.margins(*paths)[:, None, None] * self.program.rate / self.unit

    def rows(self, variables: Variables) -> Rows:
        """The errors, each craft's inequalities, and last any encounters."""
        pairs = () if self.encounters is None else (self.pair_rows(variables, variables),)
        return (*self.own_rows(variables), *pairs)

    def terms(self, variables: Variables, rows: Rows) -> tuple[Terms, list[Terms]]:
        """Those of the burns, and those of each of the rows."""
        slots, count = self.slots, len(variables)
        smallest = slots.smallest[:, None] * slots.spaces.usable * (1 + _SIZE_SLACK) / self.unit
        largest = jnp.minimum(slots.largest * (1 - _SIZE_SLACK) / self.unit, AMPLE)
        of_rows = [equality_terms(rows[0], self.multipliers, self.stage)]
        for each in rows[1:]:
            terms = inequality_terms(each.reshape(count, -1, each.shape[2]), self.stage)
            of_rows.append(Terms(*(x.reshape(each.shape[:2] + x.shape[2:]) for x in terms)))
        delta_vs = variables[..., :3] / self.unit
        changes = delta_vs - self.restraint.origin[..., :3] / self.unit
        costs = burn_terms(delta_vs, self.weights, smallest, largest, self.stage)
        restraints = restraint_terms(changes, self.restraint.stiffness)
        return jax.tree.map(jnp.add, costs, restraints), of_rows

    def value(self, variables: Variables, rows: Rows) -> Scalar:
        of_burns, of_rows = self.terms(variables, rows)
        total = sum((each.value.sum() for each in of_rows), of_burns.value.sum())
        if self.encounters is None:
            return total
        # A step must not part the craft that are watched by bringing others together.
        shortfall = self.program.shortfall_of_pairs(self.slots.plans(variables)) / self.unit
        return total + self.stage.price * (shortfall + jnp.minimum(rows[-1], 0.0).sum())


class Model(NamedTuple):
    """The Jacobian of an encounter has the first craft's columns, and then the second's."""

    scales: Variables
    rows: Rows
    jacobians: tuple[Float[Array, "_owners _samples _width _columns"], ...]
    curvatures: tuple[Float[Array, "_owners _samples _width _width"], ...]
    pairs: Array | None
    gradient: Variables
    hessian: Float[Array, "systems slots 4 slots 4"]
    factor: Float[Array, "systems delta_vs delta_vs"]  # Cholesky's, of the part in delta-v alone

    def push(self, step: Variables) -> Rows:
        """The change of the rows."""
        own = step.reshape(len(step), -1)
        steps = [own] * len(self.rows)
        if self.pairs is not None:
            steps[-1] = own[self.pairs].reshape(len(self.pairs), -1)
        pairs = zip(self.jacobians, steps, strict=True)
        return tuple(jnp.einsum("oswn,on->osw", *each) for each in pairs)

    def pull(self, forces: Any) -> Variables:
        """The transpose of `push`."""
        return jax.linear_transpose(self.push, self.scales)(tuple(forces))[0]

    def solve(self, right: Array) -> Array:
        """With the times held: (systems, delta-vs, any) from the same."""
        return cho_solve((self.factor, True), right)

    def held_step(self, gradient: Variables) -> Variables:
        """Newton's step for this gradient, with the times held."""
        step = self.solve(gradient[..., :3].reshape(len(self.factor), -1, 1))
        return jnp.zeros_like(gradient).at[..., :3].set(-step.reshape(*gradient.shape[:2], 3))

    def cancel(self, changes: Any) -> Variables:
        """The step, with the times held, that makes up for these changes of the rows."""
        pairs = zip(self.curvatures, changes, strict=True)
        return self.held_step(self.pull(jnp.sum(a * b[:, :, None], axis=3) for a, b in pairs))


def _gram(jacobian: Array, curvature: Array) -> Array:
    weighted = jnp.sum(curvature[..., None] * jacobian[:, :, None], axis=3)
    return jnp.einsum("oswm,oswn->omn", jacobian, weighted)


def _couple(own: Array, of_pairs: Array, pairs: Array) -> Array:
    """One Hessian for all the craft, from that of each and that of each encounter."""
    count, size = own.shape[:2]
    blocks = jnp.zeros((count, count, size, size)).at[np.diag_indices(count)].set(own)
    of_pairs = of_pairs.reshape(-1, 2, size, 2, size).swapaxes(2, 3)
    return blocks.at[pairs[:, :, None], pairs[:, None]].add(of_pairs).swapaxes(1, 2)


def model_at(merit: Merit, variables: Variables, timed: bool) -> Model:
    """Unless `timed`, the model has no derivative in the times."""
    spaces, (count, burns, _) = merit.slots.spaces, variables.shape
    rates = jax.vmap(lambda space, own: space.phase_rates(own))(spaces, variables)
    scales = jnp.zeros_like(variables).at[..., :3].set(merit.unit * spaces.axes[:, None])
    scales = scales.at[..., 3].set(timed / rates) * spaces.usable[..., None]
    origin = jnp.zeros((burns, 4 if timed else 3))

    def moved(step: Array) -> Variables:
        return variables + scales * jnp.pad(step, [(0, 0), (0, 4 - step.shape[1])])[None]

    def columns(jacobian: Array) -> Array:
        padded = jnp.pad(jacobian, [(0, 0)] * 4 + [(0, 4 - jacobian.shape[4])])
        return padded.reshape(*jacobian.shape[:3], -1)

    jacobians, rows = jax.jacfwd(lambda step: (merit.own_rows(moved(step)),) * 2, has_aux=True)(
        origin
    )
    jacobians, pairs = tuple(map(columns, jacobians)), None
    if merit.encounters is not None:
        first = jax.jacfwd(lambda step: merit.pair_rows(moved(step), variables))(origin)
        second = jax.jacfwd(lambda step: merit.pair_rows(variables, moved(step)))(origin)
        jacobians += (jnp.concatenate([columns(first), columns(second)], axis=3),)
        rows, pairs = (*rows, merit.pair_rows(variables, variables)), merit.encounters.pairs

    of_burns, of_rows = merit.terms(variables, rows)
    curvatures = tuple(each.curvature for each in of_rows)
    grams = [_gram(*each) for each in zip(jacobians, curvatures, strict=True)]
    alone = jnp.pad(of_burns.curvature, [(0, 0), (0, 0), (0, 1), (0, 1)])
    hessian = alone[:, :, :, None] * np.eye(burns)[None, :, None, :, None]
    hessian = hessian.reshape(count, 4 * burns, -1)
    if pairs is None:
        hessian = sum(grams, hessian).reshape(count, burns, 4, burns, 4)
    else:
        hessian = _couple(sum(grams[:-1], hessian), grams[-1], pairs)
        hessian = hessian.reshape(1, count * burns, 4, -1, 4)

    model = Model(scales, rows, jacobians, curvatures, pairs, scales, hessian, hessian)
    gradient = model.pull(each.slope for each in of_rows).at[..., :3].add(of_burns.slope)
    held = hessian[:, :, :3, :, :3].reshape(len(hessian), 3 * hessian.shape[1], -1)
    held += np.eye(held.shape[1])[None] * (_DAMPING + _ROUNDING * held)
    return model._replace(
        gradient=gradient, factor=jnp.linalg.cholesky(held, symmetrize_input=False)
    )
