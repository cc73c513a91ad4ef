"""The functions and constants that a formula may use without importing anything."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special

from .._arrays import Array
from ..exceptions import MEVSError
from . import bases, categorical
from .categorical import State
from .frames import is_text
from .text import NUMBER


def number(x: Any) -> Any:
    """An operand of arithmetic: TRUE is 1, and nothing is an integer that could overflow."""
    if isinstance(x, pd.Categorical | categorical.Contrasted | str) or is_text(x):
        raise TypeError("arithmetic needs numbers, not a factor")
    return np.asarray(x, dtype=float)[()]


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    """Blanks are gone before any transform runs, so R's ``na.rm`` has nothing left to do."""
    return lambda *args, na_rm=False: function(*map(number, args))


def log(x: Any, base: Any = np.e) -> Any:
    return np.log(number(x)) / np.log(number(base))


def as_numeric(x: Any, *, _state: State) -> Any:
    if isinstance(x, pd.Categorical):
        _state.setdefault("levels", [categorical.level_name(level) for level in x.categories])
        return categorical.codes_for(x, _state["levels"]) + 1.0
    if is_text(x):
        if odd := [value for value in x if not NUMBER.fullmatch(value.strip())]:
            raise MEVSError(f"{odd[0]!r} is not a number. Correct such values or set them to missing.")
        return x.astype(float)
    return number(x)


def as_character(x: Any) -> Array:
    return np.array([categorical.level_name(value) for value in x], dtype=object)


def ifelse(test: Any, yes: Any, no: Any) -> Array:
    return np.where(test, yes, no)


def seq(start: float, to: float, by: float | None = None, length_out: int | None = None) -> Array:
    if length_out is not None:
        return np.linspace(start, to, length_out)
    by = by or (1 if to >= start else -1)
    return start + by * np.arange(int((to - start) / by + 1e-10) + 1)


def _extreme(pick: Callable[..., Any]) -> Callable[..., Any]:
    return _numeric(lambda *args: pick([pick(arg) for arg in args]))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: _numeric(getattr(np, name))
        for name in (
            *("sqrt", "abs", "exp", "expm1", "exp2", "log1p", "log2", "log10", "sign", "floor", "trunc"),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh", "sum"),
        )
    },
    "I": lambda x: x,
    "log": log,
    "exp10": _numeric(lambda x: 10.0**x),
    "ceiling": _numeric(np.ceil),
    "round": lambda x, digits=0: np.round(number(x), digits),
    "asin": _numeric(np.arcsin),
    "acos": _numeric(np.arccos),
    "atan": _numeric(np.arctan),
    "plogis": _numeric(special.expit),
    "qlogis": _numeric(special.logit),
    "pnorm": _numeric(special.ndtr),
    "qnorm": _numeric(special.ndtri),
    "pmin": _numeric(lambda *args: reduce(np.minimum, args)),
    "pmax": _numeric(lambda *args: reduce(np.maximum, args)),
    "min": _extreme(np.min),
    "max": _extreme(np.max),
    "mean": _numeric(lambda x: np.mean(x)),
    "median": _numeric(lambda x: np.median(x)),
    "sd": _numeric(lambda x: np.std(x, ddof=1)),
    "var": _numeric(lambda x: np.var(x, ddof=1)),
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1), na_rm=False: np.quantile(number(x), probs),
    "c": lambda *args: np.concatenate([np.atleast_1d(arg) for arg in args]),
    "seq": seq,
    "cbind": _numeric(lambda *args: np.column_stack(np.broadcast_arrays(*args))),
    "ifelse": ifelse,
    "as.numeric": as_numeric,
    "as.double": as_numeric,
    "as.integer": lambda x, *, _state: np.trunc(as_numeric(x, _state=_state)),
    "as.logical": lambda x: number(x) != 0,
    "as.character": as_character,
    "factor": categorical.factor,
    "as.factor": categorical.factor,
    "relevel": categorical.relevel,
    "cut": categorical.cut,
    "C": categorical.with_contrasts,
    **{name: getattr(bases, name) for name in ("scale", "center", "standardize", "poly", "bs", "ns", "cr", "cc")},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")},
}
CONSTANTS: dict[str, Any] = {
    "np": np,
    "pi": np.pi,
    "Inf": np.inf,
    "NA": np.nan,
    "T": True,
    "F": False,
    **{name: TRANSFORMS[name] for name in ("contr", "Treatment", "Sum", "Helmert", "Poly", "Diff")},
}

_CLUSTERS = "For clustered rows pass groups=; for fixed effects write factor(site)."
_SURFACES = "Smooths of two variables are not supported. Use s(a) + s(b), s(a, by=b) or ns(a, 3)*ns(b, 3)."
#: R habits that have no counterpart here, and what to do instead.
UNSUPPORTED = {
    "|": f"Random effects such as (1 | site) are not supported. {_CLUSTERS}",
    "Error": f"Error strata are not supported. {_CLUSTERS}",
    "cluster": _CLUSTERS,
    "strata": _CLUSTERS,
    **dict.fromkeys(["te", "ti", "t2"], _SURFACES),
    **dict.fromkeys(["lo", "loess"], 'For a local smoother write s(z, bs="kernel").'),
    "rcs": "For a restricted cubic spline write ns(x, df=).",
    "Surv": 'Survival models are not supported. For rates use family="poisson" with offset(log(time)).',
    "ordered": "Write factor(g), or C(g, contr.poly) for polynomial contrasts.",
    "interaction": "Write a:b.",
    **dict.fromkeys(["mi", "MeasError"], "Declare an error with me(w, sd=) or me(w, var=)."),
    "is.na": "Rows with missing values are dropped first. Fill the column and add an indicator beforehand.",
    "lag": "Rows have no order here. Add the lagged column to the data.",
}
