"""Statistics of samples that are read chunk by chunk, in memory that does not grow with them."""

from collections.abc import Callable, Iterator

import numpy as np

from ...dispersion._internal import quantile_ranks

_RADIX_BITS = 13
_SIGN = np.uint64(1 << 63)


class Moments:
    """Mean and covariance of rows that arrive in chunks.

    This is the pairwise update of Chan, Golub and LeVeque, "Algorithms for computing the sample
    variance: analysis and recommendations", The American Statistician, 1983.
    """

    def __init__(self, columns: int) -> None:
        self.count, self.mean, self._products = 0, np.zeros(columns), np.zeros((columns, columns))

    def add(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        total, mean = self.count + len(rows), rows.mean(axis=0)
        shift, deviations = mean - self.mean, rows - mean
        self._products += np.einsum("ni,nj->ij", deviations, deviations)
        self._products += np.outer(shift, shift) * (len(rows) * self.count / total)
        self.mean += shift * len(rows) / total
        self.count = total

    @property
    def covariance(self) -> np.ndarray:
        return self._products / max(self.count - 1, 1)


class Largest:
    """The indices of the largest values so far. Of equal ones, the earliest."""

    def __init__(self, count: int) -> None:
        self._count, self.values, self.indices = count, np.zeros(0), np.zeros(0, int)

    def add(self, values: np.ndarray, indices: np.ndarray) -> None:
        known = ~np.isnan(values)
        values = np.append(self.values, values[known])
        indices = np.append(self.indices, indices[known])
        order = np.argsort(-values, kind="stable")[: self._count]
        self.values, self.indices = values[order], indices[order]


def _sort_keys(values: np.ndarray) -> np.ndarray:
    """Integers in the order of these floats."""
    bits = np.ascontiguousarray(values).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def quantiles(
    read: Callable[[], Iterator[np.ndarray]], count: int, columns: int, levels: np.ndarray
) -> np.ndarray:
    """(levels, columns), exactly, of the `count` rows that `read` gives at each call.

    This is radix selection: each pass counts the values by their next few bits, and so fixes those
    bits of each answer.
    """
    ranks = np.tile(quantile_ranks(levels, count, np)[:, None], columns)
    found = np.zeros(ranks.shape, np.uint64)
    for shift in range(4 * _RADIX_BITS, -1, -_RADIX_BITS):
        counts = np.zeros((*ranks.shape, 1 << _RADIX_BITS), np.int64)
        for rows in read():
            for column, keys in enumerate(_sort_keys(rows.T) >> shift):
                leading = keys >> _RADIX_BITS
                for level, prefix in enumerate(found[:, column]):
                    digits = (keys[leading == prefix] % (1 << _RADIX_BITS)).astype(int)
                    counts[level, column] += np.bincount(digits, minlength=1 << _RADIX_BITS)
        passed = counts.cumsum(axis=2) <= ranks[..., None]
        found = found << _RADIX_BITS | passed.sum(axis=2).astype(np.uint64)
        ranks = ranks - np.sum(counts * passed, axis=2)
    return np.where(found >= _SIGN, found ^ _SIGN, ~found).view(np.float64)
