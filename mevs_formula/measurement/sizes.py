"""The sizes of an error that a sensitivity analysis is asked to try, checked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError

#: A "matrix"; or a "sensitivity", a "specificity" or both.
AssumedRates = Mapping[str, object]


class AssumedRatio(float):
    """An assumed size that is a ratio of variances, where a plain number would be a variance."""


def _numbers(sizes: object) -> Array:
    """Whatever is not numbers becomes NaN, which no rule allows."""
    try:
        return np.array(sizes, dtype=float).ravel()
    except (TypeError, ValueError):
        return np.array([np.nan])


def variances_to_try(given: Mapping[str, object], unreliability: float) -> tuple[pd.Index, list[float]]:
    """The sizes as they were given, and as variances.

    ``unreliability`` is what each unit of variance takes from the reliability, or NaN if the error has none.
    """
    if "ratio" in given:
        raise MEVSError("ratio= can be tried by itself, for a variable declared as me(x, ratio=). Give var= or sd=.")
    if len(given) != 1 or not given.keys() <= {"var", "sd", "reliability"}:
        raise MEVSError("Give the sizes to try as exactly one of var=, sd= and reliability=.")
    ((argument, sizes),) = given.items()
    values = _numbers(sizes)
    if argument == "reliability":
        _require_each((values > 0) & (values <= 1), argument, "above 0 and at most 1")
        if np.isnan(unreliability):
            raise MEVSError("Only a classical error in a covariate has a reliability. Give var= or sd=.")
        variances = (1 - values) / unreliability
    else:
        _require_each((values >= 0) & np.isfinite(values), argument, "0 or more")
        variances = values**2 if argument == "sd" else values
    return pd.Index(values, name=argument), variances.tolist()


def ratios_to_try(ratios: object) -> tuple[pd.Index, list[float]]:
    """The ratios as they were given, and marked as ratios."""
    values = _numbers(ratios)
    _require_each((values >= 0) & np.isfinite(values), "ratio", "0 or more")
    return pd.Index(values, name="ratio"), [AssumedRatio(value) for value in values]


def rates_to_try(given: Mapping[str, object], label: str) -> tuple[pd.Index, list[AssumedRates]]:
    """A label for each set of rates, and those rates. Lists of both rates give every pair."""
    if given.keys() == {"matrix"}:
        return _matrices_to_try(given["matrix"])
    if not given or not given.keys() <= {"sensitivity", "specificity"}:
        raise MEVSError(
            f"{label} is misclassified. Give the rates to try as sensitivity= and specificity=, or matrix=."
        )
    rates = {name: _numbers(sizes) for name, sizes in given.items()}
    for name, values in rates.items():
        _require_each((values >= 0) & (values <= 1), name, "from 0 to 1")
    keys = pd.MultiIndex.from_product(list(rates.values()), names=list(rates))
    assumed: list[AssumedRates] = [dict(zip(rates, pair)) for pair in keys]
    varying = [name for name, values in rates.items() if len(values) > 1]
    if len(varying) > 1:
        return keys, assumed
    return keys.get_level_values((varying or list(rates))[0]), assumed


def _matrices_to_try(matrices: object) -> tuple[pd.Index, list[AssumedRates]]:
    if not isinstance(matrices, list | tuple | np.ndarray) or not len(matrices) or np.ndim(matrices[0]) != 2:
        raise MEVSError("matrix= must be a list of matrices, each as in me(g, matrix=).")
    return pd.RangeIndex(len(matrices), name="matrix"), [{"matrix": matrix} for matrix in matrices]


def _require_each(allowed: Array, argument: str, rule: str) -> None:
    if not (len(allowed) and allowed.all()):
        raise MEVSError(f"{argument}= must be a list of numbers, each {rule}.")
