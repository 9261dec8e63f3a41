"""Users' modules, in a form that `jax.jit` takes."""

from typing import Any

import equinox as eqx
import jax
import numpy as np


class Boxed(eqx.Module):
    """Any pytree, with its functions, strings and integers made static.

    Its floats become arrays, so that changing one compiles nothing.
    """

    arrays: tuple[Any, ...]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        leaves = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        self.arrays, self.others = eqx.partition(tuple(leaves), eqx.is_array)

    def unbox(self) -> Any:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten(
            [array if other is None else other for array, other in pairs]
        )

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        # The structure of an Equinox module does not survive pickling, though the module does.
        return Boxed, (self.unbox(),)
