"""R's numeric functions, under R's names for their arguments."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Array
from ..exceptions import MEVSError
from .arguments import flag, unsupported, whole
from .contrasts import Contrasted
from .frames import is_date, is_text

#: NumPy's names for R's types 4 to 9.
QUANTILE_TYPES = ["interpolated_inverted_cdf", "hazen", "weibull", "linear", "median_unbiased", "normal_unbiased"]


class NotNumbers(MEVSError):
    """The error raised for text or a factor where numbers are needed."""


def number(x: Any) -> Any:
    """An operand of arithmetic: TRUE is 1, and nothing is an integer that could overflow."""
    if isinstance(x, pd.Categorical | Contrasted | str) or is_text(x):
        raise NotNumbers("arithmetic needs numbers, not text or a factor. Convert it with as.numeric().")
    if is_date(x):
        raise MEVSError("a datetime is not a number. Write as.numeric() around it.")
    if x is None:
        raise MEVSError("NULL is not a number. Leave that argument out.")
    return np.asarray(x, dtype=float)[()]


def elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(number(x))


def log(x: Any, base: Any = np.e) -> Any:
    return np.log(number(x)) / np.log(number(base))


def round_(x: Any, digits: Any = 0) -> Any:
    """To the nearer of the two candidates as doubles, and to the even one on a tie. So 0.15 gives 0.1."""
    x, power = number(x), 10.0 ** np.floor(number(digits) + 0.5)
    size = np.abs(x)
    below = np.floor(size * power)
    down, up = below / power, np.ceil(size * power) / power
    lower = (size - down < up - size) | ((size - down == up - size) & (below % 2 == 0))
    return np.where(size * power < 1e15, np.sign(x) * np.where(lower, down, up), x)[()]


def _scale(value: Any) -> Any:
    return np.where(number(value) < 0, np.nan, number(value))


def _probability(cdf: Any, log_cdf: Any, z: Any, lower_tail: Any, log_p: Any) -> Any:
    return (log_cdf if flag("log.p", log_p) else cdf)(z if flag("lower.tail", lower_tail) else -z)


def _deviate(inverse: Any, p: Any, lower_tail: Any, log_p: Any) -> Any:
    z = inverse(np.exp(number(p)) if flag("log.p", log_p) else number(p))
    return z if flag("lower.tail", lower_tail) else -z


def plogis(q: Any, location: Any = 0, scale: Any = 1, lower_tail: Any = True, log_p: Any = False) -> Any:
    return _probability(
        special.expit, special.log_expit, (number(q) - number(location)) / _scale(scale), lower_tail, log_p
    )


def pnorm(q: Any, mean: Any = 0, sd: Any = 1, lower_tail: Any = True, log_p: Any = False) -> Any:
    return _probability(special.ndtr, special.log_ndtr, (number(q) - number(mean)) / _scale(sd), lower_tail, log_p)


def qlogis(p: Any, location: Any = 0, scale: Any = 1, lower_tail: Any = True, log_p: Any = False) -> Any:
    return number(location) + _scale(scale) * _deviate(special.logit, p, lower_tail, log_p)


def qnorm(p: Any, mean: Any = 0, sd: Any = 1, lower_tail: Any = True, log_p: Any = False) -> Any:
    return number(mean) + _scale(sd) * _deviate(special.ndtri, p, lower_tail, log_p)


def parallel(strict: Any, lenient: Any) -> Callable[..., Any]:
    """``pmin`` or ``pmax``."""
    return lambda *args, na_rm=False: reduce(lenient if flag("na.rm", na_rm) else strict, map(number, args))


def _pooled(args: Any, na_rm: Any) -> Array:
    values = np.concatenate([np.ravel(number(arg)) for arg in args])
    return values[~np.isnan(values)] if flag("na.rm", na_rm) else values


def over_all(summary: Any) -> Callable[..., Any]:
    """``sum``, ``min`` or ``max``, which pool their arguments."""
    return lambda *args, na_rm=False: summary(_pooled(args, na_rm))


def _several(x: Any, na_rm: Any, least: int) -> Array:
    if len(values := _pooled([x], na_rm)) < least:
        raise MEVSError(f"it needs at least {least} number{'s' * (least > 1)}. Give it a column.")
    return values


def mean(x: Any, trim: Any = 0, na_rm: Any = False) -> Any:
    if np.ndim(trim):
        raise MEVSError("trim= must be one number. For the mean of two columns, write I((a + b) / 2).")
    values = _several(x, na_rm, 1)
    if number(trim) <= 0 or np.isnan(values).any():
        return values.mean()
    cut = int(len(values) * min(trim, 0.5))
    return np.median(values) if trim >= 0.5 else np.sort(values)[cut : len(values) - cut].mean()


def median(x: Any, na_rm: Any = False) -> Any:
    return np.median(_several(x, na_rm, 1))


def sd(x: Any, na_rm: Any = False) -> Any:
    return _several(x, na_rm, 2).std(ddof=1)


def var(x: Any, y: Any = None, na_rm: Any = False, use: Any = None) -> Any:
    unsupported("Write na.rm=TRUE", use=use)
    x, y = number(x), number(x if y is None else y)
    if np.ndim(x) != 1 or np.shape(x) != np.shape(y):
        raise MEVSError("var() takes one column as x, and perhaps another as y.")
    used = ~np.isnan(x + y) if flag("na.rm", na_rm) else np.ones(len(x), dtype=bool)
    return np.cov(_several(x[used], False, 2), y[used])[0, 1]


def quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: Any = False,
    names: Any = True,
    type_: Any = 7,
    digits: Any = None,
) -> Any:
    """Values have no names here, so ``names`` has nothing to act on."""
    unsupported(digits=digits)
    flag("names", names)
    if whole("type", type_, 1) > 9 or not np.all((number(probs) >= 0) & (number(probs) <= 1)):
        raise MEVSError("probs= must lie between 0 and 1, and type= between 1 and 9.")
    values, probs = _several(x, na_rm, 1), number(probs)
    if type_ <= 3:
        # These jump, so n p is rid of its rounding error first, and a tie in type 3 goes to the even rank.
        ordered, rank = np.sort(values), np.round(len(values) * probs, 9)
        ranks = {1: [np.ceil(rank)], 2: [np.ceil(rank), np.floor(rank) + 1], 3: [np.rint(rank)]}[int(type_)]
        return ordered[np.clip(ranks, 1, len(values)).astype(int) - 1].mean(axis=0)
    return np.quantile(values, probs, method=QUANTILE_TYPES[int(type_) - 4])  # type: ignore[call-overload]


def seq(from_: Any = None, to: Any = None, by: Any = None, length_out: Any = None, along_with: Any = None) -> Array:
    unsupported("Give length.out=", along_with=along_with)
    if any(np.ndim(value) or not np.isfinite(number(value)) for value in (from_, to, by) if value is not None):
        raise MEVSError("from=, to= and by= must each be one number.")
    if length_out is not None:
        count = whole("length.out", np.ceil(number(length_out)), 1)
        if from_ is not None and to is not None:
            if by is not None:
                raise MEVSError("from=, to=, by= and length.out= cannot all be given. Drop one.")
            return np.linspace(from_, to, count)
        steps = (1 if by is None else by) * np.arange(count)
        return (1 if from_ is None else from_) + steps if to is None else to - steps[::-1]
    if to is None and by is None:
        from_, to = 1, from_
    from_, to = (1 if end is None else end for end in (from_, to))
    by = (1 if to >= from_ else -1) if by is None else by
    if not by or not 0 <= (to - from_) / by < 1e7:
        raise MEVSError("by= does not lead from the first value to the last. Check its sign and size.")
    return from_ + by * np.arange(int((to - from_) / by + 1e-10) + 1)


def combine(*args: Any, recursive: Any = None, use_names: Any = None, **labelled: Any) -> Array:
    """``c()``."""
    unsupported(recursive=recursive, use_names=use_names)
    return np.concatenate([np.ravel(arg) for arg in args if arg is not None])


def cbind(*args: Any, deparse_level: Any = None, **labelled: Any) -> Array:
    unsupported(deparse_level=deparse_level)
    parts = [number(arg) for arg in args]
    rows = max(len(np.atleast_1d(part)) for part in parts)
    return np.column_stack([np.full(rows, part.item()) if part.size == 1 else part for part in parts])


def ifelse(test: Any, yes: Any, no: Any) -> Array:
    test, chosen = number(test), np.where(number(test), yes, no)
    return np.where(np.isnan(test), np.nan, chosen) if np.isnan(test).any() and not is_text(chosen) else chosen
