"""R's ``rep()``. It is evaluated once, before any row is dropped, and so acts as one of the caller's vectors."""

from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .arguments import whole

#: The longest vector that ``rep()`` may make.
MOST_VALUES = 10**7


def rep(x: Any, times: Any = 1, length_out: Any = None, each: Any = 1) -> Array:
    values, each = np.atleast_1d(x), whole("each", each, 1)
    counts = np.array([whole("times", count, 0) for count in np.ravel(times)])
    if values.ndim > 1 or len(counts) not in (1, len(values) * each):
        raise MEVSError("rep() takes a vector, and as times= one number or one for each value.")
    if len(values) * each * max(counts.mean(), 1) > MOST_VALUES:
        raise MEVSError(f"rep() would make over {MOST_VALUES:,} values. Check times= and each=.")
    values = values.repeat(each)
    if length_out is not None:
        return np.resize(values, whole("length.out", length_out, 1))
    return np.tile(values, counts[0]) if len(counts) == 1 else values.repeat(counts)
