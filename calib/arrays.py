"""Short names for array types, the grouping of rows, and the median."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Reals = NDArray[np.floating[Any]]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def groups_of(*columns: NDArray[Any]) -> Integers:
    """Numbers the distinct rows of these columns from 0, in sorted order."""
    group = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        distinct, index = np.unique(column, return_inverse=True)
        group = np.unique(group * len(distinct) + index, return_inverse=True)[1]
    return group


def group_means(values: Reals, group: Integers) -> Reals:
    """Returns the mean of the rows of `values` in each group. `group` numbers each row's group from 0."""
    count = np.bincount(group)
    totals = np.zeros((len(count), *values.shape[1:]))
    np.add.at(totals, group, values)
    return np.asarray((totals.T / count).T)


def median(values: ArrayLike) -> Reals:
    """Returns the median along the first axis, which is NaN if there are no values or any is NaN.

    NumPy's own would load its masked arrays, a megabyte, into the daemon.
    """
    ordered = np.sort(values, axis=0)
    if not len(ordered):
        return np.full(ordered.shape[1:], np.nan)
    middle = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
    return np.where(np.isnan(ordered[-1]), np.nan, middle)
