"""Array aliases."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

# What a public function accepts: its checks turn it into a float64 array, or say what is wrong.
Numbers = ArrayLike | Sequence[Any]
# What those checks return and modules hold: NumPy for concrete numbers, otherwise JAX. The two
# behave alike, but a static checker cannot follow arithmetic on their union.
if TYPE_CHECKING:
    Field = Array
else:
    Field = np.ndarray | Array
# One `Status`, or one per batch member. Equinox does not export the class of its items.
StatusItem = Any

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Vector3 = Float[Array, "3"]
Vector6 = Float[Array, "6"]
Matrix6 = Float[Array, "6 6"]
