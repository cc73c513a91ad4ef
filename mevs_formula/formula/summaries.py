"""R's summaries of a column, such as ``mean`` and ``quantile``, under R's names for their arguments."""

from collections.abc import Callable, Iterable

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from .arguments import flag, unsupported, whole
from .arithmetic import number
from .values import Numbers, Value

#: R's types of quantile that jump from one order statistic to the next.
_STEP_QUANTILES = (1, 2, 3)
#: NumPy's names for R's other types, which interpolate.
_INTERPOLATED_QUANTILES = {
    4: "interpolated_inverted_cdf",
    5: "hazen",
    6: "weibull",
    7: "linear",
    8: "median_unbiased",
    9: "normal_unbiased",
}
#: The decimals to which n p is rounded, lest its rounding error carry a quantile over a jump.
_RANK_DECIMALS = 9
#: Trimming this share from each end leaves only the median.
_FULL_TRIM = 0.5


def _pooled(args: Iterable[Value], na_rm: bool) -> Array:
    """The numbers in all the arguments, as one vector."""
    values = np.concatenate([np.ravel(number(arg)) for arg in args])
    if flag("na.rm", na_rm):
        return values[~np.isnan(values)]
    return values


def over_all(summary: Callable[[Array], Numbers]) -> Callable[..., Numbers]:
    """``sum``, ``min`` or ``max``, which pool their arguments."""

    def summarise(*args: Value, na_rm: bool = False) -> Numbers:
        return summary(_pooled(args, na_rm))

    return summarise


def _sample(x: Value, na_rm: bool, least: int) -> Array:
    """The numbers in ``x``, of which there must be ``least`` or more."""
    values = _pooled([x], na_rm)
    if len(values) < least:
        noun = "numbers" if least > 1 else "number"
        raise MEVSError(f"it needs at least {least} {noun}. Give it a column.")
    return values


def mean(x: Value, trim: float = 0, na_rm: bool = False) -> Numbers:
    if np.ndim(trim):
        raise MEVSError("trim= must be one number. For the mean of two columns, write I((a + b) / 2).")
    values = _sample(x, na_rm, least=1)
    if number(trim) <= 0 or np.isnan(values).any():
        return values.mean()
    if trim >= _FULL_TRIM:
        return np.median(values)
    dropped = int(len(values) * trim)
    return np.sort(values)[dropped : len(values) - dropped].mean()


def median(x: Value, na_rm: bool = False) -> Numbers:
    return np.median(_sample(x, na_rm, least=1))


def sd(x: Value, na_rm: bool = False) -> Numbers:
    return _sample(x, na_rm, least=2).std(ddof=1)


def var(x: Value, y: Value | None = None, na_rm: bool = False, use: str | None = None) -> Numbers:
    """The variance of ``x``, or its covariance with ``y``."""
    unsupported("Write na.rm=TRUE", use=use)
    if y is None:
        y = x
    first, second = number(x), number(y)
    if first.ndim != 1 or first.shape != second.shape:
        raise MEVSError("var() takes one column as x, and perhaps another as y.")
    if flag("na.rm", na_rm):
        complete = ~np.isnan(first + second)
        first, second = first[complete], second[complete]
    return np.cov(_sample(first, na_rm=False, least=2), second)[0, 1]


def quantile(
    x: Value,
    probs: Value = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = False,
    names: bool = True,
    type_: int = 7,
    digits: int | None = None,
) -> Numbers:
    """Sample quantiles, of any of R's nine types. Values have no names here, so ``names`` has nothing to act on."""
    unsupported(digits=digits)
    flag("names", names)
    type_ = whole("type", type_, 1)
    is_known_type = type_ in _STEP_QUANTILES or type_ in _INTERPOLATED_QUANTILES
    if not (is_known_type and _are_probabilities(number(probs))):
        raise MEVSError("probs= must lie between 0 and 1, and type= between 1 and 9.")
    values = _sample(x, na_rm, least=1)
    if type_ in _STEP_QUANTILES:
        return _step_quantile(values, number(probs), type_)
    return np.quantile(values, number(probs), method=_INTERPOLATED_QUANTILES[type_])  # type: ignore[call-overload]


def _are_probabilities(values: Array) -> bool:
    return bool(np.all((values >= 0) & (values <= 1)))


def _step_quantile(values: Array, probs: Array, type_: int) -> Numbers:
    """The order statistic of rank n p. The types differ in how they make that rank whole."""
    rank = np.round(len(values) * probs, _RANK_DECIMALS)
    if type_ == 1:
        ranks = [np.ceil(rank)]
    elif type_ == 2:
        # The two differ only at a jump, where they are averaged.
        ranks = [np.ceil(rank), np.floor(rank) + 1]
    else:
        # A tie goes to the even rank.
        ranks = [np.rint(rank)]
    positions = np.clip(ranks, 1, len(values)).astype(int) - 1
    return np.sort(values)[positions].mean(axis=0)
