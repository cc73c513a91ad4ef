"""R's functions that build a vector or a matrix: ``c``, ``cbind``, ``seq`` and ``rep``."""

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .arguments import COUNT_LIMIT, unsupported, whole
from .arithmetic import number
from .values import Value

#: The longest vector that ``rep()`` may make.
MOST_VALUES = 10**7
#: Added to a sequence's number of steps, as in R, so that rounding error does not lose its last value.
_STEP_FUZZ = 1e-10


def combine(
    *args: Value | None, recursive: bool | None = None, use_names: bool | None = None, **labelled: Value
) -> Array:
    """R's ``c()``. ``labelled`` only declares that labels are allowed: such values arrive in ``args``."""
    unsupported(recursive=recursive, use_names=use_names)
    return np.concatenate([np.ravel(arg) for arg in args if arg is not None])


def cbind(*args: Value, deparse_level: int | None = None, **labelled: Value) -> Array:
    """The arguments side by side. A single number fills its column."""
    unsupported(deparse_level=deparse_level)
    parts = [number(arg) for arg in args]
    rows = max(len(np.atleast_1d(part)) for part in parts)
    columns = []
    for part in parts:
        if part.size == 1:
            columns.append(np.full(rows, part.item()))
        else:
            columns.append(part)
    return np.column_stack(columns)


def seq(
    from_: float | None = None,
    to: float | None = None,
    by: float | None = None,
    length_out: float | None = None,
    along_with: Value | None = None,
) -> Array:
    """Evenly spaced numbers. A lone argument is the end, so ``seq(3)`` is 1, 2, 3."""
    unsupported("Give length.out=", along_with=along_with)
    for value in (from_, to, by):
        if value is not None and not _is_one_number(value):
            raise MEVSError("from=, to= and by= must each be one number.")
    if length_out is not None:
        count = whole("length.out", np.ceil(number(length_out)), 1)
        return _sequence_of_length(count, from_, to, by)
    if to is None and by is None:
        from_, to = 1, from_
    if from_ is None:
        from_ = 1
    if to is None:
        to = 1
    return _sequence_between(from_, to, by)


def _is_one_number(value: Value) -> bool:
    return np.ndim(value) == 0 and bool(np.isfinite(number(value)))


def _sequence_of_length(count: int, first: float | None, last: float | None, by: float | None) -> Array:
    if first is not None and last is not None:
        if by is not None:
            raise MEVSError("from=, to=, by= and length.out= cannot all be given. Drop one.")
        return np.linspace(first, last, count)
    if by is None:
        by = 1
    steps = by * np.arange(count)
    if last is not None:
        return last - steps[::-1]
    if first is None:
        first = 1
    return first + steps


def _sequence_between(first: float, last: float, by: float | None) -> Array:
    if by is None:
        by = 1 if last >= first else -1
    if by == 0 or not 0 <= (last - first) / by < COUNT_LIMIT:
        raise MEVSError("by= does not lead from the first value to the last. Check its sign and size.")
    steps = int((last - first) / by + _STEP_FUZZ)
    return first + by * np.arange(steps + 1)


def rep(x: Value, times: Value = 1, length_out: int | None = None, each: int = 1) -> Array:
    """R's ``rep()``. ``Scope`` evaluates it once, before any row is dropped, so it acts as a vector of the caller's."""
    values = np.atleast_1d(x)
    each = whole("each", each, 1)
    counts = np.array([whole("times", count, 0) for count in np.ravel(times)])
    if values.ndim > 1 or len(counts) not in (1, len(values) * each):
        raise MEVSError("rep() takes a vector, and as times= one number or one for each value.")
    if len(values) * each * max(counts.mean(), 1) > MOST_VALUES:
        raise MEVSError(f"rep() would make over {MOST_VALUES:,} values. Check times= and each=.")
    values = values.repeat(each)
    if length_out is not None:
        return np.resize(values, whole("length.out", length_out, 1))
    if len(counts) == 1:
        return np.tile(values, counts[0])
    return values.repeat(counts)
