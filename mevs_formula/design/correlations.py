"""The correlations between errors that ``error_corr=`` states."""

from collections.abc import Mapping

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError
from ..formula.markers import Declaration
from ..labels import find_label
from .sample import Sample
from .settings import ErrorCorr
from .spec import ModelSpec

#: A correlation matrix with an eigenvalue this small is singular, but for rounding.
SINGULAR = 1e-10


def response_with_error_bars(spec: ModelSpec) -> Declaration | None:
    """The response's declaration, if it states an SD or a variance."""
    declared = spec.formula.response_declaration
    if declared and declared.arguments.keys() & {"sd", "var"}:
        return declared
    return None


def error_labels(spec: ModelSpec) -> list[str]:
    """The labels of the continuous errors, with the response's last."""
    labels = [label for label in spec.formula.declarations if label not in spec.factors]
    if response := response_with_error_bars(spec):
        labels.append(response.label)
    return labels


def correlation_columns(given: ErrorCorr | None) -> list[str]:
    """The columns that ``error_corr=`` names. It need not have been checked yet."""
    if not isinstance(given, Mapping):
        return []
    return [value for value in given.values() if isinstance(value, str)]


def stated_correlations(given: ErrorCorr | None, labels: list[str], sample: Sample) -> dict[tuple[str, str], Array]:
    """The correlations by pairs of labels, each pair in the order of ``labels``. They are (n,), or (1,) if constant."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, tuple) and len(key) == 2 for key in given):
        raise MEVSError('error_corr= must map pairs of names to correlations, as in {("w1", "w2"): 0.4}.')
    stated: dict[tuple[int, int], Array] = {}
    for pair, value in given.items():
        a, b = sorted(find_label(name, labels, "error_corr=") for name in pair)
        if isinstance(value, str):
            values = np.atleast_1d(sample.values[value])
        else:
            values = np.atleast_1d(value)
        is_numeric = isinstance(value, int | float | np.number | str) and values.dtype.kind in "fi"
        if a == b or not (is_numeric and (np.abs(values) < 1).all()):
            raise MEVSError(
                f"error_corr= for {pair} needs two variables and a number between -1 and 1, or the name of a column of "
                f"them. Divide a covariance by the two SDs."
            )
        first_stated = stated.setdefault((a, b), condensed(values.astype(float)))
        if (first_stated != values).any():
            raise MEVSError(f"error_corr= gives {pair} two different values. Keep one.")
    if stated:
        _require_positive_definite(stated)
    return {(labels[a], labels[b]): values for (a, b), values in stated.items()}


def _require_positive_definite(stated: dict[tuple[int, int], Array]) -> None:
    joined = sorted({index for pair in stated for index in pair})
    rows = max(len(values) for values in stated.values())
    matrices = np.tile(np.eye(len(joined)), (rows, 1, 1))
    for pair, values in stated.items():
        a, b = map(joined.index, pair)
        matrices[:, a, b] = values
        matrices[:, b, a] = values
    if np.linalg.eigvalsh(matrices).min() <= SINGULAR:
        raise MEVSError("The correlations in error_corr= cannot all hold at once. Check their signs and sizes.")
