"""The functions and constants that a formula may use without importing anything."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .._arrays import Array
from ..exceptions import MEVSError
from . import arithmetic, bases, levels, summaries, vectors
from .arithmetic import elementwise, number
from .contrasts import CONTRASTS, with_contrasts
from .dialect import Dialect
from .frames import in_days, is_date, is_text
from .text import NUMBER
from .values import Column, Numbers, State, Value

#: Something that a formula calls.
Function: TypeAlias = Callable[..., object]

SECONDS_A_DAY = 86400
#: The texts that R reads as logicals.
_TRUE_WORDS = ["T", "TRUE", "True", "true"]
_FALSE_WORDS = ["F", "FALSE", "False", "false"]


def has_time_of_day(dates: Array) -> bool:
    """Whether any of the dates (n,) is not at midnight. A period has no time of day."""
    if dates.dtype.kind != "M":
        return False
    part_of_day = in_days(dates) % 1
    return bool((part_of_day > 0).any())


def as_numeric(x: Column, *, _state: State) -> Numbers:
    """Numbers from a column of any kind.

    A factor gives its codes. A date gives days since 1970, a date with a time of day seconds, and a period days.
    """
    if isinstance(x, pd.Categorical) or "levels" in _state:
        _state.setdefault("levels", levels.declared_levels(x))
        return levels.codes_for(x, _state["levels"]) + 1.0
    if is_date(x):
        if "per_day" not in _state:
            _state["per_day"] = SECONDS_A_DAY if has_time_of_day(x) else 1
        return in_days(x) * _state["per_day"]
    if is_text(x):
        not_numbers = [text for text in x if not NUMBER.fullmatch(text.strip())]
        if not_numbers:
            raise MEVSError(f"{not_numbers[0]!r} is not a number. Correct such values or set them to missing.")
        return x.astype(float)
    return number(x)


def as_integer(x: Column, *, _state: State) -> Numbers:
    return np.trunc(as_numeric(x, _state=_state))


def as_logical(x: Column) -> Array:
    """Logicals from numbers or text. If any number is NaN they are floats, so that it can stay so."""
    if is_text(x) or isinstance(x, pd.Categorical):
        return _logical_from_text(levels.as_text(x))
    is_missing = np.isnan(x)
    is_nonzero = number(x) != 0
    if is_missing.any():
        return np.where(is_missing, np.nan, is_nonzero.astype(float))[()]
    return is_nonzero


def _logical_from_text(words: Array) -> Array:
    is_true = np.isin(words, _TRUE_WORDS)
    is_false = np.isin(words, _FALSE_WORDS)
    neither = words[~(is_true | is_false)]
    if len(neither):
        raise MEVSError(f'{neither[0]!r} is neither TRUE nor FALSE. Compare instead, as in I(g == "yes").')
    return is_true


def as_is(x: Value) -> Value:
    """R's ``I()``, inside which operators are arithmetic."""
    return x


