"""R's functions of one number at a time, under R's names for their arguments."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import Array
from ..exceptions import MEVSError
from .arguments import flag
from .contrasts import FactorWithContrasts
from .frames import is_date, is_text
from .values import Numbers, Value

#: A double holds about 15 digits, so a number this large in units of the digit to be kept has nothing to round.
_NOTHING_TO_ROUND = 1e15


class NotNumbers(MEVSError):
    """The error raised for text or a factor where numbers are needed."""


def number(x: object) -> Array:
    """An operand of arithmetic, as floats of the same shape: TRUE is 1, and no integer is left to overflow.

    A scalar comes back as a NumPy scalar, which acts as an array of no dimensions.
    """
    if isinstance(x, pd.Categorical | FactorWithContrasts | str) or is_text(x):
        raise NotNumbers("arithmetic needs numbers, not text or a factor. Convert it with as.numeric().")
    if is_date(x):
        raise MEVSError("a datetime is not a number. Write as.numeric() around it.")
    if x is None:
        raise MEVSError("NULL is not a number. Leave that argument out.")
    return np.asarray(x, dtype=float)[()]


def elementwise(function: Callable[[Array], Numbers]) -> Callable[[Value], Numbers]:
    """A function of floats as a formula calls it, with one argument named ``x``."""

    def apply(x: Value) -> Numbers:
        return function(number(x))

    return apply


def log(x: Value, base: Value = np.e) -> Numbers:
    return np.log(number(x)) / np.log(number(base))


def exp10(x: Value) -> Numbers:
    return 10.0 ** number(x)


def round_(x: Value, digits: Value = 0) -> Numbers:
    """R's rounding: to the nearer of the two candidates as doubles, and to the even one on a tie. So 0.15 gives 0.1."""
    values = number(x)
    power = 10.0 ** np.floor(number(digits) + 0.5)
    size = np.abs(values)
    scaled = size * power
    down = np.floor(scaled) / power
    up = np.ceil(scaled) / power

    down_is_nearer = size - down < up - size
    is_tie = size - down == up - size
    down_is_even = np.floor(scaled) % 2 == 0
    rounded = np.where(down_is_nearer | (is_tie & down_is_even), down, up)
    return np.where(scaled < _NOTHING_TO_ROUND, np.sign(values) * rounded, values)[()]


def round_as_numpy(x: Value, digits: int = 0) -> Numbers:
    """NumPy's rounding, which scales, rounds and scales back. So 0.15 gives 0.2."""
    return np.round(number(x), digits)


def _spread(scale: Value) -> Array:
    """A distribution's scale, which is NaN where it is negative, as in R."""
    values = number(scale)
    return np.where(values < 0, np.nan, values)


def _probability(cdf: np.ufunc, log_cdf: np.ufunc, z: Numbers, lower_tail: bool, log_p: bool) -> Numbers:
    """A tail probability of a symmetric distribution, at the standardised value ``z``."""
    as_log = flag("log.p", log_p)
    if not flag("lower.tail", lower_tail):
        z = -z
    if as_log:
        return log_cdf(z)
    return cdf(z)


def _standard_quantile(inverse_cdf: np.ufunc, p: Value, lower_tail: bool, log_p: bool) -> Array:
    """A quantile of a symmetric distribution with location 0 and scale 1."""
    is_log = flag("log.p", log_p)
    probability = number(p)
    if is_log:
        probability = np.exp(probability)
    z = inverse_cdf(probability)
    if flag("lower.tail", lower_tail):
        return z
    return -z


def plogis(q: Value, location: Value = 0, scale: Value = 1, lower_tail: bool = True, log_p: bool = False) -> Numbers:
    z = (number(q) - number(location)) / _spread(scale)
    return _probability(special.expit, special.log_expit, z, lower_tail, log_p)


def pnorm(q: Value, mean: Value = 0, sd: Value = 1, lower_tail: bool = True, log_p: bool = False) -> Numbers:
    z = (number(q) - number(mean)) / _spread(sd)
    return _probability(special.ndtr, special.log_ndtr, z, lower_tail, log_p)


def qlogis(p: Value, location: Value = 0, scale: Value = 1, lower_tail: bool = True, log_p: bool = False) -> Numbers:
    return number(location) + _spread(scale) * _standard_quantile(special.logit, p, lower_tail, log_p)


def qnorm(p: Value, mean: Value = 0, sd: Value = 1, lower_tail: bool = True, log_p: bool = False) -> Numbers:
    return number(mean) + _spread(sd) * _standard_quantile(special.ndtri, p, lower_tail, log_p)


def pmin(*args: Value, na_rm: bool = False) -> Numbers:
    if flag("na.rm", na_rm):
        return reduce(np.fmin, map(number, args))
    return reduce(np.minimum, map(number, args))


def pmax(*args: Value, na_rm: bool = False) -> Numbers:
    if flag("na.rm", na_rm):
        return reduce(np.fmax, map(number, args))
    return reduce(np.maximum, map(number, args))


def ifelse(test: Value, yes: Value, no: Value) -> Array:
    """``yes`` where the test holds and ``no`` where it fails. A numeric result is NaN where the test is."""
    condition = number(test)
    chosen = np.where(condition, yes, no)
    undecided = np.isnan(condition)
    if undecided.any() and not is_text(chosen):
        return np.where(undecided, np.nan, chosen)
    return chosen
