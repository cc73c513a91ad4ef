"""The functions and constants that a formula may use without importing anything."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..exceptions import MEVSError
from . import arithmetic, bases, levels
from .arithmetic import elementwise, number
from .comparison import as_text
from .contrasts import CONTRASTS, with_contrasts
from .frames import in_days, is_date, is_text
from .levels import State
from .text import NUMBER

SECONDS_A_DAY = 86400


def has_time_of_day(dates: Any) -> bool:
    return dates.dtype.kind == "M" and bool((in_days(dates) % 1 > 0).any())


def as_numeric(x: Any, *, _state: State) -> Any:
    """A factor gives its codes. A date gives days since 1970, a date with a time of day seconds, and a period days."""
    if isinstance(x, pd.Categorical) or "levels" in _state:
        _state.setdefault("levels", levels.declared_levels(x))
        return levels.codes_for(x, _state["levels"]) + 1.0
    if is_date(x):
        return in_days(x) * _state.setdefault("per_day", SECONDS_A_DAY if has_time_of_day(x) else 1)
    if is_text(x):
        if odd := [value for value in x if not NUMBER.fullmatch(value.strip())]:
            raise MEVSError(f"{odd[0]!r} is not a number. Correct such values or set them to missing.")
        return x.astype(float)
    return number(x)


def as_logical(x: Any) -> Any:
    if not (is_text(x) or isinstance(x, pd.Categorical)):
        return np.where(np.isnan(number(x)), np.nan, 1.0) * (number(x) != 0) if np.isnan(x).any() else number(x) != 0
    words = as_text(x)
    true, false = (np.isin(words, [word[0], word, word.title(), word.lower()]) for word in ("TRUE", "FALSE"))
    if not (true | false).all():
        raise MEVSError(
            f'{words[~(true | false)][0]!r} is neither TRUE nor FALSE. Compare instead, as in I(g == "yes").'
        )
    return true


#: Functions of one number at a time.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{
        name: elementwise(getattr(np, name))
        for name in (
            *("sqrt", "abs", "exp", "expm1", "exp2", "log1p", "log2", "log10", "sign", "floor", "trunc"),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
        )
    },
    **{name: elementwise(getattr(np, f"arc{name[1:]}")) for name in ("asin", "acos", "atan")},
    **{name: getattr(arithmetic, name) for name in ("log", "plogis", "qlogis", "pnorm", "qnorm")},
    "I": lambda x: x,
    "exp10": elementwise(lambda x: 10.0**x),
    "ceiling": elementwise(np.ceil),
    "round": arithmetic.round_,
    "pmin": arithmetic.parallel(np.minimum, np.fmin),
    "pmax": arithmetic.parallel(np.maximum, np.fmax),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **ELEMENTWISE,
    **{name: arithmetic.over_all(getattr(np, name)) for name in ("sum", "min", "max")},
    **{
        name: getattr(arithmetic, name)
        for name in ("mean", "median", "sd", "var", "quantile", "seq", "cbind", "ifelse")
    },
    "c": arithmetic.combine,
    "as.numeric": as_numeric,
    "as.double": as_numeric,
    "as.integer": lambda x, *, _state: np.trunc(as_numeric(x, _state=_state)),
    "as.logical": as_logical,
    "as.character": lambda x: as_text(x),
    "factor": levels.factor,
    "as.factor": levels.as_factor,
    "ordered": levels.ordered_factor,
    "relevel": levels.relevel,
    "cut": levels.cut,
    "C": with_contrasts,
    **{name: getattr(bases, name) for name in ("scale", "center", "standardize", "poly", "bs", "ns", "cr", "cc")},
    **CONTRASTS,
}
#: A marker has a value only as part of an interaction.
MARKER_FUNCTIONS: dict[str, Callable[..., Any]] = {"strata": levels.combinations}
#: What release 0.1.0 computed otherwise, for the results that it saved.
LEGACY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "round": lambda x, digits=0: np.round(number(x), digits),
    "factor": lambda x, levels=None, labels=None, ordered=False, *, _state: FUNCTIONS["factor"](
        x, levels, labels, ordered=False, _state=_state
    ),
}
CONSTANTS: dict[str, Any] = {
    "np": np,
    "pi": np.pi,
    "Inf": np.inf,
    "NA": np.nan,
    "T": True,
    "F": False,
    "contr": TRANSFORMS["contr"],
    **CONTRASTS,
    **{kind.__name__: kind for kind in (str, int, float, bool)},
}

_CLUSTERS = "For clustered rows pass groups=; for fixed effects write factor(site)."
_SURFACES = "Smooths of two variables are not supported. Use s(a) + s(b), s(a, by=b) or ns(a, 3)*ns(b, 3)."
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
