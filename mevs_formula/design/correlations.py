"""The correlations between errors that ``error_corr=`` states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError
from ..formula.markers import Declaration
from ..labels import find_label
from .sample import Sample
from .spec import ModelSpec


def response_with_error_bars(spec: ModelSpec) -> Declaration | None:
    declared = spec.formula.response_declaration
    return declared if declared and declared.arguments.keys() & {"sd", "var"} else None


def error_labels(spec: ModelSpec) -> list[str]:
    """Of the continuous errors, with the response's last."""
    response, factors = response_with_error_bars(spec), spec.factors
    return [label for label in spec.formula.declarations if label not in factors] + (
        [response.label] if response else []
    )


def correlation_columns(given: Any) -> list[str]:
    return [value for value in given.values() if isinstance(value, str)] if isinstance(given, Mapping) else []


def stated_correlations(given: Any, labels: list[str], sample: Sample) -> dict[tuple[str, str], Array]:
    """By pairs of labels, in the order of ``labels``; a value a row, or one for all."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(k, tuple) and len(k) == 2 for k in given):
        raise MEVSError('error_corr= must map pairs of names to correlations, as in {("w1", "w2"): 0.4}.')
    stated: dict[tuple[int, int], Array] = {}
    for pair, value in given.items():
        a, b = sorted(find_label(name, labels, "error_corr=") for name in pair)
        values = np.atleast_1d(sample.values[value] if isinstance(value, str) else value)
        plain = isinstance(value, int | float | np.number | str) and values.dtype.kind in "fi"
        if a == b or not (plain and (np.abs(values) < 1).all()):
            raise MEVSError(
                f"error_corr= for {pair} needs two variables and a number between -1 and 1, or the name of a column of "
                f"them. Divide a covariance by the two SDs."
            )
        if (stated.setdefault((a, b), condensed(values.astype(float))) != values).any():
            raise MEVSError(f"error_corr= gives {pair} two different values. Keep one.")
    joined = sorted({index for pair in stated for index in pair})
    matrices = np.tile(np.eye(len(joined)), (max(map(len, stated.values()), default=1), 1, 1))
    for pair, values in stated.items():
        a, b = map(joined.index, pair)
        matrices[:, a, b] = matrices[:, b, a] = values
    if stated and np.linalg.eigvalsh(matrices).min() <= 1e-10:
        raise MEVSError("The correlations in error_corr= cannot all hold at once. Check their signs and sizes.")
    return {(labels[a], labels[b]): values for (a, b), values in stated.items()}