#: Functions of one number at a time.
ELEMENTWISE: dict[str, Function] = {
    "sqrt": elementwise(np.sqrt),
    "abs": elementwise(np.abs),
    "exp": elementwise(np.exp),
    "expm1": elementwise(np.expm1),
    "exp2": elementwise(np.exp2),
    "log1p": elementwise(np.log1p),
    "log2": elementwise(np.log2),
    "log10": elementwise(np.log10),
    "sign": elementwise(np.sign),
    "floor": elementwise(np.floor),
    "trunc": elementwise(np.trunc),
    "sin": elementwise(np.sin),
    "cos": elementwise(np.cos),
    "tan": elementwise(np.tan),
    "sinh": elementwise(np.sinh),
    "cosh": elementwise(np.cosh),
    "tanh": elementwise(np.tanh),
    "asin": elementwise(np.arcsin),
    "acos": elementwise(np.arccos),
    "atan": elementwise(np.arctan),
    "log": arithmetic.log,
    "plogis": arithmetic.plogis,
    "qlogis": arithmetic.qlogis,
    "pnorm": arithmetic.pnorm,
    "qnorm": arithmetic.qnorm,
    "I": as_is,
    "exp10": arithmetic.exp10,
    "ceiling": elementwise(np.ceil),
    "round": arithmetic.round_,
    "pmin": arithmetic.pmin,
    "pmax": arithmetic.pmax,
}
FUNCTIONS: dict[str, Function] = {
    **ELEMENTWISE,
    "sum": summaries.over_all(np.sum),
    "min": summaries.over_all(np.min),
    "max": summaries.over_all(np.max),
    "mean": summaries.mean,
    "median": summaries.median,
    "sd": summaries.sd,
    "var": summaries.var,
    "quantile": summaries.quantile,
    "seq": vectors.seq,
    "cbind": vectors.cbind,
    "ifelse": arithmetic.ifelse,
    "c": vectors.combine,
    "as.numeric": as_numeric,
    "as.double": as_numeric,
    "as.integer": as_integer,
    "as.logical": as_logical,
    "as.character": levels.as_text,
    "factor": levels.factor,
    "as.factor": levels.as_factor,
    "ordered": levels.ordered_factor,
    "relevel": levels.relevel,
    "cut": levels.cut,
    "C": with_contrasts,
    "scale": bases.scale,
    "center": bases.center,
    "standardize": bases.standardize,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "cr": bases.cr,
    "cc": bases.cc,
    **CONTRASTS,
}
#: A marker has a value only as part of an interaction.
MARKER_FUNCTIONS: dict[str, Function] = {"strata": levels.combinations}
CONSTANTS: dict[str, object] = {
    "np": np,
    "pi": np.pi,
    "Inf": np.inf,
    "NA": np.nan,
    "T": True,
    "F": False,
    "contr": TRANSFORMS["contr"],
    **CONTRASTS,
    "str": str,
    "int": int,
    "float": float,
    "bool": bool,
}


def builtin(name: str, dialect: Dialect) -> Function:
    """The function that ``name`` means in that dialect."""
    if name == "round" and not dialect.rounds_as_r:
        return arithmetic.round_as_numpy
    if name == "factor" and not dialect.factor_keeps_order:
        return levels.unordered_factor
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    return MARKER_FUNCTIONS[name]


_CLUSTERS = "For clustered rows pass groups=; for fixed effects write factor(site)."
_SURFACES = "Smooths of two variables are not supported. Use s(a) + s(b), s(a, by=b) or ns(a, 3)*ns(b, 3)."
#: Those of ``UNSUPPORTED`` that are supported in their proper place.
ONLY_IN_PLACE = ("Surv", "strata", "cluster")
#: R habits that have no counterpart here, and what to do instead.
UNSUPPORTED = {
    "|": f"Random effects such as (1 | site) are not supported. {_CLUSTERS}",
    "Error": f"Error strata are not supported. {_CLUSTERS}",
    "cluster": f"It is a term of its own in a Cox model, Surv(time, event) ~ x + cluster(id). {_CLUSTERS}",
    "strata": f"It is a term of its own in a Cox model, Surv(time, event) ~ x + strata(g). {_CLUSTERS}",
    "frailty": _CLUSTERS,
    "tt": "Split the rows at the times where an effect may change, and use Surv(start, stop, event).",
    "pspline": "Write s(x).",
    **dict.fromkeys(["te", "ti", "t2"], _SURFACES),
    **dict.fromkeys(["lo", "loess"], 'For a local smoother write s(z, bs="kernel").'),
    "rcs": "For a restricted cubic spline write ns(x, df=).",
    "Surv": "It must be the whole left side, as in Surv(time, event) ~ x.",
    "interaction": "Write a:b.",
    **dict.fromkeys(["mi", "MeasError"], "Declare an error with me(w, sd=) or me(w, var=)."),
    "is.na": "Rows with missing values are dropped first. Fill the column and add an indicator beforehand.",
    "lag": "Rows have no order here. Add the lagged column to the data.",
}
